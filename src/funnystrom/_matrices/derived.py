"""Matrices made from one other: A + diag(shift), and diag(s)·A·diag(s). Sparse ones stay sparse."""

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from funnystrom._matrices.base import Advice, Entries, Matrix, Perturbation
from funnystrom._matrices.sparse import Sparse
from funnystrom._matrices.survey import Survey, Witness
from funnystrom._support import costs
from funnystrom_core import tall
from funnystrom_core.arrays import Array, converted

Shift: TypeAlias = float | Array
"""A multiple of the identity, or the entries of a diagonal matrix. None of them is negative."""


class Derived(Matrix):
    """A matrix made from A. A product with it takes one with A, and its faults are A's."""

    def __init__(self, A: Matrix) -> None:
        super().__init__(A.n, A.dtype)
        self.A = A
        self.trusted = A.trusted
        self.opaque = A.opaque

    @property
    def eps(self) -> float:
        return self.A.eps

    @property
    def data_eps(self) -> float:
        return self.A.data_eps

    @property
    def perturbation(self) -> Perturbation:
        return self.A.perturbation

    def advice(self) -> Advice:
        return self.A.advice()


class Shifted(Derived):
    """A + diag(shift)."""

    def __init__(self, A: Matrix, shift: Shift) -> None:
        super().__init__(A)
        self.shift = shift
        self._shifts = np.broadcast_to(shift, A.n)

    def product(self, x: Array, out: Array) -> None:
        self.A.product(x, out)
        add_shift(self.shift, x, out)

    def cost(self, k: int) -> float:
        return self.A.cost(k) + self.n * k * costs.MEMORY

    @cached_property
    def diagonal(self) -> Array | None:
        return None if self.A.diagonal is None else self.A.diagonal + self.shift

    @cached_property
    def trace(self) -> float | None:
        return None if self.A.trace is None else self.A.trace + float(self._shifts.sum())

    @property
    def entries(self) -> Entries | None:
        if (inner := self.A.entries) is None:
            return None

        def block(rows: slice | Array, columns: Array) -> Array:
            out = np.array(inner.block(rows, columns), np.float64)
            i, j = on_diagonal(rows, columns, self.n)
            out[i, j] += self._shifts[columns[j]]
            return out

        return inner._replace(block=block, sign_cost=None)

    @cached_property
    def survey(self) -> Survey:
        inner = self.A.survey
        floor = inner.floor + float(self._shifts.min())
        if inner.radii is None or self.diagonal is None or self.A.diagonal is None:
            ceiling = inner.ceiling + float(self._shifts.max())
            return Survey(floor, ceiling, symmetric=inner.symmetric)
        with np.errstate(all="ignore"):
            outside = (inner.squares or np.nan) - float(self.A.diagonal @ self.A.diagonal)
        discs = Survey.of_discs(self.diagonal, inner.radii, outside)
        return discs._replace(floor=max(discs.floor, floor), symmetric=inner.symmetric)

    def widened(self) -> "Shifted | None":
        wide = self.A.widened()
        return Shifted(wide, self.shift) if wide else None

    def compressed(self, tolerance: float) -> "Shifted | None":
        other = self.A.compressed(tolerance)
        return Shifted(other, self.shift) if other else None


class Congruence(Derived):
    """diag(s)·A·diag(s), for a positive s."""

    def __init__(self, A: Matrix, s: Array) -> None:
        super().__init__(A)
        self.s = s

    def product(self, x: Array, out: Array) -> None:
        self.A.product(tall.scale_rows(self.s, x), out)
        tall.scale_rows(self.s, out, out)

    def cost(self, k: int) -> float:
        return self.A.cost(k) + 2 * self.n * k * costs.MEMORY

    @cached_property
    def diagonal(self) -> Array | None:
        return None if self.A.diagonal is None else self.A.diagonal * self.s * self.s

    @property
    def entries(self) -> Entries | None:
        if (inner := self.A.entries) is None:
            return None

        def block(rows: slice | Array, columns: Array) -> Array:
            out = inner.block(rows, columns) * self.s[rows, None]
            out *= self.s[columns]
            return out

        return inner._replace(block=block, sign_cost=None)

    @cached_property
    def survey(self) -> Survey:
        return _congruent_survey(self.A, self.s)

    @property
    def perturbation(self) -> Perturbation:
        return self.A.perturbation.scaled(float(self.s.max()) ** 2)


