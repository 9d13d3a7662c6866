"""The result of an estimate."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from funnystrom_core.arrays import Array

V = TypeVar("V", float, Array)


@dataclass(frozen=True, repr=False)
class Estimate(Generic[V]):
    """A value with its error bar.

    Attributes
    ----------
    value : float or ndarray
        The best guess, which need not be the middle of the interval.
    interval : (low, high)
        Holds the true value with at least the stated confidence. It counts the sampling error, the
        error of the Lanczos method, and rounding. For a vector, there is one for each entry.
    confidence : float
    converged : bool
        Whether the error is within the tolerance, at that confidence.
    matvecs : int
        The products with A that it took. A column that was read counts as one.
    method : str
        How it was found: "exact", "lanczos", the name of a sketch, or both, as "pivoted+lanczos".

    Examples
    --------
    >>> estimate = fn.logdet(0.5 * np.eye(1001), rng=0)
    >>> round(float(estimate), 2), estimate.converged
    (-693.84, True)
    """

    __module__ = "funnystrom"

    value: V
    interval: tuple[V, V]
    confidence: float
    converged: bool
    matvecs: int
    method: str

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise TypeError("this estimate is a vector; use its .value")
        return float(self.value)

    def __repr__(self) -> str:
        low, high = self.interval
        if np.ndim(self.value):
            value = np.array2string(np.asarray(self.value), precision=4, threshold=6)
            value += f" ± {np.max(high - low) / 2:.2g} at most"
        else:
            with np.errstate(all="ignore"):
                spare = np.nan_to_num(np.log10(np.abs(self.value) / np.float64(high - low)), nan=3)
            digits = int(np.clip(spare + 3, 4, 15))
            value = f"{self.value:.{digits}g} in [{low:.{digits}g}, {high:.{digits}g}]"
        return (
            f"Estimate({value}, {100 * self.confidence:g}% confidence, "
            f"{'' if self.converged else 'not '}converged, {self.matvecs} products, {self.method})"
        )
