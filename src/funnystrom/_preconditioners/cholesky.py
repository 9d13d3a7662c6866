"""Cholesky factors, dense, banded and sparse: the preconditioners that are exact."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from funnystrom import _factors
from funnystrom._factors.banded import Band, BandFactor
from funnystrom._factors.dense import DenseFactor
from funnystrom._krylov.rounding import DOUBLE, Domain
from funnystrom._matrices import faults, forming
from funnystrom._matrices.derivatives import Derivatives, Forms
from funnystrom._preconditioners.base import Offer, Preconditioner
from funnystrom._preconditioners.system import System
from funnystrom._sketches import LowRankPart
from funnystrom._support import calls, checks, costs
from funnystrom._support.randomness import white_noise
from funnystrom_core import cholesky, tall
from funnystrom_core.arrays import Array, converted

MEMORY_SHARE = 0.8  # that a factor may take; the rest is for blocks, and for the user
_LOOKING_SHARE = 0.05  # of the allowance, which may go on a band that turns out to be too wide
_FORECAST_ERROR = 1.5  # by which a forecast of the fill is taken to be too high

# These bear on the errors that are reported.
_FACTOR_ROUNDINGS = 4  # of ε·√(the length of a row of the factor), in a matrix with unit diagonal
_TRACE_PROBES = 2  # for the size of the inverse
_TRACE_SAFETY = 30  # on its trace; the bound on the rounding that it meets is as much too high
_SINGULAR = 0.1  # the relative change in the inverse, beyond which S cannot be told from singular
_FIRST_JITTER = 16  # times the rounding error, which lets a singular S through
_JITTER_STEP = 10


class Factor(Protocol):
    """S = RRᵀ, in double precision."""

    log_determinant: float

    def solve(self, B: Array) -> Array: ...
    def solve_lower(self, B: Array) -> Array: ...
    def solve_upper(self, B: Array) -> Array: ...
    def times_lower(self, B: Array) -> Array: ...
    def inverse_diagonal(self) -> Array: ...
    def inverse_entries(self, rows: Array, columns: Array) -> Array | None: ...


class Sensitivity(NamedTuple):
    """Bounds on the inverse of H, which is S scaled to a unit diagonal."""

    trace: float
    norm: float


class Cholesky(Preconditioner):
    """P = S + diag(jitter) = RRᵀ and W = R⁻¹. The jitter is zero unless S is singular.

    Rounding in a Cholesky factor is relative to the diagonal (van der Sluis), so it is exact for a
    matrix whose scaled form H is off by a small `delta`, whatever the units of the rows.
    """

    name = "cholesky"
    exact = True

    def __init__(self, system: System, low_rank: LowRankPart | None = None) -> None:
        super().__init__(system, low_rank)
        A = system.precise.A
        self._shifts = np.broadcast_to(system.shifts, system.n)
        own = A.diagonal if A.diagonal is not None else system.precise.formed[0].diagonal()
        faults.judge_diagonal(A)
        self.diagonal: Array = np.maximum(own + self._shifts, 0)
        with calls.counted(0 if A.opaque else system.n):
            self.jitter, self.factor = self._first_that_factors(self._shifts, self._jitters())
        self.log_determinant = self.factor.log_determinant
        if self._may_hide_a_negative_part():
            self._first_that_factors(np.zeros(system.n), self._margins())

    def _factorize(self, shifts: Array) -> Factor | None:
        """The factor of A + diag(shifts), or None if that is not positive definite."""
        raise NotImplementedError

    def _row_length(self) -> float:
        """The mean number of entries in a row of the factor."""
        raise NotImplementedError

    # A matrix that is singular, or worse.

    def _first_that_factors(
        self, shifts: Array, jitters: Iterator[tuple[Array | float, float]]
    ) -> tuple[Array | float, Factor]:
        """Each jitter comes with the flaw in A that it shows, if no smaller one will do."""
        for jitter, flaw in jitters:
            if (factor := self._factorize(shifts + jitter)) is not None:
                if flaw and not self.system.A.trusted:
                    faults.note_negative(flaw)
                return jitter, factor
        return faults.refuse_indefinite("its Cholesky factorisation meets a negative pivot")

    def _jitters(self) -> Iterator[tuple[Array | float, float]]:
        yield 0.0, 0.0
        typical = float(np.median(self.diagonal)) or float(self.diagonal.max())
        rows = np.where(
            self.diagonal > 0, self.diagonal, typical or math.sqrt(np.finfo(float).tiny)
        )
        for eps in sorted({DOUBLE, self.system.A.data_eps}):
            yield _FIRST_JITTER * math.sqrt(self._row_length()) * eps * rows, 0.0
        yield from self._margins()

    def _margins(self) -> Iterator[tuple[float, float]]:
        """Multiples of the identity, from what is plain rounding to the most that is tolerated."""
        A, size = self.system.A, self._size()
        margin = faults.leeway(A) * size
        yield margin, 0.0
        largest = max(size, calls.current().shift)
        while 0 < margin < faults.tolerated(A) * largest:
            flaw, margin = (
                margin / largest,
                min(_JITTER_STEP * margin, faults.tolerated(A) * largest),
            )
            yield margin, flaw

    def _size(self) -> float:
        """A bound on ‖A‖."""
        system = self.system.precise
        if not system.is_checked:
            return float(np.abs(system.formed[0]).sum(axis=1).max())
        return min(self.system.A.survey.ceiling, abs(system.A.trace or 0.0))

    def _may_hide_a_negative_part(self) -> bool:
        """The answer for S is right either way, so only a factor that goes unnoticed is spent."""
        A, radii = self.system.A, self.system.A.survey.radii
        if (
            A.trusted
            or not self._shifts.any()
            or (radii is not None and (A.diagonal >= radii).all())
        ):
            return False
        offer = self.offer(self.system, 0, math.inf)
        return offer is not None and offer.build <= costs.UNNOTICED and self._size() > 0

    # The rounding error.

    def delta(self, eps: float) -> float:
        """How far H may be from the matrix that was factored, if A's entries are good to eps."""
        system, row_norm = self.system.precise, math.sqrt(self._row_length())
        own = _FACTOR_ROUNDINGS * DOUBLE * row_norm
        if system.is_checked:
            return own + eps * row_norm
        return own + max(eps * self._formed_row_norm, system.formed[1] / self._padded.mean())

    @cached_property
    def _padded(self) -> Array:
        return np.asarray(self.diagonal + self.jitter)

    @cached_property
    def _formed_row_norm(self) -> float:
        scale = 1 / np.sqrt(self._padded)
        scaled = self.system.precise.formed[0] * scale * scale[:, None]
        return tall.root_mean_square(scaled) * math.sqrt(len(scale))

    def sensitivity(self, eps: float, harmless: float) -> Sensitivity:
        """The floor of S gives it free of charge, unless delta times that trace is not harmless."""
        floor = self.system.floor
        sure = Sensitivity(math.inf, math.inf)
        if floor:
            sure = Sensitivity(float(self._padded.sum()) / floor, float(self._padded.max()) / floor)
        if self.delta(eps) * sure.trace <= harmless and self.delta(eps) * sure.norm < _SINGULAR:
            return sure
        return Sensitivity(*np.fmin(sure, self._probed))

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def _probed(self) -> Sensitivity:
        """E zᵀH⁻¹z = tr H⁻¹, and E ‖H⁻¹z‖² = ‖H⁻¹‖²_F, which is above the square of the norm."""
        root = np.sqrt(self._padded)[:, None]
        z = white_noise(self.system.n, _TRACE_PROBES, root.dtype)
        y = root * self.factor.solve(root * z)
        trace = _TRACE_SAFETY * abs(float(np.vdot(z, y))) / _TRACE_PROBES
        norm = math.sqrt(_TRACE_SAFETY * self.system.n) * tall.root_mean_square(y)
        return Sensitivity(*np.nan_to_num([trace, norm], nan=math.inf, posinf=math.inf))

    def is_singular(self, eps: float, sensitivity: Sensitivity) -> bool:
        """Whether rounding may have made the difference between S and a singular matrix."""
        return bool(np.any(self.jitter)) or not self.delta(eps) * sensitivity.norm < _SINGULAR

    # The interface. Blocks of float32 come back as float32.

    def whiten(self, x: Array) -> Array:
        return converted(self.factor.solve_lower(np.asarray(x, float)), x.dtype)

    def whiten_transposed(self, x: Array) -> Array:
        return converted(self.factor.solve_upper(np.asarray(x, float)), x.dtype)

    def colour(self, x: Array) -> Array:
        return converted(self.factor.times_lower(np.asarray(x, float)), x.dtype)

    def solve(self, x: Array) -> Array:
        return converted(np.ascontiguousarray(self.factor.solve(np.asarray(x, float))), x.dtype)

    def inverse_diagonal(self) -> Array:
        return self.factor.inverse_diagonal()

    @property
    def domain(self) -> Domain:
        eps = self.system.A.eps
        norm = self.sensitivity(eps, 0.0).norm
        return Domain(0.0 if np.any(self.jitter) else 1.0, norm * self.delta(eps) / eps)


