"""Vecchia's sparse inverse factor G of a kernel matrix, in groups of rows."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from funnystrom._factors.neighbourhoods import Pattern
from funnystrom._matrices import Matrix, faults
from funnystrom._matrices.derivatives import Derivatives
from funnystrom._support import calls
from funnystrom_core import pool
from funnystrom_core.arrays import Array, converted
from funnystrom_core.groups import Groups

_PANEL_ENTRIES = 1 << 17  # in the matrices of a panel of groups, which then stay in cache
_SWEPT_GROUPS = 8192  # of a sweep in order, after which its thread is back in Python for Ctrl-C
_PANEL_COLUMNS = 8  # that one thread takes through such a sweep
_LEAST_JITTER = 1e-13  # of the diagonal; a group's rounding error is a few hundred ε
_JITTER_GROWTH = 100


class Norms(NamedTuple):
    diagonal: Array
    row_sums: Array
    """Those of |G|."""
    squared_bounds: Array
    """Those of |G|ᵀ|G|, of which the largest is above ‖G‖²."""
    column_squares: Array


class GroupedFactor:
    """Each row of G whitens one point of S = A + diag(shifts) − FFᵀ, given earlier neighbours.

    G·S·Gᵀ has a unit diagonal, unless a part of S is singular and had to be `jittered`.
    """

    def __init__(self, A: Matrix, shifts: Array, F: Array, pattern: Pattern) -> None:
        assert A.entries is not None
        self._A = A
        self._shifts = shifts
        self._starts, self._members, owned = pattern
        self._sizes = np.diff(self._starts)
        places = np.append(0, np.cumsum(self._sizes * owned))
        self._groups = Groups(*pattern, places, np.empty(places[-1]))
        self._count = len(owned)
        self._row_cost = places[-1] / self._count
        self._panels = pool.split(
            self._count, 0, max(int(_PANEL_ENTRIES / np.mean(self._sizes**2)), 1)
        )
        self._jittered: dict[float, Array] = {}
        self._build(F, A.entries.concurrent)

    def _build(self, F: Array, concurrent: bool) -> None:
        calls.run_reporting(partial(self._factor, F), self._panels, None if concurrent else 1)

    def _factor(self, F: Array, groups: slice) -> Array:
        """Set the rows of some groups, and return the Cholesky factors of their matrices."""
        assert self._A.sites is not None
        jitter = 0.0
        while True:
            matrices = np.zeros(np.square(self._sizes[groups]).sum())
            self._A.sites.add_submatrices(1.0, *self._sets(groups), matrices)
            if self._groups.factor(groups, matrices, self._raised(jitter), F):
                return matrices
            jitter = max(jitter * _JITTER_GROWTH, _LEAST_JITTER)

    def _sets(self, groups: slice) -> tuple[Array, Array]:
        return self._starts[groups.start : groups.stop + 1], self._members

    @property
    def jittered(self) -> bool:
        return bool(self._jittered)

    @cached_property
    def norms(self) -> Norms:
        return Norms(*self._groups.norms(self._A.n))

    def square_sums(self, derivatives: Derivatives) -> Array:
        """tr G·S′·Gᵀ for each parameter."""

        def task(groups: slice) -> Array:
            weights = np.empty(np.square(self._sizes[groups]).sum())
            self._groups.gram(groups, weights, 1.0)
            return derivatives.of_sets(*self._sets(groups), weights)

        return derivatives.total(task, self._panels)

    def _raised(self, jitter: float) -> Array:
        """The shifts, with this share of the diagonal added."""
        A, shifts = self._A, self._shifts
        if not jitter:
            return shifts
        if jitter > faults.tolerated(A):
            faults.refuse_indefinite("its Cholesky factorisation meets a negative pivot")
        if jitter not in self._jittered:
            assert A.diagonal is not None
            diagonal = A.diagonal + shifts
            self._jittered[jitter] = shifts + jitter * np.maximum(diagonal, diagonal.mean() or 1.0)
        return self._jittered[jitter]

    def times(self, x: Array) -> Array:
        """Return G·x."""
        block, out = np.ascontiguousarray(x, np.float64), np.empty(x.shape)
        if out.size:
            panels = pool.split(self._count, self._row_cost * (pool.MEMORY_COST + 4 * x.shape[1]))
            pool.run(lambda groups: self._groups.multiply(groups, block, out), panels, blas=False)
        return converted(out, x.dtype)

    def transposed_times(self, x: Array) -> Array:
        """Return Gᵀ·x."""

        def sweep(panel: Array) -> Array:
            out = np.zeros_like(panel)
            for groups in pool.split(self._count, 0, _SWEPT_GROUPS):
                self._groups.add_transposed(groups, panel, out)
            return out

        return _by_columns(sweep, x)

    def solve(self, x: Array) -> Array:
        """Return G⁻¹·x."""

        def sweep(panel: Array) -> Array:
            for groups in pool.split(self._count, 0, _SWEPT_GROUPS):
                self._groups.substitute(groups, panel)
            return panel

        return _by_columns(sweep, x)


class VecchiaLikelihood(GroupedFactor):
    """log N(y; 0, (GᵀG)⁻¹), summed over the columns of Y, and its exact derivatives.

    For a fixed pattern, that is a smooth function of the parameters of S.
    """

    def __init__(
        self, A: Matrix, shifts: Array, pattern: Pattern, Y: Array, derivatives: Derivatives
    ) -> None:
        self._Y = Y
        self._derivatives = derivatives
        super().__init__(A, shifts, np.zeros((A.n, 0)), pattern)

    def _build(self, F: Array, concurrent: bool) -> None:
        def task(groups: slice) -> Array:
            matrices = self._factor(F, groups)
            value = self._groups.likelihood(groups, matrices, self._Y)
            return np.append(value, self._derivatives.of_sets(*self._sets(groups), matrices))

        threaded = concurrent and self._derivatives.concurrent
        sums = pool.total(task, self._panels) if threaded else np.sum([*map(task, self._panels)], 0)
        self.value = float(sums[0]) - self._Y.size * math.log(2 * math.pi) / 2
        self.gradient: Array = sums[1:]


def _by_columns(sweep: Callable[[Array], Array], x: Array) -> Array:
    """Groups write to one another's rows in these sweeps, so the threads share out the columns."""
    out = np.empty(x.shape, x.dtype)

    @np.errstate(over="ignore")
    def task(start: int) -> None:
        columns = slice(start, start + _PANEL_COLUMNS)
        out[:, columns] = sweep(np.array(x[:, columns], np.float64, order="C"))

    pool.run(task, range(0, x.shape[1], _PANEL_COLUMNS), blas=False)
    return out
