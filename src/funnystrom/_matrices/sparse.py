"""SciPy's sparse arrays and matrices."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from funnystrom._matrices import scanning
from funnystrom._matrices.base import Advice, Entries
from funnystrom._matrices.scanning import Scan, Weights
from funnystrom._matrices.structure import check_structure
from funnystrom._matrices.table import Stored, why_not_finite
from funnystrom._support import calls, checks, costs
from funnystrom._support.randomness import Basis, SparseSigns
from funnystrom_core import pool, scan, sparse, threads
from funnystrom_core.arrays import Array

_CACHE_BYTES = 1 << 25  # a larger product leaves the caches before it is read
_NEAR_BYTES = 1 << 22  # a smaller block is read from the caches, in any order
_NEAR_ROWS = 1000  # and so are rows this near to one that was just read
_SAMPLED_ROWS = 256  # show whether the order is scattered
_SHARED_COST = 1e7  # from which a transposed product gains by threads
_BETWEEN_INTERRUPTS = 4e9  # the most work in a transposed product between two looks for Ctrl-C


class Rows(NamedTuple):
    """What a first look at the rows tells."""

    absolute: Array
    """Each row's Σ|aᵢⱼ|."""
    squares: Array
    """Each row's Σaᵢⱼ²."""
    diagonal: Array
    longest: int
    entries: int
    """Without stored zeros and duplicates: costs steer an estimate, and storage must not."""
    canonical: bool
    """Whether each row is sorted, and has each entry in one part."""


