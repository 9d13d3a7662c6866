"""All that the promised confidence rests on: how many probes, and how wide an interval.

Nothing here depends on a cost. docs/accuracy.md has the reasoning in full.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri, stdtr, stdtrit

from funnystrom_core.arrays import Array

# A sign probe v can miss a direction u altogether: uᵀv = 0 has a chance of up to 1/2, for u with
# two equal entries. Even if the probes see u, the commonest value of (uᵀv)² has a chance of up to
# 3/4, for three equal entries, and if they all take it, their variance hides their error.
_BLIND = 1 / 2
_AGREEING = 3 / 4
_AGREED_WEIGHT = 1 / 3  # that commonest value
_RARE_SHARE = 0.4  # of the risk, for each of these two accidents

# A null vector puts a weight (uᵀv)² of mean 1 on a probe. Unless they all but miss it, the mean
# over the probes is far above this.
NULL_WEIGHT = 0.02

# Agreeing probes miss the truth by more than their interval only if their variance is under about
# a third of the one that the spectrum predicts.
_TINY_VARIANCE = 1 / 4

_LEAST_RISK, _MOST_RISK = 0.5, 0.8  # of the chance of error that is allowed
_AMPLE_FREEDOM = 20  # from which a sample variance is good to a third

# A sample is the midpoint of the Gauss and Radau rules, so it has half of what only one has.
_MIDPOINT_SHARE = 1 / 2
_WEIGHT_DEVIATION = math.sqrt(2)  # of a probe's weight on a lone eigenvalue, which is χ²
_LONE_SPREAD = 0.5  # over the mean; the weight on eight eigenvalues together has as much
_LEAST_WEIGHT = 0.05  # the mean of eight such weights is lower with a chance of 6e-5

MOST_SKEWNESS = math.sqrt(8)  # that of χ² with one degree of freedom: one eigenvalue alone
_LEAST_FREEDOM = 5  # degrees of freedom that control variates must leave
_FEWEST_PROBES = 8  # which leave that many after the mean and two controls
_JACKKNIFE_PROBES = 13  # with fewer, the jackknife's variance is mostly noise
_COLLINEAR = 1e-5  # controls that differ by less than this say the same thing
_MOST_LEVERAGE = 0.99
_SAMPLE_SKEWNESS = 3  # times its excess, since the runs that miss a long tail look least skewed


def risk(confidence: float, freedom: float = 0) -> float:
    """The chance of error that an interval is built for: half of what is allowed, or more.

    The rest pays for what Student's t does not know: that the samples are not normal, and that a
    run stops when its variance looks small. Both matter less with more degrees of freedom.
    """
    ample = freedom / (freedom + _AMPLE_FREEDOM)
    return (1 - confidence) * (_LEAST_RISK + (_MOST_RISK - _LEAST_RISK) * ample**2)


def with_whole_risk(confidence: float, freedom: float) -> float:
    """The confidence to ask for, so that an interval keeps back none of the allowed risk."""
    share = risk(confidence, freedom) / (1 - confidence)
    return max(1 - (1 - confidence) / share, confidence / 2)


def least_probes(confidence: float, doubtful: bool = False) -> int:
    """So many that the accident is rare: 8 at 95%, or 16 if their variance is `doubtful`."""
    chance = _AGREEING if doubtful else _BLIND
    needed = math.log(_RARE_SHARE * risk(confidence)) / math.log(chance)
    return max(round(needed), _FEWEST_PROBES)


def quantile(freedom: float, confidence: float) -> float:
    """Standard errors on each side."""
    return -float(stdtrit(freedom, risk(confidence, freedom) / 2))


def skewness_factor(skewness: float, probes: int, confidence: float) -> float:
    """By how much skewed samples widen Student's interval, which then misses on one side only.

    To first order this is the Cornish-Fisher term. The exponential follows the true quantiles
    of χ² samples, the most skewed that probes give, from 8 probes on and up to 99.9%.
    """
    one_sided = float(stdtrit(max(probes, _FEWEST_PROBES) - 1, max(confidence, 0.5)))
    return math.exp(min(skewness, MOST_SKEWNESS) * one_sided / (3 * math.sqrt(probes)))


def norm_quantile(terms: float, probes: int, confidence: float) -> float:
    """The same for the norm of a vector whose error is in effect a sum of so many χ² terms."""
    return math.sqrt(fdtri(terms, terms * (probes - 1), 1 - risk(confidence)))


def share_of_squares(probes: int, confidence: float) -> float:
    """The half-width for a mean of squared normal draws, as a share of it: that mean is χ²."""
    return probes / float(chdtri(probes, 1 - risk(confidence))) - 1


class Shape(NamedTuple):
    """What the spectrum predicts of one probe's distribution."""

    deviation: float
    """Zero if unknown."""
    skewness: float
    hidden: float = 0.0
    """The most that one eigenvalue can move the mean, if all the probes agree on its weight."""
    least_deviation: float = 0.0
    """What holds whatever the samples show."""

    @classmethod
    def of(cls, nodes: Array, weights: Array, values: Array, degree: int, probes: int) -> "Shape":
        """From f at the nodes of the probes' joint rule, whose weights count eigenvalues.

        A Gaussian probe of r(A) has the variance 2·Σr(λ)² and the third moment 8·Σr(λ)³. Here r is
        what a polynomial leaves of f: the controls take out the powers of A up to this degree,
        and sign probes the constant.
        """
        unit = float(np.abs(values).max(initial=0))
        if not (0 < unit < math.inf and weights.sum() > 0):
            return cls(0.0, 0.0)
        x = nodes - np.average(nodes, weights=weights)
        root = np.sqrt(weights)
        basis = np.vander(x / (np.abs(x).max() or 1), degree + 1) * root[:, None]
        target = values / unit * root
        residual = (target - basis @ np.linalg.lstsq(basis, target)[0]) / root
        variance = 2 * float(weights @ residual**2)
        if not variance > 0:
            return cls(0.0, 0.0)
        skewness = 8 * abs(float(weights @ residual**3)) / variance / math.sqrt(variance)
        seen = np.minimum(probes * weights / _AGREED_WEIGHT, 1)
        hidden = float(np.max(seen * np.abs(residual)))
        # Probes that give a lone eigenvalue little weight understate its variance too, just when
        # their mean is furthest off. It counts once, whatever they gave it.
        variance = max(variance, (_WEIGHT_DEVIATION * hidden) ** 2)
        return cls(unit * math.sqrt(variance), min(skewness, MOST_SKEWNESS), unit * hidden)

    @classmethod
    def of_midpoints(cls, gauss: "Shape", radau: "Shape", radii: Array) -> "Shape":
        """The Radau rules show what an eigenvalue that no node has found may add to a midpoint."""
        deviation, hidden = _MIDPOINT_SHARE * radau.deviation, _MIDPOINT_SHARE * radau.hidden
        # The weight of a lone eigenvalue varies from probe to probe, and that of a cluster hardly.
        lone = np.ptp(radii) > radii.mean() and deviation > gauss.deviation
        surely_lone = lone and radii.std() > _LONE_SPREAD * radii.mean()
        # Once the two rules agree, Lanczos has come near enough to it.
        unfound = surely_lone and gauss.hidden < hidden < radii.mean() / _LEAST_WEIGHT
        return cls(
            max(gauss.deviation, deviation),
            radau.skewness if lone else gauss.skewness,
            max(gauss.hidden, radau.hidden),
            _WEIGHT_DEVIATION * hidden if unfound else 0.0,
        )


