"""Means of probes, and intervals that survive skewed samples and stopping on a tolerance."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr, stdtrit

from funnystrom_core.arrays import Array

_LEAST_FREEDOM = 5  # degrees of freedom that control variates must leave


def risk(confidence: float) -> float:
    """The chance of error that an interval is built for: half of what is allowed.

    The other half pays for what Student's t does not know: that the samples are not normal, and
    that a run stops when its variance looks small.
    """
    return (1 - confidence) / 2


def quantile(freedom: float, confidence: float) -> float:
    """Standard errors on each side."""
    return -float(stdtrit(freedom, risk(confidence) / 2))


def mean(
    samples: Array, controls: Sequence[Array], confidence: float, bias: float = 0.0
) -> tuple[float, float, Array]:
    """The mean of the samples, its half-width, and the coefficients on the controls.

    Each control has expectation zero, and the samples are regressed on them. The half-width is
    to be added to `bias`, a bound on the samples' common error.
    """
    m, centre = len(samples), float(samples.mean())
    coefficients, unit = np.zeros(len(controls)), float(np.abs(samples - centre).max())
    if m < 2 or not unit:
        return centre, math.inf if m < 2 else 0.0, coefficients
    residuals, used = (samples - centre) / unit, 0
    weights = hat = np.full(m, 1 / m)  # of each sample, in the mean and in its own fit
    if (count := min(len(controls), m - 1 - _LEAST_FREEDOM)) > 0:
        C = np.column_stack(controls[:count])
        sizes = np.abs(C - C.mean(axis=0)).max(axis=0)
        offsets, C = C.mean(axis=0) / sizes, (C - C.mean(axis=0)) / sizes
        inverse = np.linalg.pinv(C, rcond=1e-5)
        fitted, used = inverse @ residuals, count
        centre -= unit * float(offsets @ fitted)
        residuals = residuals - C @ fitted
        weights, hat = weights - offsets @ inverse, hat + np.sum(C * inverse.T, axis=1)
        coefficients[:count] = unit * fitted / sizes

    freedom, squares = m - 1 - used, float(residuals @ residuals)
    variance = squares / freedom * float(weights @ weights)
    if used and m > 12:  # the jackknife, as the residuals may be largest where the controls are
        left_out = weights * residuals / np.maximum(1 - hat, 0.01)
        variance = max(variance, float(left_out @ left_out))
    error, t = unit * math.sqrt(variance), quantile(freedom, confidence)
    if bias and error:
        # A bias pushes towards one end only, so less of the risk is needed for the other.
        least = -float(stdtrit(freedom, risk(confidence)))
        other = min(float(stdtr(freedom, -least - 2 * bias / error)), risk(confidence) / 2)
        t = -float(stdtrit(freedom, risk(confidence) - other))
    # The Cornish–Fisher term, for skewness beyond what normal samples would show. It is taken
    # several times over, as the runs that miss a long tail are the ones that look least skewed.
    skewness = abs(float(np.sum(residuals**3))) * math.sqrt(m) / (squares**1.5 or 1)
    t += 3 * max(skewness - math.sqrt(4 / m), 0) * (2 * min(t, 3) ** 2 + 1) / (6 * math.sqrt(m))
    return centre, t * error, coefficients
