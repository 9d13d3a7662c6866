import numpy as np
import pytest
from funnystrom._estimators.probing import Preconditioned, Probing
from funnystrom._estimators.quantity import Goal, Reading
from numpy.testing import assert_allclose
from support import spectrum, with_spectrum

from funnystrom._krylov.lanczos import Lanczos
from funnystrom._krylov.quadrature import Domain, Integrals, integrate
from funnystrom._matrices import as_matrix
from funnystrom._preconditioners.nystrom import Whitener
from funnystrom._sketches import METHODS
from funnystrom._support.functions import Log, Ridge

N = 80


@pytest.fixture(params=["gaussian", "pivoted"])
def case(request):
    """A whitener, Â, and (I + Â/level)⁻¹."""
    sketch = METHODS[request.param](as_matrix(with_spectrum(spectrum("algebraic", N))), key=0)
    sketch.grow(12)
    found = sketch.peek()
    whitener, low_rank = Whitener(found, 0.5, 2e-16), found.expand(np.diag(np.sqrt(found.values)))
    low_rank = low_rank @ low_rank.T
    return whitener, low_rank, np.linalg.inv(np.eye(N) + low_rank / whitener.level)


def test_it_is_a_square_root_of_the_inverse(case):
    whitener, _, inverse = case
    S = whitener.apply(np.eye(N))
    assert_allclose(S @ S.T, inverse, atol=1e-12)
    assert_allclose(whitener.apply_transposed(np.eye(N)), S.T, atol=1e-12)
    assert_allclose(whitener.solve(np.eye(N)), inverse, atol=1e-12)
    assert whitener.log_determinant == pytest.approx(np.linalg.slogdet(S)[1])


@pytest.mark.parametrize("power", [1, 2])
def test_companions_have_the_covariance_that_it_takes_away(case, power):
    whitener, low_rank, inverse = case
    count, taken = power * whitener.rank, np.eye(N) - np.linalg.matrix_power(inverse, power)
    mixtures, excess = whitener.complement(np.sqrt(count) * np.eye(count))
    w = whitener.times(mixtures)
    assert_allclose(w @ w.T / count, taken, atol=1e-12)
    assert_allclose(excess, np.sum(w * (low_rank @ w), 0) - np.vdot(low_rank, taken), atol=1e-9)
    assert whitener.deficit(power) == pytest.approx(np.trace(taken))


@pytest.mark.parametrize("steps", [1, 2, 4])
@pytest.mark.parametrize("tail", [3 * 0.99 ** np.arange(900), 20 / np.arange(8.0, 908)])
def test_the_lean_of_a_quadrature_lessens_the_midpoints_error(tail, steps):
    run = Lanczos(as_matrix(np.diag(1 + tail)), np.ones((900, 1)))
    while run.steps < steps:
        run.step()
    found = integrate(run, Log(0.0), Domain(1.0, 1e-16), at_floor=True)
    error = found.centre[0] - np.log1p(tail).sum()
    assert abs(found.lean) < found.radius[0]
    assert abs(error + found.lean) < abs(error)


def test_a_value_leans_only_as_far_as_its_tolerance_allows():
    reading = Reading(10.0, sampling=0.1, bias=0.6, lean=-0.5)
    assert Goal(0, 2, 0.95).best_guess(reading) == 9.5
    assert Goal(0, 0.8, 0.95).best_guess(reading) == pytest.approx(9.9)
    assert Goal(0, 0, 0.95, budget=100).best_guess(reading) == 9.5


@pytest.mark.parametrize("f", [Log(1.0), Ridge(1.0)])
def test_the_first_order_control_has_mean_zero_and_follows_the_probes(f):
    A = as_matrix(with_spectrum(spectrum("algebraic", 600)))
    (sketch := METHODS["pivoted"](A, key=0)).grow(150)
    sampler = Preconditioned(A, f, Whitener(sketch.peek(), 1.0, A.eps), Goal(0.1, 0, 0.95), key=0)
    run, domain, _, (control,) = sampler.prepare(0, 1000)
    run.step()
    assert abs(control.values.mean()) < 4 * control.values.std() / np.sqrt(1000)
    assert np.corrcoef(integrate(run, sampler.g, domain).centre, control.values)[0, 1] > 0.9


@pytest.mark.parametrize(("bias", "enough"), [(8.5, True), (9.5, False)])
def test_a_first_batch_goes_on_until_its_whole_bias_fits_and_not_just_its_mean_radius(bias, enough):
    sampler, zeros = Probing(as_matrix(np.eye(3)), Log(1.0), Goal(0, 10, 0.95), key=0), np.zeros(8)
    integrals = Integrals(zeros, zeros, np.full(8, 8.0), zeros, zeros, False)
    assert (sampler._excess(Reading(100.0, 1.0, bias), integrals, 8) <= 1) == enough
