"""Dask arrays. The chunks stay with the workers, and only thin blocks travel."""

import math
import sys
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np

from funnystrom._matrices import dask_tasks
from funnystrom._matrices.base import Matrix, Survey
from funnystrom._matrices.dask_graph import Graph
from funnystrom._matrices.dask_tasks import Parts
from funnystrom._support import checks
from funnystrom._support.randomness import Gaussian
from funnystrom_core import pool
from funnystrom_core.arrays import Array

Spans: TypeAlias = dict[int, slice]
"""Along one axis, the place of each chunk that is not empty."""


def is_dask_array(A: object) -> bool:
    """Without importing Dask: whoever has such an array has done that."""
    return isinstance(A, getattr(sys.modules.get("dask.array"), "Array", ()))


def require_known_chunks(name: str, array: Any) -> None:
    if any(math.isnan(size) for size in array.shape):
        raise ValueError(
            f"{name} is a Dask array of unknown shape {array.shape}; "
            f"call {name}.compute_chunk_sizes() first"
        )


def _spans(sizes: Sequence[int]) -> Spans:
    ends = enumerate(zip(sizes, accumulate(sizes), strict=True))
    return {index: slice(stop - size, stop) for index, (size, stop) in ends if size}


def _within(indices: Array, spans: Spans) -> Iterator[tuple[int, Array, Array]]:
    """For each chunk that has some of the indices: their places in the list, and in the chunk."""
    for index, span in spans.items():
        places = np.flatnonzero((span.start <= indices) & (indices < span.stop))
        if len(places):
            yield index, places, indices[places] - span.start


def _place(found: Sequence[Parts], spans: Spans, out: Array) -> None:
    with np.errstate(over="ignore"):
        for parts, span in zip(found, spans.values(), strict=True):
            out[span] = parts[0]


def _joined(found: Sequence[Parts], part: int) -> Array:
    return np.concatenate([parts[part] for parts in found], dtype=np.float64)