class Mean(NamedTuple):
    value: float
    half_width: float
    coefficients: Array
    """Those of the controls."""
    probes_needed: int
    """The fewest with which the half-width holds."""
    probes_trusted: int
    """The fewest from which it rests on the samples' own variance, and not on the predicted one."""


def mean(
    samples: Array,
    controls: Sequence[Array],
    confidence: float,
    shape: Shape,
    truncation: float = 0.0,
    rounding: float = 0.0,
) -> Mean:
    """The mean of samples that are regressed on controls, each of which has expectation zero.

    The half-width is to be added to `truncation`, a bound on the samples' common error. Samples
    that differ by no more than their `rounding` count as equal.
    """
    m = len(samples)
    fit = _regress(samples, controls)
    equal = fit.error <= rounding
    tiny = fit.error * math.sqrt(m) < math.sqrt(_TINY_VARIANCE) * shape.deviation
    needed = least_probes(confidence, doubtful=equal)
    trusted = least_probes(confidence, doubtful=equal or tiny)
    if m < 2 or (equal and m < least_probes(confidence)):
        return Mean(fit.value, math.inf, fit.coefficients, needed, trusted)
    few = m < least_probes(confidence)
    error = max(fit.error, (shape.deviation if few else shape.least_deviation) / math.sqrt(m))

    t = quantile(fit.freedom, confidence)
    if truncation and error:
        # That error pushes towards one end only, so less of the risk is needed for the other.
        allowed = risk(confidence, fit.freedom)
        least = -float(stdtrit(fit.freedom, allowed))
        other = float(stdtr(fit.freedom, -least - 2 * truncation / error))
        t = -float(stdtrit(fit.freedom, allowed - min(other, allowed / 2)))

    # Normal samples would show a skewness of about √(4/m) by chance. The predicted one counts less
    # if the spectrum explains under half of the deviation.
    shown = _SAMPLE_SKEWNESS * (fit.skewness - math.sqrt(4 / m))
    explained = 1.0
    if error and shape.deviation:
        explained = min(2 * shape.deviation / (error * math.sqrt(m)), 1)
    skewness = MOST_SKEWNESS if few else max(shown, explained**3 * shape.skewness)
    t *= skewness_factor(skewness, m, confidence)
    hidden = shape.hidden if m < trusted and not few else 0.0
    return Mean(fit.value, t * error + hidden, fit.coefficients, needed, trusted)


