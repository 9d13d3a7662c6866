"""Arrays that lie in a file and are read a slab of rows at a time: HDF5, Zarr and their like."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from funnystrom._matrices import scanning, slabs
from funnystrom._matrices.base import Advice, Entries
from funnystrom._matrices.dense import Dense
from funnystrom._matrices.scanning import Scan, Weights
from funnystrom._matrices.table import Stored, Table, why_not_finite
from funnystrom._support import calls, checks, costs
from funnystrom_core.arrays import Array, DType

_LARGEST_SLAB = 1 << 24  # entries; chunks that are taller than this are decoded more than once
_KEPT = 1 << 22  # entries; an array of two slabs or less is read once in a call, and kept


class Source(NamedTuple):
    """A table that is read in order."""

    shape: tuple[int, int]
    dtype: DType
    read: Callable[[int, int], Iterator[Any]]
    """Gives the rows from a start up to a stop, in slabs."""

    @classmethod
    def of(cls, array: Any) -> "Source":
        """For an array that takes slices. A slab holds whole chunks, where that is affordable."""
        m, n = map(int, array.shape)
        height, chunk = slabs.height(n), _chunk_height(array)
        if chunk * n <= _LARGEST_SLAB:
            height = max(height // chunk, 1) * chunk
        else:
            height = max(height, _LARGEST_SLAB // n)

        def read(start: int, stop: int) -> Iterator[Any]:
            for first in range(start - start % height, stop, height):
                yield array[max(first, start) : min(first + height, stop)]

        return cls((m, n), np.dtype(array.dtype), read)


def _chunk_height(array: Any) -> int:
    chunks = getattr(array, "chunks", None) or getattr(array, "encoding", {}).get("chunksizes")
    return int(np.max(chunks[0])) if chunks else 1


def lies_in_a_file(A: object) -> bool:
    """Whether A is like an array of h5py or Zarr, or one that xarray has yet to load."""
    is_array = all(hasattr(A, name) for name in ("shape", "dtype", "__getitem__"))
    is_chunked = hasattr(A, "chunks") or hasattr(A, "chunking")
    return is_array and is_chunked and not getattr(A, "_in_memory", False)


def _kept(source: Source) -> Source:
    @cache
    def parts() -> list[Array]:
        return [np.asanyarray(slab) for slab in source.read(0, source.shape[0])]

    def read(start: int, stop: int) -> Iterator[Array]:
        for slab in parts():
            if start < len(slab) and stop > 0:
                yield slab[max(start, 0) : stop]
            start, stop = start - len(slab), stop - len(slab)

    return source._replace(read=read)


class Slabbed(Stored):
    """Each method is at most one pass over the source, and holds one slab at a time."""

    def __init__(self, source: Source, name: str, dtype: DType | None = None) -> None:
        super().__init__(source.shape, dtype or checks.working_dtype(name, source.dtype))
        self.source = _kept(source) if math.prod(source.shape) <= _KEPT else source
        self._name = name
        self._scan: Scan | None = None
        self._diagonal = np.empty(0)
        self._squares: Array | None = None

    def _as_matrix(self) -> "Slabbed":
        """The command makes these itself, and passes them as a user would an array."""
        return self

    def _parts(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[slice, Array]]:
        for slab in self.source.read(start, self.n if stop is None else stop):
            array = np.require(checks.real_array(self._name, slab), self.dtype, ["C", "A"])
            yield slice(start, start + len(array)), array
            start += len(array)
            calls.current().report(start / self.n)

    def slabs(self) -> Iterator[Array]:
        return (slab for _, slab in self._parts())

    def toarray(self) -> Array:
        out = np.empty(self.shape, self.dtype)
        for rows, slab in self._parts():
            out[rows] = slab
        return out

    def transpose(self) -> Table:
        return _Transposed(self)

    def _in_float64(self) -> "Slabbed":
        return Slabbed(self.source, self._name, np.dtype(np.float64))

    def product(self, x: Array, out: Array) -> None:
        """The first product with a square array also scans it, to spare a reading."""
        unscanned = self._scan is None and self.n == self.shape[1]
        for rows, slab in self._scanned_parts() if unscanned else self._parts():
            out[rows] = Dense(slab, self._name).times(x)

    def rows_product(self, x: Array, start: int, out: Array) -> Array:
        """out ← A·x. Returns the diagonal of a matrix whose rows from `start` on these are."""
        diagonal = np.empty(self.n)
        for rows, slab in self._parts():
            out[rows], diagonal[rows] = slabs.rows_product(slab, x, start + rows.start)
        return diagonal

    def multiply_transposed(self, x: Array, out: Array) -> None:
        total, part = np.zeros(out.shape), np.empty(out.shape, self.dtype)
        for rows, slab in self._parts():
            Dense(slab, self._name).multiply_transposed(np.ascontiguousarray(x[rows]), part)
            total += part
        out[:] = total

    def gram_multiply(self, x: Array, out: Array) -> None:
        self._squares = slabs.total_gram_product(self.slabs(), x, out)

    def column_squares(self) -> Array:
        if self._squares is None:
            parts = (Dense(slab, self._name).column_squares() for slab in self.slabs())
            self._squares = sum(parts, np.zeros(self.shape[1]))
        return self._squares

    def gram_block(self, rows: slice | Array, columns: Array) -> Array:
        """(AᵀA)[rows][:, columns]."""
        with np.errstate(all="ignore"):
            parts = (slab[:, rows].T @ slab[:, columns] for slab in self.slabs())
            return np.asarray(sum(part.astype(np.float64) for part in parts))

    def cost(self, k: int) -> float:
        return self.n * self.shape[1] * (2 * k + costs.FILE_READ)

    def _scanned_parts(self) -> Iterator[tuple[slice, Array]]:
        weights = Weights.of(self.n, None)
        totals, diagonal, mirrored = np.empty((4, self.n)), np.empty(self.n), np.zeros(self.n)
        for rows, slab in self._parts():
            block = Dense(slab, self._name)
            totals[:, rows], share = block.scan_block(rows.start, weights, weights.omega[rows])
            diagonal[rows] = slab.diagonal(rows.start)
            with np.errstate(all="ignore"):
                mirrored += share
            yield rows, slab
        self._diagonal = diagonal
        self._scan = Scan.of(weights, totals, mirrored)

    def scan(self) -> Scan:
        if self._scan is None:
            for _ in self._scanned_parts():
                pass
        assert self._scan is not None
        return self._scan

    @property
    def diagonal(self) -> Array:
        self.scan()
        return self._diagonal

    def lines(self, i: int) -> tuple[Array, Array]:
        column = np.concatenate([slab[:, i].astype(float) for slab in self.slabs()])
        return self._block(slice(None), np.array([i]))[:, 0].astype(float), column

    @property
    def entries(self) -> Entries:
        """A few scattered columns take a whole pass, so no method reads them unless told to."""
        return Entries(self._block, self.cost(1) / self.n, concurrent=False, whole=self.cost(1))

    def _block(self, rows: slice | Array, columns: Array) -> Array:
        """By symmetry, from the rows that have the numbers of these columns."""
        out = np.empty((len(columns), len(np.arange(self.n)[rows])), self.dtype)
        for span, slab in self._parts(int(columns.min()), int(columns.max()) + 1):
            within = (span.start <= columns) & (columns < span.stop)
            out[within] = slab[columns[within] - span.start][:, rows]
        return out.T

    def advice(self) -> Advice:
        return Advice(why_not_finite(self.slabs()), scanning.why_not_symmetric(True, True, True))


class _Transposed(Table):
    """A source is read by rows only, so a product with the Gram matrix of this takes two passes."""

    def __init__(self, X: Slabbed) -> None:
        super().__init__((X.shape[1], X.n), X.dtype)
        self.X = X

    def product(self, x: Array, out: Array) -> None:
        self.X.multiply_transposed(x, out)

    def transpose(self) -> Slabbed:
        return self.X

    def cost(self, k: int) -> float:
        return self.X.cost(k)

    def advice(self) -> Advice:
        return self.X.advice()
