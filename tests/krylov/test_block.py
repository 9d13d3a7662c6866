import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import spectrum

import funnystrom as fn
from funnystrom._krylov.block import BlockLanczos
from funnystrom._krylov.quadrature import Domain
from funnystrom._matrices import as_matrix
from funnystrom._support.functions import as_function


def after(steps, values, f, k, seed=0):
    """For the plain solution and the one that looks ahead: each column's error, and its bound."""
    A, f = as_matrix(scipy.sparse.diags_array(values)), as_function(f)
    B = np.random.default_rng(seed).standard_normal((len(values), k))
    run = BlockLanczos(A, B, steps)
    while run.steps < steps:
        run.step()
    found = run.solve(f, Domain(0, A.eps * values.max()))
    return [
        (np.linalg.norm(run.expand(weights) - f(values)[:, None] * B, axis=0), bounds)
        for weights, bounds in (found.plain(), found.ahead())
    ]


@given(
    st.sampled_from([fn.sqrt, fn.log1p, fn.ridge(0.1), fn.power(1.5), lambda x: np.exp(-x)]),
    st.sampled_from(["algebraic", "exponential", "ill-conditioned", "flat", "low-rank"]),
    st.sampled_from([0, 1e-3, 1]),
    st.integers(3, 8),
    st.integers(4, 12),
    st.integers(0, 1000),
)
def test_both_solutions_are_within_their_bounds(f, name, shift, steps, k, seed):
    rounding = 1e-6 if f is fn.sqrt and not shift else 1e-10
    for errors, bounds in after(steps, spectrum(name, 400) + shift, f, k, seed):
        assert (errors <= bounds + rounding).all()


@pytest.mark.parametrize("k", [8, 32])
def test_the_bound_does_not_grow_with_the_number_of_columns(k):
    (errors, bounds), _ = after(4, spectrum("algebraic", 2000), fn.log1p, k)
    assert (bounds < 1.5 * errors).all()


@pytest.mark.parametrize(
    ("f", "shift", "gain"), [(fn.log1p, 0, 20), (fn.sqrt, 0.1, 3), (fn.sqrt, 0, 1)]
)
def test_looking_ahead_gains_without_a_product(f, shift, gain):
    (plain, _), (ahead, _) = after(4, spectrum("algebraic", 2000) + shift, f, 16)
    assert gain * ahead.max() < plain.max()
