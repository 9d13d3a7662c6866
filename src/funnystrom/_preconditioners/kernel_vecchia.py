"""Vecchia's method for a kernel matrix, alone or on what a sketch leaves (Kaminetz and Webber)."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from funnystrom._factors import neighbourhoods
from funnystrom._factors.grouped import GroupedFactor
from funnystrom._krylov import floors
from funnystrom._krylov.rounding import Domain
from funnystrom._matrices.base import Entries
from funnystrom._matrices.derivatives import Derivatives, Forms
from funnystrom._preconditioners.base import Companions, Offer, Preconditioner
from funnystrom._preconditioners.deflation import Deflation
from funnystrom._preconditioners.system import System
from funnystrom._sketches import LowRankPart
from funnystrom._support import checks, costs
from funnystrom_core import tall
from funnystrom_core.arrays import Array, converted
from funnystrom_core.eigenpairs import Eigenpairs

_NEIGHBOURS = 96  # of a group, unless a plan says otherwise

_MEMORY_SHARE = 0.5  # for the factor, and the two copies of a sketch
_SEARCH_GROWTH = 1.45  # in the cost of finding a neighbour, with each further dimension


def group_cost(entries: Entries, size: int) -> float:
    """That of forming and factoring the matrix of so many points."""
    cost = size**2 * (entries.cost + costs.GROUP_ENTRY + costs.GROUP_FLOP * size / 3)
    return cost + (0.0 if entries.concurrent else costs.CALLBACK_OVERHEAD)


class KernelVecchia(Preconditioner):
    """P = G⁻¹G⁻ᵀ + FFᵀ, for a sketch FFᵀ of A and the sparse inverse factor G of S − FFᵀ.

    W = Rᵀ·G, with the R of the `Deflation` of H = G·F. Without a sketch, W = G.
    """

    name = "vecchia"

    @classmethod
    def offer(
        cls, system: System, rank: int, allowance: float, neighbours: int = _NEIGHBOURS
    ) -> Offer | None:
        n, sites, entries = system.n, system.A.sites, system.A.entries
        if sites is None or entries is None:
            return None
        own = neighbourhoods.group_size(neighbours)
        size = min(neighbours + 2 * own, n)
        if 8 * n * (size * (1 + 1 / own) + 3 * rank) > _MEMORY_SHARE * checks.memory_size():
            return None
        d = sites.X.shape[1]
        found = neighbourhoods.OWN_NEIGHBOURS + neighbours / own
        search = costs.NEIGHBOUR_SEARCH * found * _SEARCH_GROWTH ** min(d - 2, math.log2(n))
        group = group_cost(entries, size) + 2 * rank * size**2
        column = 2 * (2 * size + size / own * 2 * costs.MEMORY) + 4 * rank
        build = n * (search + group / own + rank * (column + rank)) + costs.SPARSE_FACTOR_OVERHEAD
        return Offer(build, n * column, 2 * n * (size + rank) * costs.MEMORY)

    def __init__(
        self, system: System, low_rank: LowRankPart | None = None, neighbours: int = _NEIGHBOURS
    ) -> None:
        super().__init__(system, low_rank)
        shifts = np.full(system.n, system.shifts)
        F = _factor_of(system, low_rank)
        A = system.precise.A
        assert A.sites is not None
        pattern = neighbourhoods.pattern(A.sites, neighbours)
        self._G = GroupedFactor(A, shifts, F, pattern)
        self._deflation = None
        self._measured_floor: float | None = None
        if F.size:
            H = converted(self._G.times(F), system.A.dtype)
            nothing = np.zeros(0)
            self._deflation = Deflation.of(
                Eigenpairs(nothing, nothing, H, nothing.copy, tall.gram(H)), 1
            )
            if self._deflation is None:  # the sketch leaves only rounding error
                self._G = GroupedFactor(A, shifts, F[:, :0], pattern)
        self.log_determinant = -2 * float(np.log(self._G.norms.diagonal).sum())
        self.log_determinant += self._deflation.log_determinant if self._deflation else 0.0

    def whiten(self, x: Array) -> Array:
        x = self._G.times(x)
        return self._deflation.whiten(x) if self._deflation else x

    def whiten_transposed(self, x: Array) -> Array:
        x = self._deflation.whiten_transposed(tall.copy(x)) if self._deflation else x
        return self._G.transposed_times(x)

    def solve(self, x: Array) -> Array:
        x = self._G.times(x)
        return self._G.transposed_times(self._deflation.solve(x) if self._deflation else x)

    def colour(self, x: Array) -> Array:
        return self._G.solve(self._deflation.colour(tall.copy(x)) if self._deflation else x)

    def inverse_diagonal(self) -> Array:
        if (deflation := self._deflation) is None:
            return self._G.norms.column_squares
        block = self._G.transposed_times(deflation.times(deflation.inverse.T))
        taken = tall.row_squares(block, np.ones(deflation.rank))
        return np.asarray(np.maximum(self._G.norms.column_squares - taken, 0))

    def inverse_sums(self, derivatives: Derivatives, tolerance: float) -> Forms:
        """P⁻¹ = GᵀG − ZZᵀ."""
        sums = self._G.square_sums(derivatives)
        if (deflation := self._deflation) is None:
            return Forms.exact(sums)
        Z = self._G.transposed_times(deflation.times(deflation.inverse.T))
        values, errors = derivatives.of_square(Z, tolerance)
        return Forms(sums[:, None] - values, errors)

    @property
    def norm(self) -> float:
        return math.sqrt(self._G.norms.squared_bounds.max())

    @cached_property
    def _floor(self) -> float:
        """S − FFᵀ ⪰ shift·I ⪰ shift·G⁻¹G⁻ᵀ/‖G⁻¹‖², and adding FFᵀ to both keeps that order."""
        return self.floor_from_draws(self._G.solve) * self.system.shift / (self.system.floor or 1.0)

    @property
    def domain(self) -> Domain:
        """The sums in a row of G·S·Gᵀ cancel, and their rounding does not.

        An error in S that is below half the shift at most halves any eigenvalue of M.
        """
        system, A = self.system, self.system.A
        gross = float(np.mean(self._G.norms.row_sums**2 * system.diagonal))
        harmless = 2 * (A.perturbation.norm + A.eps * (A.trace or 0.0)) < system.shift
        unit = float(self._G.norms.diagonal.min()) ** 2
        floor = max(self._floor, self._measured_floor or 0.0)
        return Domain(floor, gross, unit=unit, sure_floor=harmless * self._floor / 2)

    def raise_floor(self) -> None:
        """The error bound of a vector goes with f at the floor, which is near its pole."""
        if self._measured_floor is None:
            floor = floors.by_lanczos(self.whitened)
            self._measured_floor = floor - self.whitened.perturbation.norm

    def companions(self, power: int, signs: Callable[[int], Array]) -> Companions | None:
        """tr M = n − tr C·(G·S·Gᵀ − HHᵀ − I), for C = I − RRᵀ, the covariance of w = H·L⁻ᵀ·z."""
        if power != 1 or self._G.jittered:
            return None
        if (deflation := self._deflation) is None:
            return Companions(float(self.system.n))
        y = deflation.inverse.T @ signs(deflation.rank).astype(np.float64)
        inner = deflation.gram @ y  # Hᵀw
        offsets = self.system.n + ((inner + y) * inner).sum(axis=0)
        return Companions(offsets, self._G.transposed_times(deflation.times(y)))


def _factor_of(system: System, low_rank: LowRankPart | None) -> Array:
    """The F, in double precision, for which FFᵀ is the part of A that the sketch has found.

    Without a shift it is left out, since S − FFᵀ would be singular.
    """
    if low_rank is None or not system.shift:
        return np.zeros((system.n, 0))
    eigenpairs, scale = low_rank.eigenpairs, system.balanced.scale
    mix, gram = eigenpairs.root(1.0)
    F = eigenpairs.times(mix) if mix.ndim else mix * eigenpairs.block[:, : len(gram)]
    F = np.ascontiguousarray(F, np.float64)
    return F if scale is None else tall.scale_rows(1 / scale, F, F)
