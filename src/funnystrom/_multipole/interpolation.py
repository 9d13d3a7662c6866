"""The kernel between two boxes, from its values between a few nodes of each.

Interpolation at Chebyshev nodes gives k(x, y) ≈ T(x)·C·T(y)ᵀ, for the boxes' polynomials T. Seen
from outside a box, most of its nodes are redundant, and a pivoted QR picks a skeleton from which
the others follow. Boxes are named by their offsets, in widths.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev

from funnystrom._covariances import Covariance
from funnystrom_core import pool
from funnystrom_core.arrays import Array

FURTHEST = 3  # boxes; any further apart have parents that are not neighbours
FINEST = 1e-14  # of the variance, as a tolerance; rounding allows no better

_MOST_NODES = {1: 24, 2: 22, 3: 12}  # along an axis; in 3-D, more cost as much as direct products
_LEAST_NODES, _NODES_PER_DIGIT = 1.5, 1.4  # as Matérn kernels need along an axis
_SKELETON_SHARE = {1: 0.5, 2: 0.45, 3: 0.35}  # of the nodes
_TRIAL_NODES = 40  # of the one-dimensional interpolants that show how many are needed
_TRIAL_WIDTHS = 12  # halvings; the error peaks near one lengthscale, and falls below that
_OTHER_AXES = 4  # by which an error along one axis grows, with the other axes and the other box
_NOISE = 4e-16  # of the largest entry or coefficient, below which either is rounding error
_LEAST_PROXIES = 128  # points outside a box, which stand for all that a skeleton has to serve
_THRESHOLDS = 2.0 ** -np.arange(10)  # of the tolerance, tried in turn for a skeleton's residual
_TEST_POINTS = 96  # in a box, between which the error is measured
_UNTESTED = 2  # by which the largest error may exceed that at the test points
_QR_COST = 20  # for each flop; pivoting runs at the speed of memory


def typical_rank(covariance: Covariance, d: int, tolerance: float) -> float:
    """That of a skeleton, without finding one. It is infinite if no order would do."""
    digits = -math.log10(min(max(tolerance / covariance.variance, FINEST), 1))
    nodes = _LEAST_NODES + _NODES_PER_DIGIT * digits
    return _SKELETON_SHARE[d] * nodes**d if nodes <= _MOST_NODES[d] else math.inf


def _nodes(p: int) -> Array:
    return np.asarray(chebyshev.chebpts1(p))


@functools.cache
def _coefficients_from_values(p: int) -> Array:
    return np.linalg.inv(chebyshev.chebvander(_nodes(p), p - 1))


def halves(p: int) -> Array:
    """For each half of an interval, the polynomials of the whole in terms of the half's own."""
    values = (chebyshev.chebvander((_nodes(p) + side) / 2, p - 1) for side in (-1, 1))
    return np.array([(_coefficients_from_values(p) @ each).T for each in values], order="C")


def _segment() -> Array:
    return np.column_stack([_nodes(_TRIAL_NODES) / 2, np.zeros(_TRIAL_NODES)])


def _nodes_needed(covariance: Covariance, width: float, tolerance: float, sources: Array) -> int:
    """To interpolate along the segment [−½, ½] × {0} the fields of these points, in widths."""
    values = covariance.tile(width * _segment(), width * sources)
    sizes = np.abs(_coefficients_from_values(_TRIAL_NODES) @ values).max(axis=1)
    large = sizes > max(tolerance / _OTHER_AXES, _NOISE * covariance.variance)
    return int(np.flatnonzero(large).max(initial=0)) + 1


def order_for(covariance: Covariance, d: int, width: float, tolerance: float) -> int | None:
    """The nodes along an axis for all boxes up to this width, or None if that takes too many."""
    nearest = np.array([[1.5, 0.0], [0.0, 1.0], [0.25, 1.0]][: 1 if d == 1 else None])
    widths = width / 2.0 ** np.arange(_TRIAL_WIDTHS)
    p = max(_nodes_needed(covariance, each, tolerance, nearest) for each in widths)
    return max(p, 2) if p <= _MOST_NODES[d] else None


