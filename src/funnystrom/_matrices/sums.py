"""Sums of positive multiples of matrices, which can do whatever all of their terms can."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from funnystrom._matrices.base import Advice, Entries, Matrix, Perturbation, Sites
from funnystrom._matrices.derived import Shift, Shifted, split_shift
from funnystrom._matrices.forming import add_submatrices
from funnystrom._matrices.survey import Survey
from funnystrom._support import costs
from funnystrom_core import tall
from funnystrom_core.arrays import Array, converted


class Term(NamedTuple):
    weight: float
    matrix: Matrix


def combine(terms: Sequence[Term]) -> Matrix:
    """Σ weight·matrix. Diagonal parts are gathered in one shift, where the estimators find them."""
    others: list[Term] = []
    shift: Shift = 0.0
    for weight, matrix in terms:
        matrix, own_shift = split_shift(matrix)
        shift = shift + weight * own_shift
        if others and (diagonal := _as_shift(matrix)) is not None:
            shift = shift + weight * diagonal
        else:
            others.append(Term(weight, matrix))
    if len(others) > 1 and (diagonal := _as_shift(others[0].matrix)) is not None:
        shift = shift + others.pop(0).weight * diagonal
    total = others[0].matrix if len(others) == 1 and others[0].weight == 1 else Sum(others)
    return Shifted(total, shift) if np.any(shift) else total


def _as_shift(A: Matrix) -> Array | None:
    """The diagonal of a sparse matrix that has nothing else."""
    if A.sparse is None:
        return None
    rows = A.sparse.rows
    plain = rows.entries == np.count_nonzero(rows.diagonal > 0) and np.isfinite(rows.diagonal).all()
    return rows.diagonal if plain else None


class Sum(Matrix):
    """Σ weight·matrix. A term in a narrower type than the others is widened if it can be."""

    def __init__(self, terms: Sequence[Term]) -> None:
        super().__init__(terms[0].matrix.n, np.result_type(*(A.dtype for _, A in terms)))
        self.terms = [
            Term(weight, A if A.dtype == self.dtype else A.widened() or A) for weight, A in terms
        ]
        self.trusted = all(A.trusted for _, A in terms)
        self.opaque = any(A.opaque for _, A in terms)

    @property
    def eps(self) -> float:
        return max(A.eps for _, A in self.terms)

    @property
    def data_eps(self) -> float:
        return max(A.data_eps for _, A in self.terms)

    def product(self, x: Array, out: Array) -> None:
        out.fill(0)
        for weight, A in self.terms:
            part = np.empty(x.shape, A.dtype)
            A.product(converted(x, A.dtype), part)
            tall.add_scaled([converted(part, self.dtype)], np.full((1, x.shape[1]), weight), out)

    def cost(self, k: int) -> float:
        return sum(A.cost(k) + self.n * k * costs.MEMORY for _, A in self.terms)

    @cached_property
    def diagonal(self) -> Array | None:
        parts = [weight * A.diagonal for weight, A in self.terms if A.diagonal is not None]
        return np.sum(parts, axis=0) if len(parts) == len(self.terms) else None

    @cached_property
    def trace(self) -> float | None:
        parts = [weight * A.trace for weight, A in self.terms if A.trace is not None]
        return sum(parts) if len(parts) == len(self.terms) else None

    @cached_property
    def entries(self) -> Entries | None:
        parts = [(weight, A.entries) for weight, A in self.terms if A.entries is not None]
        if len(parts) < len(self.terms):
            return None

        def block(rows: slice | Array, columns: Array) -> Array:
            first, *others = (weight * part.block(rows, columns) for weight, part in parts)
            return sum(others, first)

        return Entries(
            block,
            sum(part.cost for _, part in parts),
            any(part.computed for _, part in parts),
            all(part.concurrent for _, part in parts),
        )

    @cached_property
    def survey(self) -> Survey:
        """A black box among the terms may be indefinite, and then the others give no floor."""
        surveys = [(weight, A.survey) for weight, A in self.terms]
        checked = all(A.trusted or A.survey.symmetric for _, A in self.terms)
        floor = sum(weight * survey.floor for weight, survey in surveys) if checked else 0.0
        ceiling = sum(weight * survey.ceiling for weight, survey in surveys)
        return Survey(floor, ceiling, symmetric=checked)

    def widened(self) -> "Sum | None":
        wide = [Term(weight, matrix) for weight, A in self.terms if (matrix := A.widened())]
        return Sum(wide) if len(wide) == len(self.terms) else None

    @cached_property
    def sites(self) -> Sites | None:
        """Points are near only if they are near for every kernel in the sum."""
        parts = [A.sites for _, A in self.terms if A.sites is not None]
        if not parts or self.entries is None:
            return None

        def add(factor: float, starts: Array, members: Array, out: Array) -> None:
            for weight, A in self.terms:
                adder = A.sites.add_submatrices if A.sites else partial(add_submatrices, A)
                adder(factor * weight, starts, members, out)

        if all(np.array_equal(part.X, parts[0].X) for part in parts[1:]):
            return Sites(parts[0].X, np.max([part.scales for part in parts], axis=0), add)
        return Sites(np.hstack([p.X for p in parts]), np.hstack([p.scales for p in parts]), add)

    def compressed(self, tolerance: float) -> "Sum | None":
        others = [A.compressed(tolerance / weight) for weight, A in self.terms]
        pairs = zip(self.terms, others, strict=True)
        return Sum([Term(w, other or A) for (w, A), other in pairs]) if any(others) else None

    @property
    def perturbation(self) -> Perturbation:
        parts = [A.perturbation.scaled(weight) for weight, A in self.terms]
        return Perturbation(sum(p.norm for p in parts), sum(p.frobenius for p in parts))

    def advice(self) -> Advice:
        return next((A for _, A in self.terms if not A.trusted), self.terms[0].matrix).advice()
