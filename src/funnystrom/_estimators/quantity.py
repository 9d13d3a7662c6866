"""What the driver needs from a quantity that it estimates."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from funnystrom._planning.deflation import Deflation
from funnystrom_core.arrays import Array

LEAST_PROBES = 8


def norm(value: Any) -> float:
    """|x| or the 2-norm, without overflow."""
    if isinstance(value, float):
        return abs(float(value))
    return float(np.hypot.reduce(np.ravel(value), initial=0.0))


@dataclass(frozen=True)
class Reading:
    """A value, and the parts of its error, in the norm of the tolerance."""

    value: Any
    sampling: float = 0.0
    """More probes shrink this part."""
    bias: float = 0.0
    """More Lanczos steps, or more rank, shrink this part."""
    rounding: float = 0.0
    widths: Any = None
    """For a vector, the half-width of each entry's interval."""
    singular: bool = False
    """Whether f has a pole at zero, and A could not be shown to be nonsingular."""
    probes: int = 0
    lean: float = 0.0
    """From the value, which is the centre of the interval, to the best guess within its bias."""

    @property
    def probes_owed(self) -> int:
        """Before the sampling error can be trusted.

        Sign probes of a few small blocks take few values, and may all agree or fit the controls
        by chance. So a variance of zero needs more evidence.
        """
        needed = LEAST_PROBES * (3 if self.sampling <= self.rounding else 1)
        return max(needed - self.probes, 0) if self.probes else 0

    @property
    def error(self) -> float:
        return math.inf if self.singular else self.sampling + self.bias + self.rounding


@dataclass(frozen=True)
class Goal:
    """What the user asked for."""

    rtol: float
    atol: float
    confidence: float
    budget: int | None = None

    @property
    def spends_budget(self) -> bool:
        """Whether there is no tolerance, only products to use well."""
        return not (self.rtol or self.atol)

    def tolerance(self, value: Any) -> float:
        """So that rtol holds against the true value too, which may be the smaller."""
        size = norm(value)
        return max(self.atol, self.rtol * size / (1 + self.rtol) if size < math.inf else 0.0)

    def best_guess(self, reading: Reading) -> Any:
        """The value with its lean, but not so far that a tolerance that was met would be lost."""
        if not (reading.lean and math.isfinite(reading.lean)):
            return reading.value
        room = self.tolerance(reading.value) - reading.error if self.met_by(reading) else math.inf
        return reading.value + math.copysign(min(abs(reading.lean), room), reading.lean)

    def met_by(self, reading: Reading) -> bool:
        if reading.probes_owed:
            return False
        if not (reading.sampling or reading.bias or reading.singular or np.any(reading.value)):
            return True  # an exact zero, for which no relative tolerance leaves room for rounding
        return bool(reading.error <= self.tolerance(reading.value))


class Sampler(Protocol):
    """Probes at one fixed rank."""

    probes: int
    steps: int
    """That the last batch took, or would have taken had it not given up."""
    gave_up: bool

    def step_cost(self, k: int) -> float:
        """Of one step with k probes."""

    def draw(self, first: int, k: int, most_steps: int, planned: int, patience: float) -> Reading:
        """Add probes first … first + k, of `planned` in all. Returns the result so far.

        It may give up once it foresees more than `patience` steps.
        """


class Quantity(Protocol):
    """Something to estimate, in three ways."""

    exact_cost: float
    has_shortcut: bool
    """Whether `shortcut` may still give an answer."""
    wary: bool
    """Whether even a flat spectrum needs the larger first batch."""

    def shortcut(self, work: float) -> Reading | None:
        """An exact answer from the structure of A, if that costs less than `work`."""

    def exact(self) -> Reading:
        """From all entries of A."""

    def bracket(self, low_rank: Deflation) -> Reading | None:
        """From Â alone, with bounds that surely hold, if there are any."""

    def bracket_error(self, diagonal: Array) -> float:
        """The most that the error of a bracket can be, where A − Â has this diagonal."""

    def gains_by(self, rank: int) -> bool:
        """Whether a sketch of this rank may do more than its products would as probes."""

    def uses_sketch(self) -> bool:
        """Whether its probes take any help from Â."""

    def sampler(self, low_rank: Deflation) -> Sampler:
        """From probes of what Â leaves."""

    def steps(self, low_rank: Deflation, excess: float) -> float:
        """A guess at the products of one probe, if the bounds are `excess` times too wide."""