class DenseCholesky(Cholesky):
    """For any matrix that memory allows to be formed."""

    @classmethod
    def offer(cls, system: System, rank: int, allowance: float) -> Offer | None:
        n, A = system.n, system.A
        stored = A.sparse is None and A.entries is not None and not A.entries.computed
        arrays = 1 + stored + 2 * (not system.is_checked)
        if 8 * arrays * n**2 > MEMORY_SHARE * checks.memory_size():
            return None
        build = costs.FACTOR_OVERHEAD + forming.cost(A) + costs.CHOLESKY * n**3
        return Offer(build, 2 * n**2, n**2 * costs.MEMORY, costs.INVERSE * n**3)

    def _factorize(self, shifts: Array) -> DenseFactor | None:
        system = self.system.precise
        array = cholesky.empty(system.n)
        if system.is_checked:
            forming.fill_lower(system.A, array)
        else:
            array[:] = system.formed[0]
        array.flat[:: system.n + 1] += shifts
        return DenseFactor.of(array, calls.current().report)

    def _row_length(self) -> float:
        return self.system.n / 2

    def inverse_sums(self, derivatives: Derivatives, tolerance: float) -> Forms:
        assert isinstance(self.factor, DenseFactor)
        return Forms.exact(self.factor.inverse_sums(derivatives))


