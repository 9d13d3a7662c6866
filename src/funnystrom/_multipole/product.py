"""A product on the tree: moments go up, skeletons exchange fields, and the fields come down."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from funnystrom._covariances import Covariance
from funnystrom._multipole import interpolation
from funnystrom._multipole.tree import Boxes, FarField, Tree
from funnystrom._support import calls, costs
from funnystrom_core import dispatch, expansions, kernel, pool
from funnystrom_core.arrays import Array, aligned_empty

MOST_DIMENSIONS = 3

_WIDEST = 32  # columns at a time; more would save few entries, and take memory
_VECTOR = 8  # columns; fewer take as long
_LONGEST_SIDE = 1536  # of an exact block, so that the threads can share a large one
_TASK_ROWS = 4096  # in the results of a task's blocks, which then stay in cache
_TARGETS = 32  # boxes whose fields stay in cache while each transfer matrix passes once


def forecast(covariance: Covariance, shape: tuple[int, ...], tolerance: float, k: int) -> float:
    """The cost of a product with k columns, for points in this shape. It needs no tree."""
    n, d = shape
    neighbours: float = 3**d * interpolation.typical_rank(covariance, d, tolerance)
    passes, width = -(-k // _WIDEST), k + -k % _VECTOR
    return costs.MULTIPOLE * n * neighbours * (passes * covariance.entry_cost(d) + 8 * width)


class Level(NamedTuple):
    """The boxes of one level that have a far field, or a descendant with one."""

    width: float
    centres: Array
    corners: Array
    slots: Array
    """Each box's place among those with children here, or −1."""
    parents: Array
    """The slot of each box's parent, or −1 in the first level."""
    firsts: Array
    runs: Array
    """Box i answers for the points runs[firsts[i]:firsts[i + 1]], each a start and a count."""
    basis: Array
    transfers: Array
    pairs: Array
    """Rows of target, source, matrix, and whether that is transposed."""

    def families(self, k: int) -> Sequence[slice]:
        """Panels of boxes, cut so that no two add to one parent."""
        work = (
            2
            * k
            * len(self.basis)
            * (self.runs[:, 1].sum() + self.basis.shape[1] * len(self.slots))
        )
        starts = [panel.start for panel in pool.split(len(self.slots), work / len(self.slots))]
        if self.parents[0] >= 0:
            starts = np.unique(np.searchsorted(self.parents, self.parents[starts])).tolist()
        return [slice(*ends) for ends in itertools.pairwise([*starts, len(self.slots)])]

    def neighbourhoods(self, k: int) -> Sequence[Array]:
        """Panels of pairs, cut so that no two add to one target."""
        teams = self.pairs[:, 0] // _TARGETS
        panels = pool.split(len(teams), 2 * k * self.basis.shape[1] ** 2)
        cuts = np.searchsorted(teams, teams[[panel.start for panel in panels]])
        return np.split(self.pairs, np.unique(cuts)[1:])


class Multipole:
    """k(X, X) for placed points, with about `tolerance` as the largest error in an entry."""

    def __init__(self, covariance: Covariance, points: Array, tolerance: float) -> None:
        kind = covariance.compiled()
        assert kind is not None
        tree = Tree(covariance, points, tolerance)
        self.errors = tree.norm, tree.frobenius
        """Bounds on two norms of the whole error."""
        self._kernel = kind, covariance.variance
        self._points = tree.points
        self._order = tree.order
        self._levels = _levels(tree)
        self._halves = interpolation.halves(tree.p or 2)
        self._blocks = _in_tasks(tree.blocks)

    def product(self, x: Array, out: Array) -> None:
        """Write the product with x to `out`. The arithmetic is in double precision."""
        for columns in pool.split(x.shape[1], 0, _WIDEST):
            self._product(x[:, columns], out[:, columns])

    def _product(self, x: Array, out: Array) -> None:
        n, k = x.shape
        shape = n, k + -k % dispatch.lanes(8)
        sorted_x, y = (aligned_empty(shape, np.dtype(float)) for _ in range(2))

        def sort(rows: slice) -> None:
            sorted_x[rows, :k] = x.take(self._order[rows], axis=0)
            sorted_x[rows, k:] = 0
            y[rows] = 0

        @np.errstate(over="ignore")
        def unsort(rows: slice) -> None:
            out[self._order[rows]] = y[rows, :k]

        panels = pool.split(n, 4 * shape[1] * pool.MEMORY_COST)
        pool.run(sort, panels, blas=False)
        self._add_far_field(sorted_x, y)
        self._add_near_field(sorted_x, y)
        pool.run(unsort, panels, blas=False)

    def _add_near_field(self, x: Array, y: Array) -> None:
        task = pool.in_turn(
            lambda i: kernel.block_products(*self._kernel, self._points, self._blocks[i], x),
            lambda i, shares: kernel.add_shares(self._blocks[i], shares, y),
        )
        calls.run_reporting(task, range(len(self._blocks)))

    def _add_far_field(self, x: Array, y: Array) -> None:
        k, fields = x.shape[1], []
        below = self._series(-1, k)
        for depth, level in reversed(list(enumerate(self._levels))):
            shape = len(level.slots), level.basis.shape[1], k
            above, weights, field = self._series(depth - 1, k), _zeros(shape), _zeros(shape)
            self._sweep(expansions.Sweep.upward, level, x, below, above, weights)
            exchange = partial(expansions.transfer, level.transfers, weights=weights, fields=field)
            pool.run(exchange, level.neighbourhoods(k), blas=False)
            fields.append(field)
            below = above
        above = self._series(-1, k)
        for depth, level in enumerate(self._levels):
            own = self._series(depth, k)
            self._sweep(expansions.Sweep.downward, level, y, own, above, fields.pop())
            above = own

    def _series(self, depth: int, k: int) -> Array:
        """Zero moments or coefficients, for each box with a slot at this depth."""
        if depth < 0:
            return _zeros((0, 1, k))
        level = self._levels[depth]
        return _zeros((level.slots.max() + 1, len(level.basis), k))

    def _sweep(
        self, direction: Callable[..., None], level: Level, block: Array, *series: Array
    ) -> None:
        k = block.shape[1]

        def task(boxes: slice) -> None:
            direction(expansions.Sweep(level, self._points, self._halves, k), boxes, block, *series)

        pool.run(task, level.families(k), blas=False)


