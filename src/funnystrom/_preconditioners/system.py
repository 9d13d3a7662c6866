"""The shifted matrix S that a call is about."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from funnystrom import _factors
from funnystrom._factors.banded import Band
from funnystrom._factors.screening import Screening, screen
from funnystrom._matrices import Matrix, faults, forming
from funnystrom._matrices.derived import Shift, Shifted, congruence, shifted, split_shift
from funnystrom._support import calls
from funnystrom_core.arrays import Array

_UNEVEN = 0.2  # the standard deviation of log sᵢᵢ; below this, scaling changes too little to pay
_SAMPLED_ROWS = 4096  # show that deviation, and the two ends of the diagonal show any outlier
_OUTLIER = 1e3  # the ratio of those ends, from which even one such row costs steps and digits
_ROW_SUM_ROUNDINGS = 2  # in forming a diagonal as the sum of its row, and in adding the row up


class Balanced(NamedTuple):
    """S = D·(B + shift·I)·D, for a diagonal D with determinant 1. Sketches are of B."""

    B: Matrix
    shift: float
    scale: Array | None
    """The entries of D⁻¹, or None for the identity."""


class System:
    """S = A + diag(excess) + shift·I, where the least entry of any `excess` is zero.

    It keeps what has been worked out about S, but no choice and no count.
    """

    def __init__(self, A: Matrix, excess: Array | None, shift: float, inverted: bool) -> None:
        """If S is to be `inverted`, each row counts on its own scale, however small that is."""
        self.A = A
        self.n = A.n
        self.excess = excess
        self.shift = shift
        self.inverted = inverted
        self.shifts: Shift = shift if excess is None else excess + shift
        self._variants: dict[float, System] = {}

    @staticmethod
    def split(A: Matrix, shift: Shift) -> tuple[Matrix, Array | None, float]:
        """A + diag(shift) as a matrix without noise of its own, an excess, and the least shift."""
        A, noise = split_shift(A)
        total = noise + shift
        least = float(np.min(total))
        return A, np.asarray(total - least) if np.max(total) > least else None, least

    @classmethod
    def of(cls, A: Matrix, shift: Shift, inverted: bool) -> "System":
        """The system for A + diag(shift)."""
        return cls(*cls.split(A, shift), inverted)

    @cached_property
    def base(self) -> Matrix:
        """A + diag(excess)."""
        return self.A if self.excess is None else shifted(self.A, self.excess)

    @cached_property
    def S(self) -> Matrix:
        """S, without a copy of A."""
        return Shifted(self.A, self.shifts) if np.any(self.shifts) else self.A

    @property
    def diagonal(self) -> Array:
        """That of S, for a caller that has seen that it is known."""
        assert self.S.diagonal is not None
        return self.S.diagonal

    @property
    def floor(self) -> float:
        """No eigenvalue of S is below this."""
        return self.S.survey.floor

    @cached_property
    def uneven(self) -> bool:
        """Whether the diagonal of S is known, and its entries differ enough to be worth scaling."""
        if (diagonal := self.S.diagonal) is None:
            return False
        least = float(diagonal.min(where=diagonal > 0, initial=np.inf))
        sample = diagonal[:: 1 + self.n // _SAMPLED_ROWS]
        if diagonal.max() > _OUTLIER * least:
            return True
        return bool(sample.max() > 0 and np.log(sample[sample > 0]).std() >= _UNEVEN)

    @cached_property
    def balanced(self) -> Balanced:
        """A vector of shifts becomes one shift. Without any, an uneven diagonal becomes even."""
        if self.shift and self.excess is not None:
            weights, A = self.excess + self.shift, self.A
        elif self.inverted and not self.shift and self.uneven and self.diagonal.min() > 0:
            weights, A = self.diagonal, self.base
        else:
            return Balanced(self.base, self.shift, None)
        logarithms = np.log(weights)
        scale = np.exp((logarithms.mean() - logarithms) / 2)
        shift = float(np.exp(logarithms.mean())) if self.shift else 0.0
        return Balanced(congruence(A, scale), shift, scale)

    @cached_property
    def wide(self) -> "System":
        """The same with products in float64, or this one if it cannot be widened."""
        A = self.A.widened()
        return self if A is None else System(A, self.excess, self.shift, self.inverted)

    def compressed(self, tolerance: float) -> "System":
        """The same with this tolerance on the entries in its products. The last one is kept."""
        if tolerance not in self._variants:
            if (A := self.A.compressed(tolerance)) is None:
                return self
            self._variants = {tolerance: System(A, self.excess, self.shift, self.inverted)}
        return self._variants[tolerance]

    @cached_property
    def screening(self) -> Screening | None:
        """How well neighbours predict a point, for a kernel matrix."""
        A = self.precise.A
        return screen(A, np.broadcast_to(self.shifts, self.n)) if A.sites else None

    @property
    def can_widen(self) -> bool:
        return self.A.dtype == np.float32 and not self.A.opaque

    @cached_property
    def evidently_singular(self) -> bool:
        """Whether S has a zero on its diagonal, a repeated point, or the rows of a Laplacian."""
        if self.shift or self.S.diagonal is None:
            return False
        radii = self.A.survey.radii
        if self.S.diagonal.min() <= 0 or self._repeats_a_point():
            return True
        if radii is None or (self.S.diagonal > (1 + faults.leeway(self.A)) * radii).any():
            return False
        ones = np.ones((self.n, 1), self.A.dtype)
        sums = np.empty_like(ones)
        self.S.product(ones, sums)
        rounding = self.A.data_eps * (radii + self.S.diagonal)
        return bool((np.abs(sums[:, 0]) <= _ROW_SUM_ROUNDINGS * rounding).all())

    def _repeats_a_point(self) -> bool:
        if self.A.sites is None or self.S.entries is None or self.n < 2:
            return False
        X = self.A.sites.X
        with np.errstate(over="ignore", invalid="ignore"):
            keys = (X * np.sqrt(np.arange(2.0, X.shape[1] + 2))).sum(axis=1)
            order = np.argsort(keys)
            pair = order[np.argmin(np.diff(keys[order])) + np.arange(2)]
        return bool(
            (X[pair[0]] == X[pair[1]]).all() and not np.ptp(self.S.entries.block(pair, pair))
        )

    # For the exact routes.

    @property
    def precise(self) -> "System":
        """One whose entries are exact in float64, as stored ones are without a wider copy."""
        entries = self.A.entries
        stored = self.A.survey.symmetric and entries is not None and not entries.computed
        return self if stored else self.wide

    @property
    def is_checked(self) -> bool:
        """Whether one triangle of A can stand for the other."""
        return self.A.trusted or self.A.survey.symmetric

    @cached_property
    def formed(self) -> tuple[Array, float]:
        """An A that is not checked, as a symmetric array, and the norm of its rounding error."""
        with calls.counted(self.n if self.A.opaque else 0):
            array = forming.toarray(self.A)
        return faults.symmetrized(self.A, array)

    @cached_property
    def given_band(self) -> Band:
        assert self.A.sparse is not None
        return Band.as_given(self.A.sparse.csr)

    @cached_property
    def narrowest_band(self) -> Band:
        assert self.A.sparse is not None
        return min(self.given_band, Band.reordered(self.A.sparse.csr), key=lambda band: band.width)

    @cached_property
    def fill_forecast(self) -> _factors.Forecast:
        assert self.A.sparse is not None
        return _factors.forecast(self.A.sparse.csr)

    @cached_property
    def analysis(self) -> _factors.Analysis:
        assert self.A.sparse is not None
        return _factors.analyse(self.A.sparse.csr)

    def knows(self, name: str) -> bool:
        """Whether one of the properties above has been worked out, and so costs nothing more."""
        return name in vars(self)
