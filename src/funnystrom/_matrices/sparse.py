"""SciPy's sparse arrays and matrices."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from funnystrom._matrices.base import Band, Matrix, Survey, why_not_finite
from funnystrom._support import checks
from funnystrom._support.randomness import SparseSigns
from funnystrom_core import pool, sparse, threads
from funnystrom_core.arrays import Array, converted

_CACHE_BYTES = 1 << 25  # a larger product leaves the caches before it is read
_NEAR_BYTES = 1 << 22  # a smaller block is read from the caches, in any order
_NEAR_ROWS = 1000  # and so are rows this near to one that was just read


def _check_indices(name: str, indices: Array, size: int) -> None:
    if indices.dtype.kind not in "iu":
        raise TypeError(f"the sparse indices of {name} must be integers, not {indices.dtype}")
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        bad = indices.min() if indices.min() < 0 else indices.max()
        raise ValueError(
            f"{name} is corrupt: it has the sparse index {bad}, outside 0 to {size - 1}; "
            "build it again"
        )


def check_structure(name: str, A: Any) -> None:
    """Refuse indices that would lead our kernels, or SciPy's conversions, out of bounds."""
    rows, columns = A.shape[::-1] if A.format == "csc" else A.shape
    if A.format == "coo":
        _check_indices(name, A.row, rows)
        _check_indices(name, A.col, columns)
    elif A.format in ("csr", "csc", "bsr"):
        height, width = A.blocksize if A.format == "bsr" else (1, 1)
        starts = A.indptr
        if (
            starts.shape != (rows // height + 1,)
            or starts[0] != 0
            or starts[-1] > min(len(A.indices), len(A.data))
            or (starts[1:] < starts[:-1]).any()
        ):
            raise ValueError(
                f"{name} is corrupt: its indptr does not rise from 0 to the number of entries; "
                "build it again"
            )
        _check_indices(name, A.indices[: starts[-1]], columns // width)


class Sparse(Matrix):
    """A matrix in CSR form. Entries may be unsorted, or stored in several parts."""

    entry_cost = 32 * pool.MEMORY_COST
    scalable = True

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

    def _panels(self, k: int) -> Sequence[slice]:
        return pool.split(self.n, self._cost(len(self.data), k) / self.n)

    @cached_property
    def _jumps(self) -> bool:
        """Whether like places in neighbouring rows hold distant columns, unlike in a stencil."""
        rows = np.arange(0, self.n - 1, 1 + self.n // 256) + np.array([[0], [1]])
        shares = np.linspace(0, 1, rows.shape[1], endpoint=False)
        places = self.indptr[rows] + shares * (self.indptr[rows + 1] - self.indptr[rows])
        here, below = np.take(self.indices, places.astype(np.intp), mode="clip")
        return 4 * int(np.count_nonzero(np.abs(below - here) > _NEAR_ROWS)) > len(here)

    def _scatters(self, x: Array) -> bool:
        """Whether a product would wait for the rows of x, unless it prefetches them."""
        return x.nbytes > _NEAR_BYTES and self._jumps

    def _multiply(self, x: Array, out: Array) -> None:
        k, cached, scattered = x.shape[1], out.nbytes < _CACHE_BYTES, self._scatters(x)

        def product(rows: slice) -> None:
            sparse.product(*self._rows(rows), x, out[rows], cached, scattered)

        self._run(product, self._panels(k), k)

    def sign_sketch(self, omega: SparseSigns) -> Array:
        out, entries = np.empty((self.n, omega.k), self.dtype), omega.entries
        scattered = self._scatters(entries[1])
        self._run(
            lambda rows: sparse.scatter_signs(*self._rows(rows), *entries, out[rows], scattered),
            pool.split(self.n, self.sign_cost(omega.k) / self.n),
            omega.k,
        )
        self.count(omega.k)
        return out

    def recur(self, a: Array, x: Array, b: Array, w: Array, y: Array) -> Array:
        a, b, scattered = a.astype(self.dtype), b.astype(self.dtype), self._scatters(x)

        def step(rows: slice) -> Array:
            return sparse.combine(*self._rows(rows), a, x, b, w[rows], y[rows], x[rows], scattered)

        dots = pool.total(step, self._panels(x.shape[1]))
        self.count(x.shape[1])
        return dots

    def clenshaw(self, a: float, b: float, x: Array, c: float, v: Array, y: Array) -> None:
        scattered = self._scatters(x)

        def step(rows: slice) -> None:
            sparse.clenshaw(*self._rows(rows), a, x, b, x[rows], c, v[rows], y[rows], scattered)

        pool.run(step, self._panels(x.shape[1]))
        self.count(x.shape[1])

    def multiply_transposed(self, x: Array, out: Array) -> None:
        # Each thread scans every index and owns some rows of the result, so nothing is shared.
        out.fill(0)
        n, cost = self.shape[1], self.cost(x.shape[1])
        shares = pool.split(n, 0, -(-n // threads.count()) if cost > 1e7 else None)
        scattered = self._scatters(out)

        def add(rows: slice, own: slice) -> None:
            sparse.transposed_product(*self._rows(rows), x[rows], own.start, out[own], scattered)

        for rows in pool.split(self.n, 0, max(int(self.n * 4e9 / cost), 1)):
            pool.run(partial(add, rows), shares)

    def transpose(self) -> "Sparse":
        return Sparse(self._scipy.T, "X")

    def scaled(self, s: Array, shift: float) -> "Sparse":
        data = converted(
            np.repeat(s, np.diff(self.indptr)) * self.data * s[self.indices], self.dtype
        )
        M = scipy.sparse.csr_array((data, self.indices, self.indptr), self.shape)
        if shift:
            M = M + scipy.sparse.diags_array(shift * s * s, dtype=self.dtype)
        scaled = Sparse(M, "A")
        # It is similar to diag(s²)·(A + shift·I), whose discs may be the smaller ones.
        absolute, diagonal = (
            (each + shift) * s * s for each in (self.row_norms()[0], self.diagonal)
        )
        own, similar = scaled.survey, Survey.of_rows(absolute, np.zeros(1), diagonal)
        scaled.survey = own._replace(
            floor=max(own.floor, similar.floor), ceiling=min(own.ceiling, similar.ceiling)
        )
        return scaled

    def _cost(self, entries: int, k: int) -> float:
        return entries * (24 + 6 * k) + self.n * k * pool.MEMORY_COST

    def cost(self, k: int) -> float:
        return self._cost(self._entries, k)

    def sign_cost(self, k: int) -> float:
        return self._entries * 24 * SparseSigns.GROUPS + self.n * k * pool.MEMORY_COST

    @property
    def _entries(self) -> int:
        """Without stored zeros and duplicates: costs steer an estimate, and storage must not."""
        return self._summary[2] if self.n == self.shape[1] else len(self.data)

    def _canonical(self, rows: slice) -> tuple[Array, Array, Array]:
        """A copy of some rows, sorted and with each entry in one part."""
        part = self._scipy[rows]
        part.sum_duplicates()
        return part.indptr, part.indices, part.data

    @cached_property
    def _summary(self) -> tuple[Array, int, int]:
        """The rows' Σ|aᵢⱼ|, Σaᵢⱼ² and aᵢᵢ, the longest row's length, and the non-zero entries."""
        out, longest, counts = np.empty((3, self.n)), [0], [0]

        def summarize(rows: slice) -> None:
            part = self._rows(rows)
            if not sparse.row_summary(*part, rows.start, out[:, rows]):
                part = self._canonical(rows)
                sparse.row_summary(*part, rows.start, out[:, rows])
            starts, _, data = part
            longest.append(int(np.diff(starts).max()))
            counts.append(int(np.count_nonzero(data[starts[0] : starts[-1]] != 0)))

        pool.run(summarize, self._panels(1))
        return out, max(longest), sum(counts)

    @property
    def diagonal(self) -> Array:
        return np.asarray(self._summary[0][2])

    def diagonal_at(self, offset: int) -> Array:
        """The entries aᵢⱼ with j = i + offset."""
        return np.asarray(self._scipy.diagonal(offset))

    def row_norms(self) -> tuple[Array, Array]:
        """Each row's Σ|aᵢⱼ| and Σaᵢⱼ²."""
        return self._summary[0][0], self._summary[0][1]

    @cached_property
    def survey(self) -> Survey:
        return Survey.of_rows(*self.row_norms(), self.diagonal)

    @cached_property
    def _scipy(self) -> Any:
        return scipy.sparse.csr_array((self.data, self.indices, self.indptr), self.shape)

    def column_squares(self) -> Array:
        def squares(rows: slice) -> Array:
            _, indices, data = self._canonical(rows)
            return np.bincount(indices, np.square(data, dtype=np.float64), self.shape[1])

        return pool.total(squares, self._panels(1))

    def submatrix(self, rows: slice | Array, columns: Array) -> Array:
        wanted = np.arange(*rows.indices(self.n)) if isinstance(rows, slice) else rows
        order, out = np.argsort(wanted), np.zeros((len(wanted), len(columns)), self.dtype)
        if out.size:
            sparse.gather(self.indptr, self.indices, self.data, columns, wanted[order], order, out)
        return out

    def reach(self, k: int) -> int:
        return min(k * self._summary[1], self.n)

    def support(self, columns: Array) -> Array:
        ends = zip(self.indptr[columns].tolist(), self.indptr[columns + 1].tolist(), strict=True)
        return np.unique(np.concatenate([self.indices[start:stop] for start, stop in ends]))

    @property
    def ordering_cost(self) -> float:
        return 700 * (self._entries + self.n) if self.indptr[-1] else np.inf

    def band(self) -> Band:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        places = np.empty(self.n, np.intp)
        places[reverse_cuthill_mckee(self._scipy, symmetric_mode=True)] = np.arange(self.n)
        given = np.repeat(np.arange(self.n), np.diff(self.indptr)), self.indices
        orders = given, (places[given[0]], places[given[1]])
        widths = [int(np.abs(i - j).max()) for i, j in orders]
        width, (i, j) = min(widths), orders[int(np.argmin(widths))]

        def entries() -> Array:
            at, halves = np.minimum(i, j) * (width + 1) + np.abs(i - j), np.where(i == j, 1, 0.5)
            return np.bincount(at, halves * self.data, self.n * (width + 1)).reshape(self.n, -1)

        return Band(width, entries)

    @property
    def array_cost(self) -> float:
        return (self.n**2 + self._entries) * pool.MEMORY_COST

    def toarray(self) -> Array:
        self.count(self.n)
        return np.asarray(self._scipy.toarray(), np.float64)

    def select(self, columns: slice | Array) -> Any:
        """Some whole columns."""
        return self._scipy[:, columns]

    def why_not_finite(self) -> str:
        return why_not_finite([self.data])

    def why_not_symmetric(self) -> str:
        side = np.sign(self.indices - np.repeat(np.arange(self.n), np.diff(self.indptr)))
        if {-1, 1} <= set(np.unique(side[self.data != 0])):
            return super().why_not_symmetric()
        return (
            "only one triangle is filled; if that is the cause, use "
            "A + A.T - scipy.sparse.diags_array(A.diagonal())"
        )


def _with_dtype(A: Any, dtype: Any) -> Any:
    """A with another type of entry. Its own `astype` may sum duplicates in the user's arrays."""
    if A.format == "coo":
        return scipy.sparse.coo_array((A.data.astype(dtype), (A.row, A.col)), A.shape)
    return A.copy().astype(dtype)