class Chunked(Matrix):
    """A Dask array with dense or sparse chunks. Each method is one pass, on the workers."""

    concurrent = False

    def __init__(self, array: Any, name: str) -> None:
        super().__init__(array.shape, checks.working_dtype(name, array.dtype))
        self.array = array
        self.rows, self.columns = (_spans(sizes) for sizes in array.chunks)
        # A few scattered columns take a whole pass, so no method reads them unless it is told to.
        self.entry_cost: float = self.cost(1) / self.n
        self._diagonal: Array | None = None
        self._squares: Array | None = None

    def transpose(self) -> "Chunked":
        return Chunked(self.array.T, "A")

    def _offset(self, i: int, j: int) -> int:
        """Which diagonal of a chunk lies on the main one."""
        return int(self.rows[i].start - self.columns[j].start)

    def _products(
        self, graph: Graph, x: Array | Gaussian, diagonal: int | None = None
    ) -> dict[int, Hashable]:
        """A·x for each row of chunks, and the diagonal that begins in the given column.

        Workers draw a Gaussian x themselves.
        """
        if not isinstance(x, Gaussian):
            sent = {j: graph.constant(x[span]) for j, span in self.columns.items()}

        def product(i: int, j: int) -> Hashable:
            offset = None if diagonal is None else self._offset(i, j) + diagonal
            if isinstance(x, Gaussian):
                return graph.on_chunk(
                    dask_tasks.sketch, i, j, omega=x, span=self.columns[j], offset=offset
                )
            return graph.on_chunk(dask_tasks.product, i, j, sent[j], offset=offset)

        return {i: graph.total([product(i, j) for j in self.columns]) for i in self.rows}

    def _multiply(self, x: Array | Gaussian, out: Array) -> None:
        if self._diagonal is None and self.n == self.shape[1]:
            self._diagonal = self.rows_product(x, 0, out)
        else:
            graph = Graph(self.array)
            _place(graph.compute(list(self._products(graph, x).values())), self.rows, out)

    def rows_product(self, x: Array | Gaussian, start: int, out: Array) -> Array:
        """out ← A·x. Returns the diagonal of a matrix whose rows from `start` on these are."""
        graph = Graph(self.array)
        found = graph.compute(list(self._products(graph, x, start).values()))
        _place(found, self.rows, out)
        return _joined(found, 1)

    def sketch(self, omega: Gaussian, drawn: Array) -> Array:
        out = np.empty((self.n, omega.k), self.dtype)
        self._multiply(omega, out)
        self.count(omega.k)
        return out

    def _transposed(self, graph: Graph, x: dict[int, Hashable], squares: bool) -> list[Hashable]:
        """Aᵀ·x for each column of chunks."""

        def product(i: int, j: int) -> Hashable:
            return graph.on_chunk(dask_tasks.transposed_product, i, j, x[i], squares=squares)

        return [graph.total([product(i, j) for i in self.rows]) for j in self.columns]

    def multiply_transposed(self, x: Array, out: Array) -> None:
        graph = Graph(self.array)
        inputs = {i: graph.constant((x[span],)) for i, span in self.rows.items()}
        _place(graph.compute(self._transposed(graph, inputs, False)), self.columns, out)

    def gram_multiply(self, x: Array | Gaussian, out: Array) -> None:
        """A·x, which may be very tall, never leaves the workers."""
        graph, squares = Graph(self.array), self._squares is None
        found = graph.compute(self._transposed(graph, self._products(graph, x), squares))
        _place(found, self.columns, out)
        if squares:
            self._squares = _joined(found, 1)

    def column_squares(self) -> Array:
        if self._squares is None:
            graph, task = Graph(self.array), dask_tasks.column_squares
            totals = [
                graph.total([graph.on_chunk(task, i, j) for i in self.rows]) for j in self.columns
            ]
            self._squares = _joined(graph.compute(totals), 0)
        return self._squares

    def cost(self, k: int) -> float:
        return math.prod(self.shape) * max(2 * k + 4, pool.MEMORY_COST)

    @property
    def diagonal(self) -> Array:
        if self._diagonal is None:
            graph = Graph(self.array)

            def share(i: int, j: int) -> Hashable:
                return graph.on_chunk(dask_tasks.diagonal, i, j, offset=self._offset(i, j))

            totals = [
                graph.total([share(i, j) for j, _, _ in _within(np.r_[span], self.columns)])
                for i, span in self.rows.items()
            ]
            self._diagonal = _joined(graph.compute(totals), 0)
        return self._diagonal

    @cached_property
    def survey(self) -> Survey:
        graph = Graph(self.array)

        def norms(i: int, j: int) -> Hashable:
            return graph.on_chunk(dask_tasks.row_norms, i, j, offset=self._offset(i, j))

        found = graph.compute([graph.total([norms(i, j) for j in self.columns]) for i in self.rows])
        self._diagonal = _joined(found, 2)
        return Survey.of_rows(_joined(found, 0), _joined(found, 1), self._diagonal)

    def _entries(self, graph: Graph, i: int, rows: Array, columns: Array) -> Hashable:
        """Some rows of the i-th row of chunks, in any columns."""
        return graph.total([
            graph.on_chunk(
                dask_tasks.entries, i, j, rows=rows, columns=own, places=places, width=len(columns)
            )
            for j, places, own in _within(columns, self.columns)
        ])  # fmt: skip

    def submatrix(self, rows: slice | Array, columns: Array) -> Array:
        graph, wanted = Graph(self.array), np.arange(self.n)[rows]
        groups = list(_within(wanted, self.rows))
        found = graph.compute([self._entries(graph, i, own, columns) for i, _, own in groups])
        out = np.empty((len(wanted), len(columns)), self.dtype)
        for (_, places, _), parts in zip(groups, found, strict=True):
            out[places] = parts[0]
        return out

    def gram_submatrix(self, rows: slice | Array, columns: Array) -> Array:
        """(AᵀA)[rows][:, columns]."""
        graph, wanted = Graph(self.array), np.arange(self.shape[1])[rows]

        def product(i: int) -> Hashable:
            own = np.arange(self.rows[i].stop - self.rows[i].start)
            sides = (self._entries(graph, i, own, side) for side in (wanted, columns))
            return graph.task(dask_tasks.inner, *sides)

        return graph.compute([graph.total([product(i) for i in self.rows])])[0][0]
