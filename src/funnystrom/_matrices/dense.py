"""Arrays and memory maps, read in panels of rows, in order, and never copied whole."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from funnystrom._matrices.base import Matrix, Survey, why_not_finite
from funnystrom._support import checks
from funnystrom._support.randomness import SparseSigns
from funnystrom_core import panels, pool, sparse, tall
from funnystrom_core.arrays import Array, as_block

_CONVERTED_ENTRIES = 1 << 22  # in one panel that has to be copied to be read
_MAPPED_ENTRIES = 1 << 25  # in any panel, since a file's pages are fetched before it is used
_SIGN_COST = 56  # of one entry of A in a product with sparse signs


class Dense(Matrix):
    """An array of any real type and layout."""

    entry_cost = 3 * pool.MEMORY_COST

    def __init__(self, array: Array, name: str) -> None:
        super().__init__(array.shape, checks.working_dtype(name, array.dtype))
        self.array = array
        self._diagonal: Array | None = None

    def transpose(self) -> "Dense":
        return Dense(self.array.T, "A")

    @property
    def by_rows(self) -> bool:
        """Whether rows, not columns, lie together in memory."""
        return abs(self.array.strides[0]) >= abs(self.array.strides[1])

    def _is_readable(self) -> bool:
        corner = self.array[:2]
        return as_block(corner, self.dtype) is corner

    def _sweep(self, task: Callable[[Array, slice], None], cost: float, k: int = 0) -> None:
        """One pass over the rows. It notes the diagonal, to spare a file a second reading."""
        m, n = self.shape
        diagonal = np.empty(m) if m == n and self._diagonal is None else None

        def read(rows: slice) -> None:
            panel = as_block(self.array[rows], self.dtype)
            task(panel, rows)
            if diagonal is not None:
                diagonal[rows] = panel[:, rows].diagonal()

        most = max((_MAPPED_ENTRIES if self._is_readable() else _CONVERTED_ENTRIES) // n, 1)
        self._run(read, pool.split(m, cost / m, most), k)
        if diagonal is not None:
            self._diagonal = diagonal

    def _multiply(self, x: Array, out: Array) -> None:
        if not self.by_rows and self.transpose()._is_readable():
            return self.transpose().multiply_transposed(x, out)
        k = x.shape[1]
        return self._sweep(lambda panel, rows: panels.product(panel, x, out[rows]), self.cost(k), k)

    def multiply_transposed(self, x: Array, out: Array) -> None:
        if not (self.by_rows and self._is_readable()):
            return self.transpose()._multiply(x, out)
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

    def sign_sketch(self, omega: SparseSigns) -> Array:
        out, (columns, values) = np.empty((self.n, omega.k), self.dtype), omega.entries
        self._sweep(
            lambda panel, rows: sparse.sign_product(panel, columns, values, out[rows]),
            self.sign_cost(omega.k),
            omega.k,
        )
        self.count(omega.k)
        return out

    def cost(self, k: int) -> float:
        return self.array.size * max(2 * k + 4, pool.MEMORY_COST // 2)

    def sign_cost(self, k: int) -> float:
        return self.array.size * _SIGN_COST

    @property
    def diagonal(self) -> Array:
        if self._diagonal is None:
            self._diagonal = self.array.diagonal().astype(np.float64)
        return self._diagonal

    def diagonal_at(self, offset: int) -> Array:
        """The entries aᵢⱼ with j = i + offset."""
        return self.array.diagonal(offset)

    def row_norms(self) -> tuple[Array, Array]:
        """Each row's Σ|aᵢⱼ| and Σaᵢⱼ²."""
        norms = np.empty((self.n, 2))
        self._sweep(lambda panel, rows: panels.row_norms(panel, norms[rows]), self.cost(1))
        return norms[:, 0], norms[:, 1]

    @cached_property
    def survey(self) -> Survey:
        return Survey.of_rows(*self.row_norms(), self.diagonal)

    @cached_property
    def floor(self) -> float:
        """The first row mostly shows that there is none, which spares a pass over the others."""
        with np.errstate(all="ignore"):
            first = np.abs(self.array[0].astype(np.float64))
            return self.survey.floor if first[0] > first[1:].sum() else 0.0

    def column_squares(self) -> Array:
        if not self.by_rows:
            return self.transpose().row_norms()[1]
        m, n = self.shape
        return pool.total(
            lambda rows: np.einsum("ij,ij->j", *[self.array[rows]] * 2, dtype=np.float64),
            pool.split(m, n * pool.MEMORY_COST),
        )

    def submatrix(self, rows: slice | Array, columns: Array) -> Array:
        if isinstance(rows, slice):
            return self.array[columns, rows].T
        if self.array.flags.c_contiguous:  # in half the time
            return np.asarray(self.array.take(rows[:, None] * self.shape[1] + columns))
        return np.asarray(self.array[np.ix_(rows, columns)])

    def select(self, columns: slice | Array) -> Array:
        """Some whole columns."""
        return self.array[:, columns].astype(self.dtype, copy=False)

    def why_not_finite(self) -> str:
        return why_not_finite(self.array)

    def why_not_symmetric(self) -> str:
        rows = self.array
        if any(row[:i].any() for i, row in enumerate(rows)) and any(
            row[i + 1 :].any() for i, row in enumerate(rows)
        ):
            return super().why_not_symmetric()
        return (
            "only one triangle is filled; if that is the cause, use A + A.T - np.diag(np.diag(A))"
        )
