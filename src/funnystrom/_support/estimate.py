"""The result of an estimate."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from funnystrom_core.arrays import Array

V = TypeVar("V", float, Array)


@dataclass(frozen=True, repr=False)
class Estimate(Generic[V]):
    """A value with its error bar. It converts and formats like its value, as in ``f"{e:.2f}"``.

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
        The products with A that it counts as. A column that was read counts as one, and a
        factorisation as n, though neither is a product taken. A factor that is reused is free.
    method : str
        How it was found: "exact", "lanczos", the name of a sketch, or the parts of a route, as
        "pivoted+lanczos" or "vecchia+lanczos".
    rank, probes, steps : int
        Where the work went: the columns of the sketch, the probes, and the most steps of one probe.
    sampling, quadrature, rounding : float
        Where the error went. They add up to the half-width, or for a vector to the error in the
        2-norm. `quadrature` is what more steps or more rank would remove. These six are None in an
        estimate that an earlier release has pickled.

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
    rank: int | None = field(default=None, kw_only=True)
    probes: int | None = field(default=None, kw_only=True)
    steps: int | None = field(default=None, kw_only=True)
    sampling: float | None = field(default=None, kw_only=True)
    quadrature: float | None = field(default=None, kw_only=True)
    rounding: float | None = field(default=None, kw_only=True)

    def __format__(self, spec: str) -> str:
        """As the value would be formatted, or each entry of a vector. With no format, as `repr`."""
        if not spec:
            return repr(self)
        if np.ndim(self.value):
            entries = np.asarray(self.value)
            return np.array2string(entries, formatter={"all": lambda x: format(x, spec)})
        return format(self.value, spec)

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise TypeError("this estimate is a vector; use its .value")
        return float(self.value)

    def __repr__(self) -> str:
        low, high = self.interval
        if np.ndim(self.value):
            value = np.array2string(np.asarray(self.value), precision=4, threshold=6)
            value += f" ± {np.max(high - low, initial=0) / 2:.2g} at most"
        else:
            with np.errstate(all="ignore"):
                spare = np.nan_to_num(np.log10(np.abs(self.value) / np.float64(high - low)), nan=3)
            digits = int(np.clip(spare + 3, 4, 15))
            value = f"{self.value:.{digits}g} in [{low:.{digits}g}, {high:.{digits}g}]"
        return (
            f"Estimate({value}, {100 * self.confidence:g}% confidence, "
            f"{'' if self.converged else 'not '}converged, {self.matvecs} products, {self.method})"
        )
