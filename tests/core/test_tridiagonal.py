import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose, assert_array_equal

from funnystrom_core import tridiagonal


def legendre_rules(lengths, floor, radau):
    """From the recurrence of the uniform measure on [−1, 1]."""
    j = np.tile(np.arange(1, max(lengths) + 1), (len(lengths), 1))
    nodes, weights = np.full((2, len(lengths), max(lengths) + 1), np.nan)
    runs = np.zeros(j.shape), j / np.sqrt(4 * j**2 - 1), np.array(lengths, np.intp)
    return tridiagonal.rules(*runs, floor, radau, nodes, weights), nodes, weights


def test_gauss_and_radau_rules_are_those_of_legendre():
    lengths = [9, 1, 60, 2]
    for m, nodes, weights in zip(lengths, *legendre_rules(lengths, -1.5, False)[1:], strict=True):
        assert_allclose([-nodes[:m], 2 * weights[:m]], legendre.leggauss(m), atol=1e-13)
        assert not weights[m:].any()
    for m, nodes, weights in zip(lengths, *legendre_rules(lengths, -1, True)[1:], strict=True):
        assert_allclose([nodes[m], weights[m]], [-1, 1 / (m + 1) ** 2])
        assert weights @ nodes ** (2 * m) == pytest.approx(1 / (2 * m + 1))


def test_a_run_without_steps_has_no_weight():
    valid, nodes, weights = legendre_rules([0, 3], -1, True)
    assert valid
    assert np.isfinite(nodes).all()
    assert_allclose(weights.sum(axis=1), [0, 1])


@pytest.mark.parametrize("lengths", [[5, 1], [1, 5]])
def test_a_floor_above_a_ritz_value_of_any_run_is_reported(lengths):
    assert legendre_rules([1, 1], -0.5, False)[0]
    assert not legendre_rules(lengths, -0.5, False)[0]


def test_a_step_ends_the_runs_whose_new_vector_is_rounding():
    alpha, last, scale = np.array([[1.0, -1, 0], [0, 0, 1], [3, 3, 3]])
    closed = tridiagonal.close_step(alpha, np.array([4, 1e-34, 1e-34]), last, scale, 1e-15)
    assert_array_equal(closed, [[2, 0, 0], [0.5, 0, 0], [-6, 0, 0]])
    for bad in np.nan, np.inf:
        assert tridiagonal.close_step(alpha, np.array([1, 1, bad]), last, scale, 1e-15) is None