def is_smooth(covariance: Covariance, p: int, width: float, tolerance: float) -> bool:
    """Whether p nodes serve even within a box, as in one that is small beside the lengthscale."""
    inside = _segment()[::3]  # on the trial nodes, so that no narrow peak hides between those
    return _nodes_needed(covariance, width, tolerance / _OTHER_AXES**2, inside) <= p


class Skeleton(NamedTuple):
    """Some nodes of a box about the origin. For x in it, k(x, y) ≈ T(x)·basis·k(nodes, y)."""

    covariance: Covariance
    width: float
    nodes: Array
    basis: Array
    tests: Array
    """Points of the box at which interpolation is at its worst."""
    weights: Array
    """T(tests)·basis."""

    def transfer(self, offset: Array) -> Array:
        """The kernel between these nodes and those of another box."""
        return self.covariance.tile(self.nodes, self.nodes + self.width * offset)

    def error(self, offset: Array, transfer: Array) -> float:
        """The most that an entry between the two boxes is off."""
        exact = self.covariance.tile(self.tests, self.tests + self.width * offset)
        return _UNTESTED * float(np.abs(self.weights @ transfer @ self.weights.T - exact).max())


def skeleton(
    covariance: Covariance, d: int, p: int, width: float, tolerance: float, smooth: bool
) -> Skeleton:
    """The smallest that meets the tolerance. A `smooth` one serves neighbouring boxes too."""
    nodes = width / 2 * np.array(list(itertools.product(_nodes(p), repeat=d)))
    proxies = width * _proxies(d, max(len(nodes), _LEAST_PROXIES), smooth)
    fields = covariance.tile(nodes, proxies).T
    R, order = pool.interruptible(
        lambda: scipy.linalg.qr(fields, mode="r", pivoting=True, check_finite=False),
        _QR_COST * fields.size * len(nodes),
    )
    residuals = np.abs(R.diagonal())
    tests = _test_points(d, p)
    polynomials = _polynomials(tests, p)
    nearest = np.eye(d)[0] * (0 if smooth else 2)
    for share in _THRESHOLDS:
        threshold = max(share * tolerance * len(proxies) ** 0.5, _NOISE * residuals[0])
        rank = max(int(np.count_nonzero(residuals > threshold)), 1)
        weights = np.zeros((len(nodes), rank))
        if residuals[0] > 0:
            weights[order] = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank]).T
        basis = _along_each_axis(_coefficients_from_values(p), weights, d)
        chosen = nodes[order[:rank]]
        result = Skeleton(covariance, width, chosen, basis, width / 2 * tests, polynomials @ basis)
        if result.error(nearest, result.transfer(nearest)) <= tolerance:
            break
    return result


def _along_each_axis(matrix: Array, values: Array, d: int) -> Array:
    """Multiply by the d-fold Kronecker power of a matrix."""
    p, shape = len(matrix), values.shape
    for axis in range(d):
        values = matrix @ values.reshape(p**axis, p, -1)
    return values.reshape(shape)


def _polynomials(points: Array, p: int) -> Array:
    """T(x), in a row for each point of [−1, 1]ᵈ."""

    def outer(left: Array, right: Array) -> Array:
        return np.asarray((left[:, :, None] * right[:, None]).reshape(len(points), -1))

    return functools.reduce(outer, (chebyshev.chebvander(axis, p - 1) for axis in points.T))


def _proxies(d: int, count: int, smooth: bool) -> Array:
    """Points on cubes about a box. They crowd on the nearest, whose fields vary most in the box."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (count, d))
    points[np.arange(count), np.arange(count) % d] = rng.choice([-1, 1], count)
    nearest = 0.0 if smooth else 1.5
    radii = nearest + (FURTHEST + 0.5 - nearest) * rng.random(count) ** (2 if smooth else 5)
    return np.asarray(points * radii[:, None])


def _test_points(d: int, p: int) -> Array:
    """Among the extrema of the error of interpolation: the corners, the faces, and inside."""
    rng = np.random.default_rng(0)
    points = rng.choice(chebyshev.chebpts2(p + 1), (_TEST_POINTS, d))
    on_faces = np.arange(2 * _TEST_POINTS // 3)
    points[on_faces, on_faces % d] = rng.choice([-1, 1], len(on_faces))
    return np.unique(np.vstack([points, list(itertools.product([-1, 1], repeat=d))]), axis=0)