def half_width(samples: Array, confidence: float, skewness: float) -> float:
    """For the plain mean of samples whose skewness is known."""
    m = len(samples)
    t = quantile(m - 1, confidence) * skewness_factor(skewness, m, confidence)
    return t * _regress(samples, []).error


class _Fit(NamedTuple):
    value: float
    error: float
    """Its standard error."""
    freedom: int
    skewness: float
    """That of the residuals, without its sign."""
    coefficients: Array


def _regress(samples: Array, controls: Sequence[Array]) -> _Fit:
    """Least squares on the controls, of which the fit at zero is the estimate of the mean."""
    m, value = len(samples), float(samples.mean())
    coefficients = np.zeros(len(controls))
    residuals = samples - value
    unit = float(np.abs(residuals).max())
    if m < 2 or not 0 < unit < math.inf:
        return _Fit(value, 0.0 if unit == 0 else math.inf, max(m - 1, 1), 0.0, coefficients)
    residuals /= unit
    weights = leverages = np.full(m, 1 / m)  # of each sample, in the value and in its own fit
    used = max(min(len(controls), m - 1 - _LEAST_FREEDOM), 0)
    if used:
        C = np.array(controls[:used]).T
        offsets = weights @ C
        sizes = np.abs(C - offsets).max(axis=0)
        C = (C - offsets) / sizes
        offsets /= sizes
        inverse = np.linalg.pinv(C, rtol=_COLLINEAR)
        fitted = inverse @ residuals
        value -= unit * float(offsets @ fitted)
        residuals -= C @ fitted
        weights = weights - offsets @ inverse
        leverages = leverages + np.vecdot(C, inverse.T)
        coefficients[:used] = unit * fitted / sizes

    freedom, squares = m - 1 - used, float(residuals @ residuals)
    variance = squares / freedom * float(weights @ weights)
    if used and m >= _JACKKNIFE_PROBES:  # the residuals may be largest where the controls are
        left_out = weights * residuals / (1 - np.minimum(leverages, _MOST_LEVERAGE))
        variance = max(variance, float(left_out @ left_out))
    skewness = abs(float(residuals**2 @ residuals)) * math.sqrt(m) / (squares**1.5 or 1)
    return _Fit(value, unit * math.sqrt(variance), freedom, skewness, coefficients)
