"""What the contract leaves open: which matrix P is, and how well its control follows the probes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import spectrum, with_spectrum

from funnystrom._estimators.probes import LogarithmProbes, ResolventProbes
from funnystrom._krylov.quadrature import integrate
from funnystrom._matrices import as_matrix
from funnystrom._preconditioners import Nystrom, System
from funnystrom._sketches import METHODS
from funnystrom._support.functions import Ridge


def preconditioner(A, shift, method, rank):
    """The preconditioner, and Â as an array."""
    system = System.of(as_matrix(A), shift, inverted=True)
    sketch = METHODS[method](system.balanced.B, seed=0)
    sketch.grow(rank)
    low_rank = sketch.look()
    root = low_rank.eigenpairs.expand(np.diag(np.sqrt(low_rank.eigenpairs.values)))
    return Nystrom(system, low_rank), root @ root.T


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shift", [1e-6, 2.0])
def test_p_is_the_sketch_plus_the_larger_of_the_shift_and_its_least_eigenvalue(method, shift):
    P, low_rank = preconditioner(with_spectrum(spectrum("algebraic", 80)), shift, method, 12)
    level = max(shift, np.linalg.eigvalsh(low_rank)[-12])
    inverse = np.linalg.inv(np.eye(80) + low_rank / level)
    assert_allclose(level * P.solve(np.eye(80)), inverse, atol=1e-12)


def test_without_a_sketch_p_is_the_shift():
    P = Nystrom(System.of(as_matrix(np.ones((5, 5))), 0.25, inverted=True), None)
    assert_allclose(P.solve(np.eye(5)), 4 * np.eye(5))
    assert P.log_determinant == pytest.approx(5 * np.log(0.25))


@pytest.mark.parametrize("quantity", ["logarithm", "resolvent"])
def test_the_first_order_control_has_mean_zero_and_follows_the_probes(quantity):
    P, _ = preconditioner(with_spectrum(spectrum("algebraic", 600)), 1.0, "pivoted", 150)
    if quantity == "logarithm":
        probes = LogarithmProbes(P, seed=0, frugal=False)
    else:
        probes = ResolventProbes(P, Ridge(1.0).form, seed=0, frugal=False)
    run, domain, _, (control,), *_ = probes.start(range(1000))
    run.step()
    assert abs(control.values.mean()) < 4 * control.values.std() / np.sqrt(1000)
    assert np.corrcoef(integrate(run, probes.g, domain).centre, control.values)[0, 1] > 0.9
