"""The kernel matrix of a Dask array of points. Every tile is computed on the workers.

The client keeps the points, which are few beside the tiles, and sends each task its own.
So a pass repeats nothing of the user's graph, and outlives any worker.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import combinations, combinations_with_replacement
from typing import Any, TypeVar

import numpy as np

from funnystrom._covariances import Covariance
from funnystrom._matrices import dask_tasks, kernel_tasks
from funnystrom._matrices.base import Entries
from funnystrom._matrices.dask_graph import Graph
from funnystrom._matrices.derivatives import Derivatives, Forms
from funnystrom._matrices.kernel import KernelMatrix
from funnystrom._support import costs
from funnystrom_core import kernel
from funnystrom_core.arrays import Array, DType

T = TypeVar("T")

_MOST_BLOCKS = 32  # unless tasks would be too long; the traffic of a product grows with this
_LONGEST_TASK = 2e11  # a few seconds on one thread, which is all that a lost worker takes with it
_FEWEST_ENTRIES = 1 << 20  # for a task that sends a tile back; less is not worth scheduling


def blocks_of(n: int, chunks: int, cost: float = 0.0) -> list[slice]:
    """As many as the points had chunks, within limits, each aligned for the compiled tiles."""
    count = max(min(chunks, _MOST_BLOCKS), math.sqrt(2 * cost / _LONGEST_TASK), 1)
    size = math.ceil(n / count / kernel.ALIGNMENT) * kernel.ALIGNMENT
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def on_workers(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """The results of some calls, each with its own data."""
    graph = Graph.empty()
    keys = [graph.task(dask_tasks.call, graph.constant(task)) for task in tasks]
    return [parts[0] for parts in graph.compute(keys)]  # type: ignore[misc]


def tile(covariance: Covariance, left: Array, right: Array, chunks: int) -> Array:
    parts = np.array_split(left, min(chunks, 1 + len(left) * len(right) // _FEWEST_ENTRIES))
    return np.vstack(on_workers([partial(covariance.tile, part, right) for part in parts]))


def cross_product(
    covariance: Covariance, left: Array, right: Array, x: Array, chunks: int
) -> Array:
    """k(left, right)·x."""
    graph, cost = Graph.empty(), len(left) * len(right) * covariance.entry_cost(left.shape[1])
    sources = [graph.constant((right[at], x[at])) for at in blocks_of(len(right), chunks, cost)]

    def row(at: slice) -> Hashable:
        own, task = graph.constant(left[at]), kernel_tasks.cross
        return graph.total([graph.task(task, own, each, covariance=covariance) for each in sources])

    found = graph.compute([row(at) for at in blocks_of(len(left), chunks, cost)])
    return np.vstack([parts[0] for parts in found]).astype(x.dtype)


class RemoteKernel(KernelMatrix):
    """It is never compressed, since the tree would be on the client."""

    def __init__(self, covariance: Covariance, X: Array, dtype: DType, chunks: int) -> None:
        super().__init__(covariance, X, dtype)
        self.chunks = chunks

    def _with(self, covariance: Covariance, dtype: DType) -> "RemoteKernel":
        return RemoteKernel(covariance, self._X, dtype, self.chunks)

    def product(self, x: Array, out: Array) -> None:
        graph, blocks = Graph.empty(), blocks_of(self.n, self.chunks, self.cost(x.shape[1]))
        sent = [graph.constant((self.points[at], x[at])) for at in blocks]
        shares: list[list[Hashable]] = [[] for _ in blocks]
        for pair in combinations_with_replacement(range(len(blocks)), 2):
            own = sorted(set(pair))
            both = graph.task(
                kernel_tasks.pair, *(sent[i] for i in own), covariance=self.covariance
            )
            for place, i in enumerate(own):
                shares[i].append(graph.task(dask_tasks.pick, both, parts=slice(place, place + 1)))
        found = graph.compute([graph.total(terms) for terms in shares])
        with np.errstate(over="ignore"):
            for at, parts in zip(blocks, found, strict=True):
                out[at] = parts[0]

    def _of_points(self, function: Callable[[Array], T]) -> T:
        if self.covariance.compiled() is not None:  # its diagonal takes no tile
            return function(self.points)
        return on_workers([partial(function, self.points)])[0]

    @property
    def entries(self) -> Entries:
        cost = self._entry_cost + costs.REMOTE_ENTRY
        return Entries(self._block, cost, computed=True, concurrent=False)

    def _block(self, rows: slice | Array, columns: slice | Array) -> Array:
        return tile(self.covariance, self.points[rows], self.points[columns], self.chunks)

    def _add_submatrices(self, weight: float, starts: Array, members: Array, out: Array) -> None:
        points = self._wide_points[members[starts[0] : starts[-1]]]
        task = partial(kernel_tasks.submatrices, self.covariance, points, starts - starts[0])
        entries = on_workers([task])[0]
        out[: len(entries)] += weight * entries

    def compressed(self, tolerance: float) -> None:
        return None


class RemoteDerivatives(Derivatives):
    """From a function that gives the derivatives on some of the rows, and can be sent."""

    concurrent = False

    def __init__(self, on_rows: Callable[[Any], Derivatives], n: int, chunks: int) -> None:
        whole = on_rows(slice(None))
        self.count = whole.count
        self.eps = whole.eps
        self._on_rows = on_rows
        self._blocks = [np.arange(n)[at] for at in blocks_of(n, chunks)]

    def _whole(self, method: str, *arguments: Any) -> Array:
        task = partial(kernel_tasks.derivative, self._on_rows, slice(None), method, *arguments)
        return np.asarray(on_workers([task])[0])

    def of_block(self, rows: slice, columns: slice, weights: Array) -> Array:
        return self._whole("of_block", rows, columns, weights)

    def of_strip(self, start: int, weights: Array) -> Array:
        return self._whole("of_strip", start, weights)

    def of_sets(self, starts: Array, members: Array, weights: Array) -> Array:
        return self._whole("of_sets", starts, members, weights)

    def of_diagonal(self, weights: Array) -> Array:
        return self._whole("of_diagonal", weights)

    def forms(self, u: Array, v: Array, tolerance: float) -> Forms:
        return self._by_pairs("forms", u, v)

    def of_square(self, Z: Array, tolerance: float) -> Forms:
        return self._by_pairs("of_square", Z)

    def _by_pairs(self, method: str, *blocks: Array) -> Forms:
        """The sum over all pairs of c blocks has each block on the diagonal c − 1 times."""
        graph, singles = Graph.empty(), self._blocks
        on_rows = graph.constant(self._on_rows)
        sent = [graph.constant((rows, *(each[rows] for each in blocks))) for rows in singles]
        task = partial(graph.task, kernel_tasks.joint_forms, on_rows, method=method)
        terms = [task(*pair, weight=1) for pair in combinations(sent, 2)]
        terms += [task(each, weight=2 - len(sent)) for each in sent]
        values = graph.compute([graph.total(terms)])[0][0]
        return Forms(values, np.zeros_like(values))
