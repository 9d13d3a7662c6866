"""Vecchia's sparse inverse factor G of a kernel matrix, in groups of rows."""

from collections.abc import Callable

import numpy as np

from funnystrom._factors import neighbourhoods
from funnystrom._matrices import Matrix, faults
from funnystrom._support import calls
from funnystrom_core import pool
from funnystrom_core.arrays import Array, converted
from funnystrom_core.groups import Groups

_PANEL_ENTRIES = 1 << 17  # in the matrices of a panel of groups, which then stay in cache
_SWEPT_GROUPS = 8192  # between two looks for Ctrl-C, in a sweep that takes the groups in order
_PANEL_COLUMNS = 8  # that one thread takes through such a sweep
_LEAST_JITTER = 1e-13  # of the diagonal; a group's rounding error is a few hundred ε
_JITTER_GROWTH = 100


class GroupedFactor:
    """Each row of G whitens one point of S = A + diag(shifts) − FFᵀ, given earlier neighbours.

    G·S·Gᵀ has a unit diagonal, unless a part of S is singular and had to be `jittered`.
    """

    def __init__(self, A: Matrix, shifts: Array, F: Array, neighbours: int) -> None:
        assert A.sites is not None
        assert A.entries is not None
        sites = A.sites
        starts, members, owned = neighbourhoods.pattern(sites, neighbours)
        sizes = np.diff(starts)
        places = np.append(0, np.cumsum(sizes * owned))
        self._groups = Groups(starts, members, owned, places, np.empty(places[-1]))
        self._count = len(owned)
        self._row_cost = places[-1] / self._count
        self.jittered = False

        def factor(groups: slice, diagonal: Array) -> bool:
            matrices = np.zeros(np.square(sizes[groups]).sum())
            sites.add_submatrices(1.0, starts[groups.start : groups.stop + 1], members, matrices)
            return self._groups.factor(groups, matrices, diagonal, F)

        def build(groups: slice) -> None:
            jitter = 0.0
            while not factor(groups, self._raised(A, shifts, jitter) if jitter else shifts):
                jitter = max(jitter * _JITTER_GROWTH, _LEAST_JITTER)
                self.jittered = True

        self._jittered: dict[float, Array] = {}
        panels = pool.split(self._count, 0, max(int(_PANEL_ENTRIES / np.mean(sizes**2)), 1))
        calls.run_reporting(build, panels, None if A.entries.concurrent else 1)
        self._jittered.clear()

        self.diagonal, self.row_sums, bounds, self.column_squares = self._groups.norms(A.n)
        self.norm = float(np.sqrt(bounds.max()))
        """A bound on ‖G‖."""

    def _raised(self, A: Matrix, shifts: Array, jitter: float) -> Array:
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


def _by_columns(sweep: Callable[[Array], Array], x: Array) -> Array:
    """Groups write to one another's rows in these sweeps, so the threads share out the columns."""
    out = np.empty(x.shape, x.dtype)

    @np.errstate(over="ignore")
    def task(start: int) -> None:
        columns = slice(start, start + _PANEL_COLUMNS)
        out[:, columns] = sweep(np.array(x[:, columns], np.float64, order="C"))

    pool.run(task, range(0, x.shape[1], _PANEL_COLUMNS), blas=False)
    return out
