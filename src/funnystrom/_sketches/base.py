"""What every sketch can do, and what a look at one gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from funnystrom._matrices import Matrix, faults
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs

Excess: TypeAlias = Callable[[Array], float]
"""From the diagonal of A − Â: how many times too large an error still is."""

# An estimate of tr(A − Â) from so many samples, plus so many standard errors, serves as a bound.
_LEAST_SAMPLES = 8
_STANDARD_ERRORS = 5

_FRUITFUL = 0.6  # of its columns; if fewer gave an eigenvalue, the rest of A is rounding error


@dataclass(frozen=True)
class Decay:
    """What a sketch shows of the spectrum of A."""

    eigenvalues: Array
    """Those of Â, descending."""
    missing: float
    """tr(A − Â), or where tr A is unknown a bound on it that fails with a very small chance."""
    columns: int
    exhausted: bool
    """Whether all that Â leaves of A is rounding error."""

    @property
    def residual_norm(self) -> float:
        """A guess at ‖A − Â‖. The last third of a sketch's eigenvalues come out far too low."""
        if not len(self.eigenvalues):
            return 0.0
        return min(float(self.eigenvalues[2 * len(self.eigenvalues) // 3]), self.missing)


@dataclass(frozen=True)
class LowRankPart:
    """Â, and what is known of A − Â."""

    eigenpairs: Eigenpairs
    decay: Decay
    residual_diagonal: Array | None


class Sketcher:
    """A Nyström approximation of A under construction."""

    method: ClassVar[str]
    blocks: ClassVar[float]
    """How many arrays of n × rank it holds at its peak, for a rank given in advance."""
    by_columns: ClassVar[bool] = False
    """Whether it reads only some columns of A. It then knows the diagonal of A − Â as it grows."""
    keeps_powers: ClassVar[bool] = False
    """Whether it gains q columns for each one asked for."""

    def __init__(self, A: Matrix, seed: int, q: int = 1) -> None:
        self.A = A
        self.seed = seed
        self.q = q
        self.size = 0
        """The number of columns so far."""

    @property
    def complete(self) -> bool:
        """Whether Â = A, to rounding."""
        return self.size >= self.A.n

    def at_rank(self, k: int, own: Array | None = None) -> Eigenpairs:
        """The eigenpairs of Â for k columns, or for a user's `own` Ω, in place of all growth."""
        self.grow(k)
        return self.finish()

    def grow(self, k: int, excess: Excess | None = None) -> None:
        """Add k columns, or as many as A has left to give.

        A sketch `by_columns` stops sooner, if the excess falls to 1 on the way.
        """
        raise NotImplementedError

    def peek(self) -> Eigenpairs:
        """The eigenpairs of Â so far. The vector for λ may be orthogonal only to ε·λ₁/λ."""
        raise NotImplementedError

    def finish(self) -> Eigenpairs:
        """The eigenpairs of Â, to full accuracy and in the sketch's own memory."""
        raise NotImplementedError

    def check_residual(self) -> None:
        """Judge any evidence that A − Â is indefinite where the sketch has not looked."""

    def residual_diagonal(self) -> Array | None:
        """The diagonal of A − Â, rounded up, for a sketch `by_columns`."""
        return None

    def residual_samples(self) -> Array:
        """Independent numbers whose mean is tr(A − Â) or more, for where tr A is unknown."""
        raise NotImplementedError

    def look(self) -> LowRankPart:
        """Â as it stands."""
        eigenpairs = self.peek()
        values = eigenpairs.values
        exhausted = self.complete or len(values) < _FRUITFUL * self.size
        decay = Decay(values, self._missing_trace(eigenpairs), self.size, exhausted)
        return LowRankPart(eigenpairs, decay, self.residual_diagonal())

    def _missing_trace(self, eigenpairs: Eigenpairs) -> float:
        if self.A.trace is not None:
            faults.judge_trace(self.A, float((eigenpairs.values - eigenpairs.slack).sum()))
            return max(self.A.trace - float(eigenpairs.values.sum()), 0.0)
        if self.complete:
            return 0.0
        return generous_mean(self.residual_samples())


def generous_mean(samples: Array) -> float:
    """A bound on the expectation of non-negative samples, which fails with a very small chance."""
    if len(samples) < _LEAST_SAMPLES:
        return math.inf
    size = samples.max() or 1.0
    deviation = size * np.std(samples / size, ddof=1)
    return float(samples.mean() + _STANDARD_ERRORS * deviation / math.sqrt(len(samples)))
