"""What is asked for, and what has been found."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funnystrom_core.arrays import Array

_ALL_ROUNDING = 0.9  # of the tolerance; with that much rounding error, it is out of reach
_BELOW_ROUNDING = 0.25  # of the rounding error; a smaller error of truncation gains nothing


def norm(value: Any) -> float:
    """|x| or the 2-norm, without overflow."""
    if isinstance(value, float):
        return abs(float(value))
    flat = np.ravel(value)
    with np.errstate(all="ignore"):
        largest = float(np.abs(flat).max(initial=0))
        if not 0 < largest < math.inf:
            return largest
        return largest * float(np.linalg.norm(flat / largest))


@dataclass(frozen=True)
class Reading:
    """A value and the parts of its error, which add up. None can leave out the rounding."""

    value: Any
    size: float
    """The norm of the value, to which `rtol` is relative."""
    rounding: float
    """Only a wider type, or another route, shrinks this part."""
    truncation: float = 0.0
    """More Krylov steps, or more rank, shrink this part."""
    sampling: float = 0.0
    """More probes shrink this part."""
    widths: Array | None = None
    """For a vector, the half-width of each entry's interval."""
    singular: bool = False
    """Whether the answer needs a nonsingular matrix, and this one was not shown to be."""
    probes: int = 0
    probes_needed: int = 0
    """The fewest from which the sampling error can be trusted."""
    probes_trusted: int = 0
    """With fewer than these, the sampling error allows for more variance than the probes show."""
    steps: int = 0
    nonnegative: bool = False
    """Whether the entries of a vector are known to be, as variances are."""

    @property
    def error(self) -> float:
        total = self.sampling + self.truncation + self.rounding
        return math.inf if self.singular or math.isnan(total) else total

    def bare(self) -> "Reading":
        """The same without its arrays."""
        return replace(self, value=None, widths=None)


UNKNOWN = Reading(math.nan, 0.0, rounding=0.0, truncation=math.inf)


@dataclass(frozen=True)
class Goal:
    """What the user asked for."""

    rtol: float
    atol: float
    confidence: float = 0.95
    budget: int | None = None

    @property
    def spends_budget(self) -> bool:
        """Whether there is no tolerance, only products to use well."""
        return not (self.rtol or self.atol)

    def tolerance(self, size: float) -> float:
        """So that rtol holds against the true value too, which may be the smaller."""
        return max(self.atol, self.rtol * size / (1 + self.rtol) if size < math.inf else 0.0)

    def met_by(self, reading: Reading) -> bool:
        if reading.probes < reading.probes_needed:
            return False
        if not (reading.size or reading.sampling or reading.truncation or reading.singular):
            return True  # an exact zero, for which no relative tolerance leaves room for rounding
        return bool(reading.error <= self.tolerance(reading.size))


def is_out_of_reach(tolerance: Any, rounding: Any) -> Any:
    """Whether rounding alone all but fills the tolerance."""
    return rounding >= _ALL_ROUNDING * tolerance


def room_for_truncation(tolerance: Any, rounding: Any, share: float = 1.0) -> Any:
    """A share of what rounding leaves of the tolerance, or if that is nothing, what is of use."""
    useful = _BELOW_ROUNDING * rounding
    return np.where(is_out_of_reach(tolerance, rounding), useful, share * (tolerance - rounding))


@dataclass(frozen=True)
class Outcome:
    """The result of evaluating a plan, with what the planner needs to revise it."""

    reading: Reading = UNKNOWN
    """From the batches that count so far, or from the exact factorisation."""
    bounds: Reading | None = None
    """From Â alone, with bounds that surely hold."""
    excess: float = 0.0
    """How many times the last batch's truncation exceeds its share. It is settled at 1."""
    doubt: float = 0.0
    """The same for the weight that a null vector may still have in it."""
    rounding_excess: float = 0.0
    """Its rounding error, in tolerances."""
    pending: int = 0
    """The columns of the result that no settled batch holds."""
    series_degree: float = math.inf
    """That of a Chebyshev series that would do for batches like the last one."""
    spread: float = math.inf
    """After one block step, the ratio of the middle singular value to the least."""

    @property
    def best(self) -> Reading:
        """The one with the smaller error. A sampled number is clipped to the sure bounds."""
        reading, bounds = self.reading, self.bounds
        if bounds is None or bounds.error <= reading.error:
            return bounds or reading
        if bounds.widths is not None:
            return reading
        value = min(max(reading.value, bounds.value - bounds.error), bounds.value + bounds.error)
        return replace(reading, value=value, size=abs(value))

    def bare(self) -> "Outcome":
        return replace(self, reading=self.reading.bare(), bounds=self.bounds and self.bounds.bare())