def _zeros(shape: tuple[int, ...]) -> Array:
    array = aligned_empty(shape, np.dtype(float))
    array.fill(0)
    return array


def _in_tasks(blocks: Array) -> list[Array]:
    """The exact blocks in the order of their rows, cut and gathered into tasks of like size."""
    for start, length in (0, 1), (2, 3):
        pieces = -(-blocks[:, length] // _LONGEST_SIDE)
        blocks = blocks.repeat(pieces, axis=0)
        skipped = _LONGEST_SIDE * (
            np.arange(len(blocks)) - (pieces.cumsum() - pieces).repeat(pieces)
        )
        blocks[:, start] += skipped
        blocks[:, length] = np.minimum(blocks[:, length] - skipped, _LONGEST_SIDE)
    blocks = blocks[blocks[:, 0] <= blocks[:, 2]]
    blocks = blocks[np.argsort(blocks[:, 0], stable=True)]
    tasks = (blocks[:, 1] + blocks[:, 3]).cumsum() // _TASK_ROWS
    return np.split(blocks, np.flatnonzero(np.diff(tasks)) + 1) if len(blocks) else []


def _levels(tree: Tree) -> list[Level]:
    """From the first level with a far field to the last."""
    used = [depth for depth, (_, field) in enumerate(tree.levels) if field]
    if not used or tree.p is None:
        return []
    terms = tree.p ** tree.points.shape[1]
    levels: list[Level] = []
    children: Boxes | None = None
    active_children = np.zeros(0, bool)
    for depth in range(used[-1], used[0] - 1, -1):
        boxes, field = tree.levels[depth]
        fertile = np.zeros(len(boxes.starts), bool)
        if children is not None:
            fertile[children.parents[active_children]] = True
            slots = np.cumsum(fertile) - 1
            levels[-1] = levels[-1]._replace(parents=slots[children.parents[active_children]])
        active = fertile.copy()
        if field:
            active[field.pairs.first] = active[field.pairs.second] = True
        numbers = np.cumsum(active) - 1

        # A point belongs to the smallest active box that holds it.
        childless = np.flatnonzero(active & ~fertile)
        runs = np.column_stack([childless, boxes.starts[childless], boxes.counts[childless]])
        if children is not None:
            left = fertile[children.parents] & ~active_children
            others = children.parents[left], children.starts[left], children.counts[left]
            runs = np.vstack([runs, np.column_stack(others)])
        runs = runs[np.argsort(runs[:, 1])]

        levels.append(
            Level(
                boxes.width,
                boxes.centres[active],
                boxes.corners[active],
                slots=np.where(fertile, np.cumsum(fertile) - 1, -1)[active],
                parents=np.full(active.sum(), -1),
                firsts=np.searchsorted(numbers[runs[:, 0]], np.arange(active.sum() + 1)),
                runs=np.ascontiguousarray(runs[:, 1:]),
                basis=field.skeleton.basis if field else np.zeros((terms, 0)),
                transfers=field.transfers if field else np.zeros((0, 0, 0)),
                pairs=_both_ways(field, numbers) if field else np.zeros((0, 4), np.intp),
            )
        )
        children, active_children = boxes, active
    return levels[::-1]


def _both_ways(field: FarField, numbers: Array) -> Array:
    """Each pair in both directions, sorted so that a team of targets takes each matrix in turn."""
    first, second = numbers[field.pairs.first], numbers[field.pairs.second]
    forward = np.column_stack([first, second, field.which, field.mirrored])
    backward = np.column_stack([second, first, field.which, ~field.mirrored])
    pairs = np.vstack([forward, backward[first != second]])
    return pairs[
        np.argsort(pairs[:, 0] // _TARGETS * len(field.transfers) + pairs[:, 2], stable=True)
    ]
