"""The tree of boxes, and which pairs of them meet exactly, by interpolation, or not at all.

It grows a level at a time. A pair of neighbours is split into the pairs of their children for as
long as that is cheaper than its exact tile, so the tree is deep only where the points are dense.
"""

import math
from typing import NamedTuple

import numpy as np

from funnystrom._covariances import Covariance
from funnystrom._multipole import interpolation
from funnystrom._multipole.interpolation import Skeleton
from funnystrom_core import partition, pool
from funnystrom_core.arrays import Array

# Two boxes with skeletons of r nodes cost as much to interpolate as r²/2 exact entries. Equating
# the work before and after a split, for even points, gives the size of a box that is worth one.
_ENTRIES_PER_TRANSFER = 0.5  # times r²
_SPLIT_FROM = {1: 2.0, 2: 2.8, 3: 5.5}  # times r, in points
_LEAST_SPLIT = 64  # points; the tiles of smaller boxes would be mostly padding
_FINEST_WIDTH = 2.0**-48  # of its distance from the origin; a smaller box has no exact centre
_DISTANCES = np.geomspace(2.0**-6, 2.0**9, 241)  # in lengthscales, among which a reach is sought


class Boxes(NamedTuple):
    """Those of one level. Each holds a run of the sorted points."""

    width: float
    centres: Array
    starts: Array
    counts: Array
    parents: Array
    corners: Array
    """Which child of its parent each is."""


class Pairs(NamedTuple):
    """Pairs of boxes of one level, each in one order only. A box is paired with itself too."""

    first: Array
    second: Array
    offsets: Array
    """From the first box to the second, in widths."""

    def where(self, chosen: Array) -> "Pairs":
        return Pairs(*(part[chosen] for part in self))

    def entries(self, boxes: Boxes) -> Array:
        return np.asarray(boxes.counts[self.first].astype(float) * boxes.counts[self.second])


class FarField(NamedTuple):
    """The pairs of one level that are interpolated."""

    skeleton: Skeleton
    pairs: Pairs
    transfers: Array
    """One matrix for each offset, up to its sign."""
    which: Array
    """The matrix of each pair."""
    mirrored: Array
    """Whether the pair has the opposite offset, and so the transpose."""


