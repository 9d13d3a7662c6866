"""The factorised sparse approximate inverse: Vecchia's method on the graph of a sparse S."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from funnystrom import _factors
from funnystrom._krylov.rounding import Domain
from funnystrom._matrices import faults
from funnystrom._matrices.sparse import Sparse
from funnystrom._preconditioners.base import Companions, Offer, Preconditioner
from funnystrom._preconditioners.system import System
from funnystrom._sketches import LowRankPart
from funnystrom._support import costs
from funnystrom_core.arrays import Array, converted

_NEIGHBOURS = 30  # at most, in a row of G
_SHORT_ROW = 10  # entries; a stencil this small has too few neighbours, so those of S² are taken


class Vecchia(Preconditioner):
    """W = G, a sparse lower triangle. Each row whitens one unknown, given its earlier neighbours.

    M = G·S·Gᵀ then has a unit diagonal (Kolotilina and Yeremin).
    """

    name = "vecchia"

    @staticmethod
    def _row_length(system: System) -> float:
        assert system.A.sparse is not None
        return system.A.sparse.rows.entries / system.n

    @classmethod
    def offer(cls, system: System, rank: int, allowance: float) -> Offer | None:
        if system.A.sparse is None or system.evidently_singular:
            return None
        length = cls._row_length(system)
        earlier = length**2 / 4 if length <= _SHORT_ROW else length / 2
        entries = system.n * min(1 + earlier, _NEIGHBOURS)
        column = 2 * (costs.SPARSE_COLUMN * entries + 2 * system.n * costs.MEMORY)
        return Offer(costs.VECCHIA_ENTRY * entries, column, 2 * costs.SPARSE_READ * entries)

    def __init__(self, system: System, low_rank: LowRankPart | None = None) -> None:
        super().__init__(system, low_rank)
        assert system.A.sparse is not None
        shifts = np.broadcast_to(system.shifts, system.n)
        S = system.A.sparse.csr.astype(np.float64) + scipy.sparse.diags_array(shifts, format="csr")
        G = self._approximate_inverse(S)
        self._unit_diagonal = G is not None
        if G is None:  # a part of S is singular, and rounding cannot hide behind this much
            margin = faults.tolerated(system.A) * np.maximum(S.diagonal(), S.diagonal().mean())
            G = self._approximate_inverse(S + scipy.sparse.diags_array(margin, format="csr"))
        if G is None:
            faults.refuse_indefinite("its Cholesky factorisation meets a negative pivot")
        self._G = G.astype(system.A.dtype)
        self._forward, self._backward = Sparse(self._G, "G"), Sparse(self._G.T, "G")
        self.log_determinant = -2 * float(np.log(self._G.diagonal().astype(np.float64)).sum())

    def _approximate_inverse(self, S: Any) -> Any:
        short = self._row_length(self.system) <= _SHORT_ROW
        return _factors.approximate_inverse(S, 2 if short else 1, _NEIGHBOURS)

    def whiten(self, x: Array) -> Array:
        return self._forward.times(x)

    def whiten_transposed(self, x: Array) -> Array:
        return self._backward.times(x)

    def colour(self, x: Array) -> Array:
        G = self._G.astype(np.float64, copy=False)
        return converted(_factors.solve_triangular(G, np.asarray(x, float)), x.dtype)

    def inverse_diagonal(self) -> Array:
        return self._forward.column_squares()

    @cached_property
    def domain(self) -> Domain:
        """M ⪰ floor(S)/‖G⁻¹‖². The sums in a row of G·S·Gᵀ cancel, and their rounding does not."""
        absolute = abs(self._G).astype(np.float64)
        gross = absolute @ np.sqrt(self.system.diagonal)
        floor = self.system.floor and self.system.floor / self._inverse_norm_squared(absolute)
        if floor < self.system.A.eps**0.5:  # as where S has positive entries off its diagonal
            floor = max(floor, self.floor_from_draws(self.colour))
        return Domain(floor, float(np.mean(gross**2)), unit=float(self._G.diagonal().min()) ** 2)

    @np.errstate(all="ignore")
    def _inverse_norm_squared(self, absolute: Any) -> float:
        """‖G⁻¹‖² ≤ ‖G⁻¹‖₁·‖G⁻¹‖∞, and |G⁻¹| is below the inverse of G's comparison matrix."""
        comparison = 2 * scipy.sparse.diags_array(absolute.diagonal(), format="csr") - absolute
        mirrored = comparison.T.tocsr()[::-1][:, ::-1]  # lower triangular again
        mirrored.sort_indices()
        ones = np.ones((self.system.n, 1))
        norms = (float(_factors.solve_triangular(C, ones).max()) for C in (comparison, mirrored))
        return float(np.nan_to_num(math.prod(norms), nan=math.inf, posinf=math.inf))

    def companions(self, power: int, signs: Callable[[int], Array]) -> Companions | None:
        return Companions(float(self.system.n)) if power == 1 and self._unit_diagonal else None
