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
    residuals, used = samples - centre, 0
    coefficients, unit = np.zeros(len(controls)), float(np.abs(residuals).max())
    if m < 2 or not unit:
        return centre, math.inf if m < 2 else 0.0, coefficients
    residuals /= unit
    weights = hat = np.full(m, 1 / m)  # of each sample, in the mean and in its own fit
    if (count := min(len(controls), m - 1 - _LEAST_FREEDOM)) > 0:
        C = np.array(controls[:count]).T
        offsets = weights @ C
        sizes = np.abs(C := C - offsets).max(axis=0)
        offsets, C = offsets / sizes, C / sizes
        U, sigma, Vt = np.linalg.svd(C, full_matrices=False)
        rank = np.count_nonzero(sigma > 1e-5 * sigma[0])
        inverse = (Vt[:rank].T / sigma[:rank]) @ U[:, :rank].T
        fitted, used = inverse @ residuals, count
        centre -= unit * float(offsets @ fitted)
        residuals -= C @ fitted
        weights, hat = weights - offsets @ inverse, hat + np.vecdot(C, inverse.T)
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
    skewness = abs(float(residuals**2 @ residuals)) * math.sqrt(m) / (squares**1.5 or 1)
    t += 3 * max(skewness - math.sqrt(4 / m), 0) * (2 * min(t, 3) ** 2 + 1) / (6 * math.sqrt(m))
    return centre, t * error, coefficients