class BandCholesky(Cholesky):
    """For a sparse matrix with a narrow band, where LAPACK is several times as fast as a tree."""

    @staticmethod
    def _band(system: System, allowance: float) -> Band:
        assert system.A.sparse is not None
        ordering = costs.BAND_ORDERING * (system.A.sparse.rows.entries + system.n)
        narrow = system.given_band.width < system.A.sparse.rows.longest
        affordable = ordering <= max(_LOOKING_SHARE * allowance, costs.FACTOR_OVERHEAD)
        if system.knows("narrowest_band") or (affordable and not narrow):
            return system.narrowest_band
        return system.given_band

    @classmethod
    def offer(cls, system: System, rank: int, allowance: float) -> Offer | None:
        if system.A.sparse is None:
            return None
        n, width = system.n, cls._band(system, allowance).width
        entries = n * (width + 1)
        if 2 * 8 * entries > MEMORY_SHARE * checks.memory_size():  # with the inverse
            return None
        # The last columns are shorter, which counts where the band is a good part of n.
        filled, flops = entries - width**2 / 2, width * (entries - 2 * width**2 / 3)
        build = n * costs.BAND_ROW + costs.BAND_ENTRY * filled + costs.BAND_FLOP * flops
        column = n * costs.BAND_ROW + entries * costs.BAND_SOLVE
        inverse = n * costs.BAND_ROW + entries * (costs.BAND_ENTRY + costs.BAND_INVERSE * width)
        return Offer(costs.FACTOR_OVERHEAD + build, column, 0.0, inverse)

    def _factorize(self, shifts: Array) -> BandFactor | None:
        assert self.system.A.sparse is not None
        return BandFactor.of(self.system.A.sparse.csr, shifts, self._band(self.system, 0.0))

    def _row_length(self) -> float:
        return self._band(self.system, 0.0).width + 1


class SparseCholesky(Cholesky):
    """For a sparse matrix, by SuperLU or CHOLMOD. The ordering shows the cost and the memory."""

    @classmethod
    def offer(cls, system: System, rank: int, allowance: float) -> Offer | None:
        """Each look costs more than the last, and is taken only if the last leaves hope."""
        if system.A.sparse is None:
            return None
        if not system.knows("analysis"):
            nonzeros = system.A.sparse.rows.entries + system.n
            ordering = costs.SPARSE_ORDERING * nonzeros
            if ordering + cls._build_cost(nonzeros / 2, 0.0) > allowance:
                return None
            fill = system.fill_forecast
            if ordering + cls._build_cost(fill.entries, fill.flops) / _FORECAST_ERROR > allowance:
                return None
            if 8 * fill.entries / _FORECAST_ERROR**2 > checks.memory_size():
                return None
        analysis, memory = system.analysis, MEMORY_SHARE * checks.memory_size()
        if analysis.bytes > memory:
            return None
        inverse = costs.INVERSION_FLOP * analysis.flops + costs.INVERSION_ROW * system.n
        return Offer(
            cls._build_cost(analysis.entries, analysis.flops),
            costs.SUBSTITUTION[1] * analysis.entries,
            costs.SUBSTITUTION[0] * analysis.entries,
            inverse if analysis.inversion_bytes <= memory else math.inf,
        )

    @staticmethod
    def _build_cost(entries: float, flops: float) -> float:
        entry, flop = costs.CHOLMOD if _factors.has_cholmod() else costs.SUPERLU
        return costs.SPARSE_FACTOR_OVERHEAD + entry * entries + flop * flops

    def _factorize(self, shifts: Array) -> Factor | None:
        assert self.system.A.sparse is not None
        S = self.system.A.sparse.csr.astype(np.float64, copy=False)
        if shifts.any():
            S = S + scipy.sparse.diags_array(shifts, format="csr")
        return _factors.factorize(S, self.system.analysis)

    def _row_length(self) -> float:
        return self.system.analysis.entries / self.system.n
