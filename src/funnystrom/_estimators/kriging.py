"""Predictive variances k(x, x) − kᵀS⁻¹k of a Gaussian process, which are never negative.

Any weights w predict with the variance k(x, x) − 2wᵀk + wᵀSw. That is too high by exactly rᵀS⁻¹r,
for r = k − Sw, and this excess is the mean of (rᵀx)² over draws x of N(0, S⁻¹).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from funnystrom._estimators.forms import Columns, InverseForms
from funnystrom._estimators.readings import Goal
from funnystrom._estimators.workspace import Workspace
from funnystrom._factors.neighbourhoods import separated
from funnystrom._krylov.actions import Errors
from funnystrom._krylov.rounding import DOUBLE
from funnystrom._matrices import Matrix
from funnystrom_core import partition, pool, small, triangles
from funnystrom_core.arrays import Array

TOLERANCE = 0.039  # of a variance, which is within 2% in its root on either side
_RISK = 1e-5  # on each side, that the draws misjudge one point's excess
_GROUP_ROUNDINGS = 64  # of ε·k(x, x), in the variance that a group's factor gives
_STRIDE = 4  # between the samples of the points from which neighbours are taken
_OWN_NEIGHBOURS = 8  # of each new point, beside those that its group shares
_NEIGHBOURS_A_POINT = 8  # of a group
_COMPACT = 0.8  # of the reach of its nearest neighbours, within which a group must lie


class Variances(InverseForms):
    """The forms kᵀS⁻¹k, each to a share of what it leaves of its prior variance."""

    def __init__(self, workspace: Workspace, B: Columns, priors: Array) -> None:
        # The rtol only tells the planner that a variance is as a rule a small part of its prior.
        super().__init__(workspace, B, Goal(rtol=TOLERANCE**3, atol=0.0))
        self.priors = priors

    def allowed(self, errors: Errors) -> Array:
        """The variance is at least its upper bound less twice the error."""
        priors = self.priors[self._columns]
        upper = np.maximum(np.abs(priors - errors.lengths), errors.truncation)
        return np.asarray(TOLERANCE / (1 + 2 * TOLERANCE) * upper + DOUBLE * priors)


class Bracket(NamedTuple):
    low: Array
    high: Array

    @property
    def middle(self) -> Array:
        return np.asarray((self.low + self.high) / 2)

    @property
    def is_narrow(self) -> Array:
        return np.asarray(self.high - self.low <= 2 * TOLERANCE * self.low)


class Local:
    """Weights on the neighbours of each new point, with draws to measure what they miss.

    `joint` is the kernel on the old points and then the new, without noise.
    """

    def __init__(self, joint: Matrix, shifts: Array, priors: Array, x: Array, Kx: Array) -> None:
        """x holds the draws, and Kx the product of `joint` with them, padded with zeros."""
        assert joint.sites is not None
        self._joint = joint
        self._shifts = shifts
        self._priors = priors
        n = len(shifts)
        self._data = Kx[:n] + shifts[:, None] * x  # S·x, which is a draw of the data
        self._predictions = Kx[n:]  # kᵀx, the exact prediction from those
        self._points = separated(joint.sites)
        self._order = np.arange(n)
        partition.into_halves(self._points[:n].copy(), self._order)
        self._trees: dict[int, KDTree] = {}

    def brackets(self, chosen: Array, neighbours: int) -> Bracket:
        """For these of the new points, with about so many neighbours for each group of them."""
        order = np.arange(len(chosen))
        partition.into_halves(self._points[len(self._shifts) + chosen], order)
        size = 1 << (neighbours // _NEIGHBOURS_A_POINT).bit_length() - 1
        find = self._finder(neighbours)
        variances, excesses = np.full((2, len(chosen)), np.inf)

        def task(group: Array) -> None:
            near = find(self._points[len(self._shifts) + chosen[group]])
            if near is None:
                half = 1 << (len(group) - 1).bit_length() - 1
                task(group[:half])
                task(group[half:])
            elif found := self._predict(chosen[group], near):
                variances[group], excesses[group] = found

        assert self._joint.entries is not None
        pool.run(
            task,
            np.split(order, range(size, len(order), size)),
            None if self._joint.entries.concurrent else 1,
        )
        draws, rounding = self._data.shape[1], _GROUP_ROUNDINGS * DOUBLE * self._priors[chosen]
        most, least = (draws / chdtri(draws, p) for p in (1 - _RISK, _RISK))
        with np.errstate(invalid="ignore"):
            low = np.nan_to_num(variances - most * excesses - rounding, nan=0.0)
            high = np.fmin(variances - least * excesses + rounding, self._priors[chosen])
        return Bracket(np.maximum(low, 0), np.maximum(high, 0))

    def _finder(self, neighbours: int) -> Callable[[Array], Array | None]:
        """Half of them are the nearest. The rest come from ever sparser samples, to bridge gaps.

        Points that are too far apart to share neighbours get None.
        """
        n, counts = len(self._shifts), {1: neighbours // 2}
        while n > (stride := _STRIDE * max(counts)) * _OWN_NEIGHBOURS:
            counts[stride] = max(counts[stride // _STRIDE] // 2, 2 * _OWN_NEIGHBOURS)
        for stride in counts.keys() - self._trees.keys():
            self._trees[stride] = KDTree(self._points[self._order[::stride]], balanced_tree=False)

        def nearest(places: Array, stride: int, count: int) -> Array:
            tree = self._trees[stride]
            return np.ravel(tree.query(places, min(count, tree.n))[1]) * stride

        def find(places: Array) -> Array | None:
            centre = places.mean(axis=0)
            shared = [nearest(centre, *each) for each in counts.items()]
            reach = np.linalg.norm(self._points[self._order[shared[0][-1]]] - centre)
            if len(places) > 1 and np.linalg.norm(places - centre, axis=1).max() > _COMPACT * reach:
                return None
            own = nearest(places, 1, _OWN_NEIGHBOURS)
            return np.asarray(self._order[np.unique(np.concatenate([own, *shared]))])

        return find

    def _predict(self, group: Array, near: Array) -> tuple[Array, Array] | None:
        """The variances of the group's local predictions, and the mean squares of their excess."""
        entries, new = self._joint.entries, len(self._shifts) + group
        assert entries is not None
        lower = np.array(entries.block(near, near), np.float64)
        np.fill_diagonal(lower, lower.diagonal() + self._shifts[near])
        if not small.cholesky(lower):
            return None
        weights = np.array(entries.block(near, new), np.float64)
        triangles.solve(lower, weights, False)
        variances = self._priors[group] - np.square(weights).sum(axis=0)
        triangles.solve(lower, weights, True)
        misses = self._predictions[group] - weights.T @ self._data[near]
        return variances, np.square(misses).mean(axis=1)
