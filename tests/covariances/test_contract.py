"""What every covariance in `KINDS` must do, checked against its closed form."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from support import PRECISIONS

import funnystrom as fn
from funnystrom._covariances import KINDS

# The correlation at a distance of r lengthscales.
CLOSED_FORMS = {
    "rbf": lambda r: np.exp(-(r**2) / 2),
    "matern12": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r),
    "matern52": lambda r: (1 + math.sqrt(5) * r + 5 * r**2 / 3) * np.exp(-math.sqrt(5) * r),
}
VARIANCE = 2.5
# Far from the origin, and exact in either precision.
POINTS = (100 + np.random.default_rng(0).standard_normal((90, 3))).astype(np.float32).astype(float)
LEFT, RIGHT = POINTS[:37], POINTS[30:]
CENTRE = np.median(POINTS, axis=0)


@pytest.fixture(params=KINDS)
def name(request):
    return request.param


@pytest.fixture(params=[0.7, [0.5, 1.0, 3.0]], ids=["one lengthscale", "three lengthscales"])
def lengthscale(request):
    return np.array(request.param)


@pytest.fixture
def covariance(name, lengthscale):
    return KINDS[name](lengthscale=lengthscale.copy(), variance=VARIANCE)


def closed_form(name, lengthscale, X, Y):
    return VARIANCE * CLOSED_FORMS[name](
        cdist((X - CENTRE) / lengthscale, (Y - CENTRE) / lengthscale)
    )


def tile(covariance, X, Y, dtype=np.float64):
    left, right = (covariance.place(each, CENTRE, np.dtype(dtype)) for each in (X, Y))
    return covariance.tile(left, right)


def assert_close(found, wanted, dtype=np.float64):
    assert_allclose(found, wanted, rtol=0, atol=32 * np.finfo(dtype).eps * VARIANCE)


def test_every_kind_has_a_closed_form():
    assert CLOSED_FORMS.keys() == KINDS.keys()


def test_the_parameters_are_kept_as_given_and_are_frozen(covariance, lengthscale):
    tile(covariance, LEFT, RIGHT)
    assert_array_equal(covariance.lengthscale, lengthscale)
    assert covariance.variance == VARIANCE
    with pytest.raises(dataclasses.FrozenInstanceError):
        covariance.variance = 1.0


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_tile_is_the_closed_form(covariance, name, lengthscale, dtype, instruction_set):
    left, right = LEFT.astype(dtype), RIGHT.astype(dtype)
    found = tile(covariance, left, right, dtype)
    assert found.dtype == dtype
    assert_close(found, closed_form(name, lengthscale, LEFT, RIGHT), dtype)
    assert_array_equal(left, LEFT)
    assert_array_equal(right, RIGHT)


def test_new_parameters_give_the_new_covariance(covariance, name):
    tile(covariance, LEFT, RIGHT)
    changed = dataclasses.replace(covariance, lengthscale=np.array(2.0), variance=VARIANCE / 2)
    assert_close(tile(changed, LEFT, RIGHT), closed_form(name, 2.0, LEFT, RIGHT) / 2)


def test_the_diagonal_is_the_closed_form_in_double_precision(covariance, name, lengthscale):
    points = covariance.place(POINTS, CENTRE, np.dtype(np.float32))
    diagonal = covariance.diagonal(points)
    assert diagonal.dtype == np.float64
    truth = closed_form(name, lengthscale, POINTS, POINTS).diagonal()
    assert_close(diagonal + covariance.noise(points), truth)


def test_an_entry_costs_more_in_more_dimensions(covariance):
    assert 0 < covariance.entry_cost(1) < covariance.entry_cost(50) < math.inf


def test_a_pickle_keeps_the_parameters_and_the_tiles(covariance, name, lengthscale):
    copy = pickle.loads(pickle.dumps(covariance))
    assert_array_equal(copy.lengthscale, lengthscale)
    assert copy.variance == VARIANCE
    assert_close(tile(copy, LEFT, RIGHT), closed_form(name, lengthscale, LEFT, RIGHT))


def test_a_kernel_of_this_name_is_the_closed_form_even_after_a_pickle(name, lengthscale):
    K = fn.Kernel(RIGHT, name, lengthscale=lengthscale, variance=VARIANCE)
    identity = np.eye(len(RIGHT))
    for each in K, pickle.loads(pickle.dumps(K)):
        assert_close(each.toarray(), closed_form(name, lengthscale, RIGHT, RIGHT))
        assert_close(each @ identity, closed_form(name, lengthscale, RIGHT, RIGHT))
        assert_close(each.cross(LEFT) @ identity, closed_form(name, lengthscale, LEFT, RIGHT))