def _congruent_survey(A: Matrix, s: Array) -> Survey:
    """diag(s)·A·diag(s) is similar to diag(s²)·A, whose discs are those of A, scaled."""
    inner, squares = A.survey, s * s
    floor = inner.floor * float(squares.min())
    ceiling = inner.ceiling * float(squares.max())
    if inner.radii is not None and A.diagonal is not None:
        discs = Survey.of_discs(A.diagonal * squares, inner.radii * squares, np.nan)
        floor, ceiling = max(floor, discs.floor), min(ceiling, discs.ceiling)
    witness = inner.witness and Witness(inner.witness.vector / s, inner.witness.product * s)
    return Survey(floor, ceiling, witness=witness, symmetric=inner.symmetric)


class _SparseCopy(Sparse):
    """A sparse matrix computed from one that has been checked, and with what is known of it."""

    def __init__(self, csr: Any, source: Matrix, known: Survey) -> None:
        super().__init__(csr, "A")
        self._source = source
        self._known = known

    @property
    def data_eps(self) -> float:
        return self._source.data_eps

    @cached_property
    def survey(self) -> Survey:
        rows, known = self.rows, self._known
        with np.errstate(all="ignore"):
            outside = float(rows.squares.sum() - rows.diagonal @ rows.diagonal)
        own = Survey.of_discs(rows.diagonal, rows.absolute - np.abs(rows.diagonal), outside)
        floor, ceiling = max(own.floor, known.floor), min(own.ceiling, known.ceiling)
        return own._replace(floor=floor, ceiling=ceiling, witness=known.witness, symmetric=True)


def shifted(A: Matrix, shift: Shift) -> Matrix:
    """A + diag(shift)."""
    if not np.any(shift):
        return A
    if A.sparse is None:
        return Shifted(A, shift)
    diagonal = scipy.sparse.diags_array(np.broadcast_to(shift, A.n).astype(A.dtype), format="csr")
    known = Survey(A.survey.floor + float(np.min(shift)))
    return _SparseCopy(A.sparse.csr + diagonal, A, known)


def congruence(A: Matrix, s: Array) -> Matrix:
    """diag(s)·A·diag(s), for a positive s."""
    if A.sparse is None:
        return Congruence(A, s)
    csr = A.sparse.csr
    data = np.repeat(s, np.diff(csr.indptr)) * csr.data
    data *= s[csr.indices]
    return _SparseCopy(A.sparse.with_data(converted(data, A.dtype)), A, _congruent_survey(A, s))


def split_shift(A: Matrix) -> tuple[Matrix, Shift]:
    """A as another matrix plus a diagonal one, such as a kernel's noise, which may be zero."""
    return (A.A, A.shift) if isinstance(A, Shifted) else (A, 0.0)


def add_shift(shift: Shift, x: Array, out: Array) -> None:
    """Add diag(shift)·x to `out`."""
    if isinstance(shift, np.ndarray):
        tall.scale_rows(shift, x, out, add=True)
    elif shift:
        tall.add_scaled([x], np.full((1, x.shape[1]), shift), out)


def on_diagonal(rows: slice | Array, columns: Array, n: int) -> tuple[Array, Array]:
    """The places in A[rows][:, columns] that hold entries of the diagonal of A."""
    if not isinstance(rows, slice):
        i, j = np.nonzero(rows[:, None] == columns)
        return i, j
    start, stop, _ = rows.indices(n)
    j = np.flatnonzero((start <= columns) & (columns < stop))
    return columns[j] - start, j
