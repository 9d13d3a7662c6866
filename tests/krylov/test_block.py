import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import spectrum

import funnystrom as fn
from funnystrom._krylov.block import BlockAction
from funnystrom._krylov.rounding import Domain
from funnystrom._matrices import as_matrix
from funnystrom._support.functions import as_function


def after(steps, values, f, k, seed=0):
    """Each column's error after so many steps, and its bound."""
    A, f = as_matrix(scipy.sparse.diags_array(values)), as_function(f)
    B = np.random.default_rng(seed).standard_normal((len(values), k))
    run = BlockAction(A, f, Domain(0, np.sqrt(np.mean(values**2))), B)
    run.advance(steps)
    result, errors = run.result()
    return np.linalg.norm(result - f(values)[:, None] * B, axis=0), errors.truncation


@given(
    st.sampled_from([fn.sqrt, fn.log1p, fn.ridge(0.1), fn.power(1.5), lambda x: np.exp(-x)]),
    st.sampled_from(["algebraic", "exponential", "ill-conditioned", "flat", "low-rank"]),
    st.sampled_from([0, 1e-3, 1]),
    st.integers(3, 8),
    st.integers(4, 12),
    st.integers(0, 1000),
)
def test_the_result_is_within_its_bound(f, name, shift, steps, k, seed):
    rounding = 1e-6 if f is fn.sqrt and not shift else 1e-10
    errors, bounds = after(steps, spectrum(name, 400) + shift, f, k, seed)
    assert (errors <= bounds + rounding).all()


@pytest.mark.parametrize("k", [8, 32])
def test_the_bound_does_not_grow_with_the_number_of_columns(k):
    errors, bounds = after(4, spectrum("algebraic", 2000), fn.log1p, k)
    assert (bounds < 1.5 * errors).all()
