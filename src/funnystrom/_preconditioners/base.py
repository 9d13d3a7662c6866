"""What every preconditioner can do."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from funnystrom._krylov import floors
from funnystrom._krylov.rounding import Domain
from funnystrom._matrices import Matrix
from funnystrom._matrices.base import Perturbation
from funnystrom._matrices.derivatives import Derivatives, Forms
from funnystrom._matrices.derived import Derived
from funnystrom._preconditioners.system import System
from funnystrom._sketches import LowRankPart
from funnystrom._support.randomness import white_noise
from funnystrom_core import tall
from funnystrom_core.arrays import Array


class Offer(NamedTuple):
    """What a preconditioner would cost, before it is built."""

    build: float
    column: float
    """The cost of P⁻¹x, for each column of a block of some width."""
    sweep: float = 0.0
    """What one such block costs besides, to read the factor."""
    inverse: float = 0.0
    """The cost of the diagonal of P⁻¹. It is infinite if memory allows only `solve`."""

    def solve(self, k: int) -> float:
        return self.sweep + k * self.column


class Companions(NamedTuple):
    """Unbiased estimates of a trace, one for each column w: offset − wᵀSw."""

    offsets: Array | float
    vectors: Array | None = None
    """None where the offset is the trace itself."""


class Preconditioner:
    """A positive definite P ≈ S, with a factor W for which WᵀW = P⁻¹.

    M = W·S·Wᵀ is then near the identity. Blocks are of the type of A, and are left unchanged.
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = False
    """Whether P = S."""
    log_determinant: float
    """That of P."""

    @classmethod
    def offer(cls, system: System, rank: int, allowance: float) -> Offer | None:
        """Its costs, given a sketch of this rank, or None if it cannot serve or does not fit.

        It takes no products. Finding out may cost a small part of the `allowance`, and it may
        decline if building would cost more than that.
        """
        raise NotImplementedError

    def __init__(self, system: System, low_rank: LowRankPart | None) -> None:
        self.system = system
        self.follows_a_sketch = low_rank is not None

    def on(self, system: System) -> Self:
        """The same P, for a system that differs only in how its products are compressed."""
        other = copy.copy(self)
        other.system = system
        vars(other).pop("whitened", None)
        return other

    def whiten(self, x: Array) -> Array:
        """Return W·x."""
        raise NotImplementedError

    def whiten_transposed(self, x: Array) -> Array:
        """Return Wᵀ·x, which has the covariance P⁻¹ if x is white noise."""
        raise NotImplementedError

    def colour(self, x: Array) -> Array:
        """Return W⁻¹·x, which has the covariance P if x is white noise."""
        raise NotImplementedError

    def solve(self, x: Array) -> Array:
        """Return P⁻¹·x."""
        return self.whiten_transposed(self.whiten(x))

    def inverse_diagonal(self) -> Array:
        """The diagonal of P⁻¹, in double precision."""
        raise NotImplementedError

    @cached_property
    def inverse_trace(self) -> float:
        """tr P⁻¹."""
        return float(self.inverse_diagonal().sum())

    def inverse_sums(self, derivatives: Derivatives, tolerance: float) -> Forms:
        """tr P⁻¹S′ for each parameter, as one column. Only a P that serves kernels needs it."""
        raise NotImplementedError

    @property
    def norm(self) -> float:
        """A bound on ‖W‖."""
        return math.sqrt(self.inverse_trace)

    @property
    def effective_rank(self) -> float:
        """tr P/‖P‖, or less."""
        return 1.0

    def floor_from_draws(self, colour: Callable[[Array], Array]) -> float:
        """floor(S)/‖C‖² for this map C. It is a floor for M if C = W⁻¹.

        ‖CZ‖²_F is at least ‖C‖² times the weight of Z along one direction.
        """
        if not self.system.floor:
            return 0.0
        with np.errstate(over="ignore"):
            draws = colour(white_noise(self.system.n, floors.COLUMNS, np.dtype(float)))
            return min(
                self.system.floor * floors.LEAST_WEIGHT / float(tall.dots(draws, draws).sum()), 1
            )

    @cached_property
    def whitened(self) -> Matrix:
        """M."""
        return Whitened(self)

    @property
    def domain(self) -> Domain:
        """The floor of M's spectrum, and the size of the rounding in its products."""
        raise NotImplementedError

    def raise_floor(self) -> None:
        """Spend a few products on a better floor, if the one at hand would cost many steps."""

    def companions(self, power: int, signs: Callable[[int], Array]) -> Companions | None:
        """Estimates of tr S·P⁻ᵖ for p = 1 or 2, if it has any. `signs` draws so many rows."""
        return None


class Whitened(Derived):
    """M = W·S·Wᵀ."""

    def __init__(self, P: Preconditioner) -> None:
        super().__init__(P.system.A)
        self._P = P

    def product(self, x: Array, out: Array) -> None:
        self._P.system.S.product(self._P.whiten_transposed(x), out)
        out[:] = self._P.whiten(out)

    @property
    def perturbation(self) -> Perturbation:
        own = self.A.perturbation
        return own.scaled(self._P.norm**2) if own.norm else own