class Tree:
    """Each level's far field, and the exact blocks, for an error of `tolerance` in an entry."""

    def __init__(self, covariance: Covariance, points: Array, tolerance: float) -> None:
        n, d = points.shape
        self.points = np.array(points, np.float64)
        self.order = np.arange(n)
        self.levels: list[tuple[Boxes, FarField | None]] = []
        self.norm = self.frobenius = 0.0
        """Bounds on the whole error."""
        self._covariance = covariance
        self._radial = covariance.along_a_line()
        self._tolerance = tolerance = max(tolerance, interpolation.FINEST * covariance.variance)
        self._blocks: list[Array] = []

        width = 2.0 ** (1 + math.frexp(float(np.abs(points).max()))[1])
        envelope = np.maximum.accumulate(self._profile(_DISTANCES)[::-1])[::-1]
        fading = _DISTANCES[envelope <= tolerance]
        self._reach = float(fading.min(initial=math.inf))
        self.p = interpolation.order_for(self._radial, d, min(width, self._reach), tolerance)

        zero = np.zeros(1, np.intp)
        boxes = Boxes(width, np.zeros((1, d)), zero, zero + n, zero - 1, zero)
        pairs = self._settle(boxes, Pairs(zero, zero, np.zeros((1, d), np.int8)))
        while len(pairs.first):
            boxes, pairs = self._split(boxes, pairs)
            pairs = self._settle(boxes, pairs)
        self.blocks = np.concatenate(self._blocks)
        """The top, height, left and width of each exact block, on or above the diagonal."""

    def _profile(self, distances: Array) -> Array:
        return np.asarray(self._radial.tile(np.zeros((1, 1)), distances[:, None])[0])

    def _settle(self, boxes: Boxes, pairs: Pairs) -> Pairs:
        """Deal with all the pairs of a level but those to be split, which are returned."""
        d = boxes.centres.shape[1]
        gaps = boxes.width * np.linalg.norm(np.maximum(np.abs(pairs.offsets) - 1.0, 0), axis=1)
        beyond = gaps >= self._reach
        if beyond.any():
            self._count_errors(boxes, pairs.where(beyond), self._profile(gaps[beyond]))
        pairs, apart = pairs.where(~beyond), gaps[~beyond] > 0

        entries = pairs.entries(boxes)
        large = entries > _LEAST_SPLIT**2
        far, split = np.zeros_like(apart), large & ~apart & self._may_split(boxes, pairs)
        field = None
        if self.p is not None:
            sizes = self.p, boxes.width, self._tolerance
            smooth = split.any() and interpolation.is_smooth(self._radial, *sizes)
            if smooth or (apart & (entries > _LEAST_SPLIT)).any():
                skeleton = interpolation.skeleton(self._covariance, d, *sizes, bool(smooth))
                rank = len(skeleton.nodes)
                far = (apart | smooth) & (entries > _ENTRIES_PER_TRANSFER * rank**2)
                split &= ~far & (entries > (_SPLIT_FROM[d] * rank) ** 2)
                field = self._far_field(boxes, pairs.where(far), skeleton) if far.any() else None
        elif boxes.width < self._reach:  # no smaller boxes would be out of one another's reach
            split[:] = False
        self._keep_exact(boxes, pairs.where(~(far | split)))
        self.levels.append((boxes, field))
        return pairs.where(split)

    def _may_split(self, boxes: Boxes, pairs: Pairs) -> Array:
        distances = np.abs(boxes.centres[pairs.first]).max(axis=1, initial=0)
        return np.asarray(boxes.width > _FINEST_WIDTH * distances)

    def _keep_exact(self, boxes: Boxes, pairs: Pairs) -> None:
        top, left = boxes.starts[pairs.first], boxes.starts[pairs.second]
        sides = top, boxes.counts[pairs.first], left, boxes.counts[pairs.second]
        self._blocks.append(np.column_stack(sides))

    def _far_field(self, boxes: Boxes, pairs: Pairs, skeleton: Skeleton) -> FarField:
        d, rank = boxes.centres.shape[1], len(skeleton.nodes)
        codes = pairs.offsets @ (2 * interpolation.FURTHEST + 1) ** np.arange(d)
        _, examples, which = np.unique(np.abs(codes), return_index=True, return_inverse=True)
        offsets = pairs.offsets[examples] * np.sign(codes[examples])[:, None]
        transfers, errors = np.empty((len(offsets), rank, rank)), np.empty(len(offsets))

        def compute(index: int) -> None:
            transfers[index] = skeleton.transfer(offsets[index])
            errors[index] = skeleton.error(offsets[index], transfers[index])

        pool.run(compute, range(len(offsets)))
        self._count_errors(boxes, pairs, errors[which])
        return FarField(skeleton, pairs, transfers, which, codes < 0)

    def _count_errors(self, boxes: Boxes, pairs: Pairs, errors: Array) -> None:
        """The norm of a symmetric matrix is at most the largest row sum of its blocks' norms."""
        norms, count = errors * np.sqrt(pairs.entries(boxes)), len(boxes.starts)
        sums = np.bincount(pairs.first, norms, count) + np.bincount(pairs.second, norms, count)
        self.norm += float(sums.max())
        self.frobenius = math.hypot(self.frobenius, math.sqrt(2) * float(np.hypot.reduce(norms)))

    def _split(self, boxes: Boxes, pairs: Pairs) -> tuple[Boxes, Pairs]:
        """The children of the boxes in these pairs, and all the pairs that those make."""
        d = boxes.centres.shape[1]
        sides = (np.arange(2**d)[:, None] >> np.arange(d)[::-1] & 1).astype(np.int8)
        parents = np.union1d(pairs.first, pairs.second)
        starts, centres = boxes.starts[parents], boxes.centres[parents]
        counts = partition.into_corners(
            self.points, self.order, starts, boxes.counts[parents], centres
        )
        starts = starts[:, None] + counts.cumsum(axis=1) - counts
        rows, corners = np.nonzero(counts)
        children = Boxes(
            boxes.width / 2,
            centres[rows] + (sides[corners] - 0.5) * (boxes.width / 2),
            starts[rows, corners],
            counts[rows, corners],
            parents[rows],
            np.ascontiguousarray(corners),
        )

        child = np.full((len(boxes.starts), 2**d), -1)
        child[children.parents, corners] = np.arange(len(corners))
        first, second = child[pairs.first], child[pairs.second]
        pair, i, j = np.nonzero((first[:, :, None] >= 0) & (first[:, :, None] <= second[:, None]))
        offsets = 2 * pairs.offsets[pair] + sides[j] - sides[i]
        return children, Pairs(first[pair, i], second[pair, j], offsets)
