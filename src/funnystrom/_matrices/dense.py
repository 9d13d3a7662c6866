"""Arrays and memory maps, read in panels of rows, in order."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from funnystrom._matrices import scanning, slabs
from funnystrom._matrices.base import Advice, Entries
from funnystrom._matrices.scanning import Scan, Weights
from funnystrom._matrices.table import Stored, why_not_finite
from funnystrom._support import calls, checks, costs
from funnystrom._support.randomness import Basis, SparseSigns
from funnystrom_core import panels, pool, scan, sparse, tall
from funnystrom_core.arrays import Array, DType, as_block

_CONVERTED_ENTRIES = 1 << 22  # in one panel that has to be copied to be read
_MAPPED_ENTRIES = 1 << 25  # in any panel, since a file's pages are fetched before it is used
_MAPPED_BYTES = 1 << 20  # a smaller file is read again from the caches
_WIDE_COPY = 0.25  # of the memory; a larger array is widened a panel at a time, in every product


class Dense(Stored):
    """An array of any real type and layout."""

    def __init__(self, array: Array, name: str, dtype: DType | None = None) -> None:
        super().__init__(array.shape, dtype or checks.working_dtype(name, array.dtype))
        self.array = array
        self._diagonal: Array | None = None
        self._scan: Scan | None = None
        self._mapped = panels.may_be_a_file(array) and array.nbytes > _MAPPED_BYTES

    def transpose(self) -> "Dense":
        return Dense(self.array.T, "A", self.dtype)

    def _in_float64(self) -> "Dense":
        copied = not self._mapped and 2 * self.array.nbytes < _WIDE_COPY * checks.memory_size()
        return Dense(self.array.astype(float) if copied else self.array, "A", np.dtype(float))

    @property
    def by_rows(self) -> bool:
        """Whether rows, not columns, lie together in memory."""
        return abs(self.array.strides[0]) >= abs(self.array.strides[1])

    def _is_readable(self) -> bool:
        corner = self.array[:2]
        return as_block(corner, self.dtype) is corner

    def _sweep(self, task: Callable[[Array, slice], None], cost: float) -> None:
        """One pass over the rows. The first one over a file also scans it, to spare a reading."""
        m, n = self.shape
        most = max((_MAPPED_ENTRIES if self._is_readable() else _CONVERTED_ENTRIES) // n, 1)
        parts = pool.split(m, cost / m, most)
        if self._mapped and m == n and self._scan is None:
            self._scan = self._scanned(Weights.of(n, None), parts, task)
        else:
            calls.run_reporting(lambda rows: task(self._panel(rows), rows), parts)

    def slabs(self) -> Iterator[Array]:
        """The rows in order, as they are stored."""
        height = slabs.height(self.shape[1])
        return (self.array[start : start + height] for start in range(0, self.n, height))

    def _panel(self, rows: slice) -> Array:
        return as_block(self.array[rows], self.dtype)

    def _scanned(
        self, weights: Weights, parts: Sequence[slice], task: Callable[[Array, slice], None]
    ) -> Scan:
        """Scan the rows, note the diagonal, and do a task on each panel while it is at hand."""
        totals, diagonal, mirrored = np.empty((4, self.n)), np.empty(self.n), np.zeros(self.n)
        scale, omega = weights.column_scale, weights.omega

        def read(index: int) -> Array:
            rows, share = parts[index], np.zeros(self.n)
            panel = self._panel(rows)
            task(panel, rows)
            scan.dense(panel, rows.start, scale, omega, omega[rows], totals[:, rows], share)
            diagonal[rows] = panel[:, rows].diagonal()
            return share

        @np.errstate(all="ignore")
        def add(index: int, share: Array) -> None:
            np.add(mirrored, share, out=mirrored)

        calls.run_reporting(pool.in_turn(read, add), range(len(parts)))
        self._diagonal = diagonal
        return Scan.of(weights, totals, mirrored)

    def scan_block(self, offset: int, weights: Weights, row_omega: Array) -> tuple[Array, Array]:
        """The totals and the mirrored product, for row i's diagonal entry in column i + offset."""
        totals, mirrored = np.empty((4, self.n)), np.zeros(self.shape[1])
        vectors = weights.column_scale, weights.omega, row_omega
        scan.dense(self._panel(slice(None)), offset, *vectors, totals, mirrored)
        return totals, mirrored

    def scan(self) -> Scan:
        if self._scan is None:
            parts = pool.split(self.n, self.cost(1) / self.n, max(_CONVERTED_ENTRIES // self.n, 1))
            self._scan = self._scanned(Weights.of(self.n, self.diagonal), parts, lambda *_: None)
        return self._scan

    def lines(self, i: int) -> tuple[Array, Array]:
        return self.array[i].astype(float), self.array[:, i].astype(float)

    def product(self, x: Array, out: Array) -> None:
        if not self.by_rows and self.transpose()._is_readable():
            return self.transpose().multiply_transposed(x, out)
        cost = self.cost(x.shape[1])
        return self._sweep(lambda panel, rows: panels.product(panel, x, out[rows]), cost)

    def multiply_transposed(self, x: Array, out: Array) -> None:
        if not (self.by_rows and self._is_readable()):
            return self.transpose().product(x, out)
        out.fill(0)
        (m, n), k = self.shape, x.shape[1]
        if n * k <= _CONVERTED_ENTRIES // 4:
            out += tall.inner(self.array, x)
            return None
        for rows in pool.split(m, self.cost(k) / m / 16):
            slab, part = self.array[rows], x[rows]
            pool.run(
                lambda c: panels.product(slab[:, c], part, out[c], transpose=True, add=True),  # noqa: B023
                pool.split(n, 2 * part.size, max(_MAPPED_ENTRIES // len(slab), 1)),
            )
        return None

    def sketch(self, omega: Basis | SparseSigns) -> Array:
        if isinstance(omega, Basis):
            return self.multiply(omega.array)
        out = np.empty((self.n, omega.k), self.dtype)
        columns, values = omega.entries
        with calls.counted(omega.k):
            self._sweep(
                lambda panel, rows: sparse.sign_product(panel, columns, values, out[rows]),
                self._sign_cost(omega.k),
            )
        return out

    def cost(self, k: int) -> float:
        return self.array.size * max(2 * k + 4, costs.DENSE_READ)

    def _sign_cost(self, k: int) -> float:
        return self.array.size * costs.DENSE_SIGNS

    @property
    def entries(self) -> Entries:
        return Entries(self._block, costs.DENSE_GATHER, sign_cost=self._sign_cost)

    @property
    def diagonal(self) -> Array:
        if self._diagonal is None:
            self._diagonal = self.array.diagonal().astype(np.float64)
        return self._diagonal

    def diagonal_at(self, offset: int) -> Array:
        """The entries aᵢⱼ with j = i + offset."""
        return self.array.diagonal(offset)

    def _row_squares(self) -> Array:
        norms = np.empty((self.n, 2))
        self._sweep(lambda panel, rows: panels.row_norms(panel, norms[rows]), self.cost(1))
        return norms[:, 1]

    def column_squares(self) -> Array:
        if not self.by_rows:
            return self.transpose()._row_squares()
        m, n = self.shape
        return pool.total(
            lambda rows: np.einsum("ij,ij->j", *[self.array[rows]] * 2, dtype=np.float64),
            pool.split(m, n * pool.MEMORY_COST),
        )

    def _block(self, rows: slice | Array, columns: Array) -> Array:
        if isinstance(rows, slice):
            return self.array[columns, rows].T
        if self.array.flags.c_contiguous:  # in half the time
            return np.asarray(self.array.take(rows[:, None] * self.shape[1] + columns))
        return np.asarray(self.array[np.ix_(rows, columns)])

    def select(self, columns: slice | Array) -> Array:
        """Some whole columns."""
        return self.array[:, columns].astype(self.dtype, copy=False)

    def advice(self) -> Advice:
        below = any(row[:i].any() for i, row in enumerate(self.array))
        above = any(row[i + 1 :].any() for i, row in enumerate(self.array))
        return Advice(why_not_finite(self.array), scanning.why_not_symmetric(below, above, True))
