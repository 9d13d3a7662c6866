import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import exact, holds, spectrum, with_spectrum

import funnystrom as fn
from funnystrom._sketches.leave_one_out import LeaveOneOut

N = 200


def sketch_of(A, rank, seed=0):
    s = fn.Sketch(A.shape[0], rank, rng=seed)
    s.update(A)
    return s


def test_the_gain_is_that_of_leaving_each_column_out():
    A = with_spectrum(spectrum("algebraic", 40))
    omega = np.random.default_rng(0).standard_normal((40, 6))

    def approximation(columns):
        return A @ columns @ np.linalg.solve(columns.T @ A @ columns, columns.T @ A)

    whole, gains, linear = approximation(omega), [], []
    for i, v in enumerate(omega.T):
        part = approximation(np.delete(omega, i, axis=1))
        change = exact(whole, np.log1p) - exact(part, np.log1p)
        gains.append(v @ change @ v - change.trace())
        linear.append(v @ (A - part) @ v - (whole - part).trace())
    values, vectors = (each[..., :-7:-1] for each in np.linalg.eigh(whole))
    found = LeaveOneOut(values, vectors.T @ omega).gain(fn.log1p, np.mean(linear))
    assert_allclose(found, np.mean(gains))


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(
    ("name", "f"), [("algebraic", fn.log1p), ("algebraic", fn.sqrt), ("exponential", fn.log1p)]
)
def test_it_has_a_third_of_the_error_of_the_low_rank_trace(name, f, known):
    values = spectrum(name, 1000)
    A = np.diag(values) if known else fn.Operator(lambda x: values * x, 1000)
    sketches, truth = [sketch_of(A, 30, seed) for seed in range(10)], f(values).sum()
    ours = [s.trace(f).value - truth for s in sketches]
    plain = [s.nystrom().apply(f).trace() - truth for s in sketches]
    assert np.linalg.norm(ours) < np.linalg.norm(plain) / 3
    assert sketches[0].trace(fn.log1p).converged == known


@settings(max_examples=50)
@given(
    st.sampled_from(["flat", "algebraic", "exponential", "stepped", "low-rank"]),
    st.sampled_from([fn.sqrt, fn.log1p, fn.entropy, fn.power(2), fn.power(3), np.tanh, np.log]),
    st.sampled_from([1, 2, 10, 40, 150, N]),
    st.sampled_from([np.float64, np.float32]),
)
def test_the_bounds_are_sure(name, f, rank, dtype):
    A, shift = with_spectrum(spectrum(name, N)).astype(dtype), 0.1 * (f is np.log)
    result = sketch_of(A, rank).trace(f, shift=shift)
    assert holds(result, f(np.linalg.eigvalsh(A.astype(float)).clip(0) + shift).sum())
    assert holds(result, result.value)


def test_a_sketch_that_holds_all_of_A_is_exact():
    for name, rank in ("low-rank", 10), ("flat", 150):
        values = spectrum(name, N)
        found = sketch_of(with_spectrum(values), rank).trace(fn.log1p)
        assert_allclose(found.value, np.log1p(values).sum())
    assert fn.Sketch(N, 5).trace(fn.sqrt).value == 0
    assert_allclose(sketch_of(np.eye(N), 5).trace().value, N)


def test_a_function_without_bounds_is_refused():
    s = sketch_of(np.eye(N), 5)
    with pytest.raises(ValueError, match="positive shift"):
        s.trace(np.log)
    with pytest.raises(ValueError, match="increasing"):
        s.trace(np.negative)