class Sparse(Stored):
    """A matrix in CSR form. Entries may be unsorted, or stored in several parts."""

    def __init__(self, A: Any, name: str) -> None:
        super().__init__(A.shape, checks.working_dtype(name, A.dtype))
        check_structure(name, A)
        if A.format != "csr":
            # Duplicates are summed on the way, which a narrow integer type could not hold.
            A = (A if A.dtype == self.dtype else _with_dtype(A, self.dtype)).tocsr()
            check_structure(name, A)
        narrow = A.indptr.dtype == A.indices.dtype == np.int32
        index, count = np.int32 if narrow else np.int64, int(A.indptr[-1])
        self.indptr = np.require(A.indptr, index, ["C", "A"])
        # A matrix without entries gets one unused, so that the kernels have an address to take.
        self.indices = np.require(A.indices[:count] if count else [0], index, ["C", "A"])
        self.data = np.require(A.data[:count] if count else [0], self.dtype, ["C", "A"])

    def _rows(self, rows: slice) -> tuple[Array, Array, Array]:
        return self.indptr[rows.start : rows.stop + 1], self.indices, self.data

    @cached_property
    def canonical_arrays(self) -> tuple[Array, Array, Array]:
        """The pointers, indices and values, copied only if there are stored zeros or duplicates."""
        if self.rows.entries in (0, len(self.data)):
            return self.indptr, self.indices, self.data
        csr, index = self.csr.copy(), self.indices.dtype
        csr.eliminate_zeros()
        return np.asarray(csr.indptr, index), np.asarray(csr.indices, index), csr.data

    def _panels(self, k: int) -> Sequence[slice]:
        return pool.split(self.n, self._cost(len(self.data), k) / self.n)

    @cached_property
    def _jumps(self) -> bool:
        """Whether like places in neighbouring rows hold distant columns, unlike in a stencil."""
        rows = np.arange(0, self.n - 1, 1 + self.n // _SAMPLED_ROWS) + np.array([[0], [1]])
        shares = np.linspace(0, 1, rows.shape[1], endpoint=False)
        places = self.indptr[rows] + shares * (self.indptr[rows + 1] - self.indptr[rows])
        here, below = np.take(self.indices, places.astype(np.intp), mode="clip")
        return 4 * int(np.count_nonzero(np.abs(below - here) > _NEAR_ROWS)) > len(here)

    def _scatters(self, x: Array) -> bool:
        """Whether a product would wait for the rows of x, unless it prefetches them."""
        return x.nbytes > _NEAR_BYTES and self._jumps

    def product(self, x: Array, out: Array) -> None:
        k, cached, scattered = x.shape[1], out.nbytes < _CACHE_BYTES, self._scatters(x)

        def product(rows: slice) -> None:
            sparse.product(*self._rows(rows), x, out[rows], cached, scattered)

        calls.run_reporting(product, self._panels(k))

    def sketch(self, omega: Basis | SparseSigns) -> Array:
        if isinstance(omega, Basis):
            return self.multiply(omega.array)
        out = np.empty((self.n, omega.k), self.dtype)
        signs = omega.entries
        scattered = self._scatters(signs[1])
        with calls.counted(omega.k):
            calls.run_reporting(
                lambda rows: sparse.scatter_signs(*self._rows(rows), *signs, out[rows], scattered),
                pool.split(self.n, self._sign_cost(omega.k) / self.n),
            )
        return out

    def recur(self, a: Array, x: Array, b: Array, w: Array, y: Array) -> Array:
        """Set y = A·x·diag(a) + w·diag(b) in one sweep, and return diag(xᵀy). w may be y."""
        a, b = a.astype(self.dtype), b.astype(self.dtype)
        scattered = self._scatters(x)

        def step(rows: slice) -> Array:
            return sparse.combine(*self._rows(rows), a, x, b, w[rows], y[rows], x[rows], scattered)

        with calls.counted(x.shape[1]):
            return pool.total(step, self._panels(x.shape[1]))

    def clenshaw(self, a: float, b: float, x: Array, c: float, v: Array, y: Array) -> None:
        """Set y = a·A·x + b·x + c·v − y in one sweep."""
        scattered = self._scatters(x)

        def step(rows: slice) -> None:
            sparse.clenshaw(*self._rows(rows), a, x, b, x[rows], c, v[rows], y[rows], scattered)

        with calls.counted(x.shape[1]):
            pool.run(step, self._panels(x.shape[1]))

    def multiply_transposed(self, x: Array, out: Array) -> None:
        # Each thread scans every index and owns some rows of the result, so nothing is shared.
        out.fill(0)
        n, cost = self.shape[1], self.cost(x.shape[1])
        shares = pool.split(n, 0, -(-n // threads.count()) if cost > _SHARED_COST else None)
        scattered = self._scatters(out)

        def add(rows: slice, own: slice) -> None:
            sparse.transposed_product(*self._rows(rows), x[rows], own.start, out[own], scattered)

        for rows in pool.split(self.n, 0, max(int(self.n * _BETWEEN_INTERRUPTS / cost), 1)):
            pool.run(partial(add, rows), shares)

    def transpose(self) -> "Sparse":
        return Sparse(self._scipy.T, "X")

    def _in_float64(self) -> "Sparse":
        return Sparse(self.with_data(self.csr.data.astype(float)), "A")

    def with_data(self, data: Array) -> Any:
        """A SciPy array with the pattern of `csr` and other entries."""
        return scipy.sparse.csr_array((data, self.csr.indices, self.csr.indptr), self.shape)

    def _cost(self, entries: int, k: int) -> float:
        return entries * (costs.SPARSE_READ + costs.SPARSE_COLUMN * k) + self.n * k * costs.MEMORY

    def cost(self, k: int) -> float:
        return self._cost(self.rows.entries if self.n == self.shape[1] else len(self.data), k)

    def _sign_cost(self, k: int) -> float:
        scattering = self.rows.entries * costs.SPARSE_READ * SparseSigns.GROUPS
        return scattering + self.n * k * costs.MEMORY

    def _canonical(self, rows: slice) -> tuple[Array, Array, Array]:
        """A copy of some rows, sorted and with each entry in one part."""
        part = self._scipy[rows]
        part.sum_duplicates()
        return part.indptr, part.indices, part.data

    @cached_property
    def rows(self) -> Rows:
        out = np.empty((3, self.n))
        parts: list[tuple[int, int, bool]] = []

        def summarize(rows: slice) -> None:
            part = self._rows(rows)
            canonical = sparse.row_summary(*part, rows.start, out[:, rows])
            if not canonical:
                part = self._canonical(rows)
                sparse.row_summary(*part, rows.start, out[:, rows])
            starts, _, data = part
            entries = int(np.count_nonzero(data[starts[0] : starts[-1]] != 0))
            parts.append((int(np.diff(starts).max()), entries, canonical))

        pool.run(summarize, self._panels(1))
        lengths, counts, flags = zip(*parts, strict=True)
        return Rows(out[0], out[1], out[2], max(lengths), sum(counts), all(flags))

    @property
    def diagonal(self) -> Array:
        return self.rows.diagonal

    def diagonal_at(self, offset: int) -> Array:
        """The entries aᵢⱼ with j = i + offset."""
        return np.asarray(self._scipy.diagonal(offset))

    @cached_property
    def _scipy(self) -> Any:
        return scipy.sparse.csr_array((self.data, self.indices, self.indptr), self.shape)

    @cached_property
    def csr(self) -> Any:
        """This matrix for SciPy, sorted and with each entry in one part. It must not be changed."""
        if self.rows.canonical:
            return self._scipy
        copy = self._scipy.copy()
        copy.sum_duplicates()
        return copy

    @property
    def sparse(self) -> "Sparse":
        return self

    def scan_block(self, offset: int, weights: Weights, row_omega: Array) -> tuple[Array, Array]:
        """The totals and the mirrored product, for row i's diagonal entry in column i + offset."""
        totals, mirrored = np.zeros((4, self.n)), np.zeros(self.shape[1])
        if self.csr.nnz:
            arrays = self.csr.indptr, self.csr.indices, self.csr.data
            vectors = weights.column_scale, weights.omega, row_omega
            scan.sparse(*arrays, offset, *vectors, totals, mirrored)
        return totals, mirrored

    def scan(self) -> Scan:
        weights = Weights.of(self.n, self.diagonal)
        return Scan.of(weights, *self.scan_block(0, weights, weights.omega))

    def lines(self, i: int) -> tuple[Array, Array]:
        row, column = self.csr[[i]], self.csr[:, [i]]
        return row.toarray().ravel().astype(float), column.toarray().ravel().astype(float)

    def column_squares(self) -> Array:
        def squares(rows: slice) -> Array:
            _, indices, data = self._canonical(rows)
            return np.bincount(indices, np.square(data, dtype=np.float64), self.shape[1])

        return pool.total(squares, self._panels(1))

    @property
    def entries(self) -> Entries:
        return Entries(self._block, costs.SPARSE_GATHER, sign_cost=self._sign_cost)

    def _block(self, rows: slice | Array, columns: Array) -> Array:
        wanted = np.arange(*rows.indices(self.n)) if isinstance(rows, slice) else rows
        order, out = np.argsort(wanted), np.zeros((len(wanted), len(columns)), self.dtype)
        if out.size:
            sparse.gather(self.indptr, self.indices, self.data, columns, wanted[order], order, out)
        return out

    def support(self, columns: Array) -> Array:
        """The rows in which these columns may not be zero."""
        ends = zip(self.indptr[columns].tolist(), self.indptr[columns + 1].tolist(), strict=True)
        return np.unique(np.concatenate([self.indices[start:stop] for start, stop in ends]))

    def select(self, columns: slice | Array) -> Any:
        """Some whole columns."""
        return self._scipy[:, columns]

    def advice(self) -> Advice:
        rows, columns = self._scipy.nonzero()
        below, above = bool((columns < rows).any()), bool((columns > rows).any())
        return Advice(why_not_finite([self.data]), scanning.why_not_symmetric(below, above, False))


def _with_dtype(A: Any, dtype: Any) -> Any:
    """A with another type of entry. Its own `astype` may sum duplicates in the user's arrays."""
    if A.format == "coo":
        return scipy.sparse.coo_array((A.data.astype(dtype), (A.row, A.col)), A.shape)
    return A.copy().astype(dtype)
