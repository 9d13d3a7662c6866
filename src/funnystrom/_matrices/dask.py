"""Dask arrays. The chunks stay with the workers, and only thin blocks travel."""

import math
import sys
from collections.abc import Hashable, Iterator, Sequence
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np

from funnystrom._matrices import dask_tasks, scanning
from funnystrom._matrices.base import Advice, Entries
from funnystrom._matrices.dask_graph import Graph
from funnystrom._matrices.dask_tasks import Parts
from funnystrom._matrices.scanning import Scan, Weights
from funnystrom._matrices.table import Stored
from funnystrom._support import calls, checks, costs
from funnystrom._support.randomness import Basis, Gaussian, SparseSigns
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


class Chunked(Stored):
    """A Dask array with dense or sparse chunks. Each method is one pass, on the workers."""

    def __init__(self, array: Any, name: str) -> None:
        super().__init__(array.shape, checks.working_dtype(name, array.dtype))
        self.array = array
        self.rows, self.columns = (_spans(sizes) for sizes in array.chunks)
        self._scan: Scan | None = None
        self._diagonal: Array | None = None
        self._squares: Array | None = None

    def transpose(self) -> "Chunked":
        return Chunked(self.array.T, "A")

    def _in_float64(self) -> "Chunked":
        return Chunked(self.array.astype(np.float64), "A")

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

    def product(self, x: Array | Gaussian, out: Array) -> None:
        """The first product with a square array also scans it, to spare the chunks a pass."""
        graph = Graph(self.array)
        products = list(self._products(graph, x).values())
        if self._scan is None and self.n == self.shape[1]:
            _place(self._compute_with_scan(graph, products), self.rows, out)
        else:
            _place(graph.compute(products), self.rows, out)

    def rows_product(self, x: Array | Gaussian, start: int, out: Array) -> Array:
        """out ← A·x. Returns the diagonal of a matrix whose rows from `start` on these are."""
        graph = Graph(self.array)
        found = graph.compute(list(self._products(graph, x, start).values()))
        _place(found, self.rows, out)
        return _joined(found, 1)

    def sketch(self, omega: Basis | SparseSigns) -> Array:
        if not (isinstance(omega, Basis) and omega.source):
            return super().sketch(omega)
        out = np.empty((self.n, omega.source.k), self.dtype)
        with calls.counted(omega.source.k):
            self.product(omega.source, out)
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

    def scatter_within_chunks(self, x: Array, out: Array) -> Parts:
        """`gram_multiply`, with each row of chunks about its own mean.

        Returns the heights of those rows, the two parts of their means, and the diagonal.
        """
        graph, task = Graph(self.array), dask_tasks.column_means
        means = [graph.on_chunk(task, i, j) for i in self.rows for j in self.columns]
        graph.centred = True
        found = graph.compute(means + self._transposed(graph, self._products(graph, x), True))
        products, heights = found[len(means) :], [at.stop - at.start for at in self.rows.values()]
        _place(products, self.columns, out)
        by_rows = (_joined(found[: len(means)], part).reshape(len(heights), -1) for part in (0, 1))
        return np.array(heights), *by_rows, _joined(products, 1)

    def column_squares(self) -> Array:
        if self._squares is None:
            graph, task = Graph(self.array), dask_tasks.column_squares
            totals = [
                graph.total([graph.on_chunk(task, i, j) for i in self.rows]) for j in self.columns
            ]
            self._squares = _joined(graph.compute(totals), 0)
        return self._squares

    def cost(self, k: int) -> float:
        return math.prod(self.shape) * max(2 * k + 4, costs.MEMORY)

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

    def _compute_with_scan(self, graph: Graph, others: list[Hashable]) -> Sequence[Parts]:
        """Compute these results, and scan every chunk in the same pass."""
        weights = Weights.of(self.n, None)
        omega = graph.constant(weights.omega)
        scans = {
            (i, j): graph.on_chunk(dask_tasks.scan, i, j, omega, rows=rows, columns=columns)
            for i, rows in self.rows.items()
            for j, columns in self.columns.items()
        }

        def total(keys: list[tuple[int, int]], parts: slice, add: Any) -> Hashable:
            return graph.total(
                [graph.task(dask_tasks.pick, scans[k], parts=parts) for k in keys], add
            )

        by_rows = [
            total([(i, j) for j in self.columns], slice(2), dask_tasks.add_scans) for i in self.rows
        ]
        by_columns = [
            total([(i, j) for i in self.rows], slice(2, 3), dask_tasks.add) for j in self.columns
        ]
        results = graph.compute([*by_rows, *by_columns, *others])
        middle, end = len(by_rows), len(by_rows) + len(by_columns)
        self._diagonal = _joined(results[:middle], 1)
        self._scan = Scan.of(
            weights, _joined(results[:middle], 0).T, _joined(results[middle:end], 0)
        )
        return results[end:]

    def scan(self) -> Scan:
        if self._scan is None:
            self._compute_with_scan(Graph(self.array), [])
        assert self._scan is not None
        return self._scan

    def lines(self, i: int) -> tuple[Array, Array]:
        one, everything = np.array([i]), np.arange(self.n)
        row, column = self._block(one, everything)[0], self._block(everything, one)[:, 0]
        return row.astype(float), column.astype(float)

    @property
    def entries(self) -> Entries:
        """A few scattered columns take a whole pass, so no method reads them unless told to."""
        return Entries(self._block, self.cost(1) / self.n, concurrent=False)

    def advice(self) -> Advice:
        return Advice(not_symmetric=scanning.why_not_symmetric(True, True, True))

    def _entries(self, graph: Graph, i: int, rows: Array, columns: Array) -> Hashable:
        """Some rows of the i-th row of chunks, in any columns."""
        return graph.total([
            graph.on_chunk(
                dask_tasks.entries, i, j, rows=rows, columns=own, places=places, width=len(columns)
            )
            for j, places, own in _within(columns, self.columns)
        ])  # fmt: skip

    def _block(self, rows: slice | Array, columns: Array) -> Array:
        graph, wanted = Graph(self.array), np.arange(self.n)[rows]
        groups = list(_within(wanted, self.rows))
        found = graph.compute([self._entries(graph, i, own, columns) for i, _, own in groups])
        out = np.empty((len(wanted), len(columns)), self.dtype)
        for (_, places, _), parts in zip(groups, found, strict=True):
            out[places] = parts[0]
        return out

    def gram_block(self, rows: slice | Array, columns: Array) -> Array:
        """(AᵀA)[rows][:, columns]."""
        graph, wanted = Graph(self.array), np.arange(self.shape[1])[rows]

        def product(i: int) -> Hashable:
            own = np.arange(self.rows[i].stop - self.rows[i].start)
            sides = (self._entries(graph, i, own, side) for side in (wanted, columns))
            return graph.task(dask_tasks.inner, *sides)

        return graph.compute([graph.total([product(i) for i in self.rows])])[0][0]
