"""The number of eigenvalues between two points: the trace of a function with two jumps."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from funnystrom._estimators import statistics
from funnystrom._estimators.density import Density, Probed
from funnystrom._estimators.readings import Reading
from funnystrom._krylov import counting
from funnystrom._krylov.counting import Bracket
from funnystrom._krylov.rounding import DOUBLE
from funnystrom_core.arrays import Array

_WHOLE = 1e-6  # an end this near to a whole number may be on its wrong side by rounding

_STEPS_A_BIN = 8  # with fewer, the moments leave much of a bin's count in doubt
_FEWEST_BINS, _MOST_BINS = 5, 24
_WIDE = 30  # the mean of the nodes over their lowest tenth, from which bins are geometric
_MARGIN = 0.02  # on each side, since the outermost nodes lie inside the spectrum


class Count(NamedTuple):
    reading: Reading
    low: float
    high: float
    """The ends of the interval, which are whole numbers."""


class Counter:
    """Counts in closed intervals. It keeps what it has found for each end, for the next one."""

    def __init__(self, density: Density, confidence: float) -> None:
        self.density = density
        self.confidence = confidence
        self._below = cache(self._weight_below)
        # A count jumps, so it gets the worst case of rounding, as NumPy's `matrix_rank` does.
        rest, n = density.rest, len(density.values)
        largest = max(density.values.max(initial=0), rest.gauss[0].max() if rest else 0)
        self._blur = (n + (rest.n if rest else 0)) * DOUBLE * float(largest)

    def count(self, low: float, high: float) -> Count:
        """An eigenvalue within rounding of an end counts in the value, but not surely."""
        values, delta = self.density.values, self.density.delta + self._blur
        maybe = int(np.count_nonzero((low - delta <= values) & (values <= high + delta)))
        sure_from = low + delta if low > 0 else -math.inf
        sure = int(np.count_nonzero((sure_from <= values) & (values <= high - delta)))
        known = Count(Reading(float(maybe), maybe, rounding=(maybe - sure) / 2), sure, maybe)
        if self.density.rest is None or high + self.density.rest.delta < self.density.rest.floor:
            return known
        rest = self._of_rest(self.density.rest, low, high)
        value = maybe + rest.reading.value
        reading = replace(rest.reading, value=value, size=value, rounding=known.reading.rounding)
        return Count(reading, sure + rest.low, maybe + rest.high)

    def _weight_below(self, x: float, side: int) -> Bracket:
        rest = self.density.rest
        assert rest is not None
        return counting.weight_below(rest.started.run, x + side * (rest.delta + self._blur), side)

    def _of_rest(self, rest: Probed, low: float, high: float) -> Count:
        """Each probe's weight between the ends is bracketed, and each bound has its own mean."""
        nothing = Bracket(*np.zeros((2, len(rest.norms))))
        before, after = (
            self._below(low, side) if low > rest.floor else nothing for side in (-1, 1)
        )
        under, over = self._below(high, -1), self._below(high, 1)
        least = self._mean(rest, np.maximum(under.low - after.high, 0), low, high)
        most = self._mean(rest, over.high - before.low, low, high)
        middle = self._mean(rest, (over.low + over.high - before.low - before.high) / 2, low, high)

        ends = np.clip([least.value - least.half_width, most.value + most.half_width], 0, rest.n)
        first, last = sorted([math.ceil(ends[0] - _WHOLE), math.floor(ends[1] + _WHOLE)])
        value = min(max(middle.value, first), last)
        half = (last - first) / 2
        truncation = min(max(most.value - least.value, 0) / 2, half)
        reading = Reading(value, value, 0.0, truncation, half - truncation)
        return Count(reading, first, last)

    def _mean(self, rest: Probed, samples: Array, low: float, high: float) -> statistics.Mean:
        nodes, weights = (each[rest.gauss[1] > 0] for each in rest.gauss)
        controls = rest.started.controls
        inside = ((low <= nodes) & (nodes <= high)).astype(float)
        degree, probes = sum(each.polynomial for each in controls), len(samples)
        shape = statistics.Shape.of(nodes, weights / probes, inside, degree, probes)
        # A few eigenvalues that no node has found yet are as skewed as a χ² with so many terms.
        skewness = statistics.MOST_SKEWNESS / math.sqrt(max(float(samples.mean()), 1))
        shape = shape._replace(skewness=max(shape.skewness, skewness))
        return statistics.mean(samples, [each.values for each in controls], self.confidence, shape)


def histogram_edges(density: Density, bins: int | None) -> Array:
    """Even bins, or for a spectrum that spans decades geometric ones, with one more down to 0."""
    points, rest, resolved = density.values, density.rest, float(_MOST_BINS)
    if rest is not None:
        points = np.append(points, rest.gauss[0][rest.gauss[1] > 0])
        resolved = rest.alpha.shape[1] / _STEPS_A_BIN
    positive = points[points > (rest.delta if rest else density.delta)]
    if not len(positive):
        return np.linspace(0.0, 1.0, (bins or 1) + 1)
    low, high = float(positive.min()), float(positive.max())
    if positive.mean() > _WIDE * np.quantile(positive, 0.1) and bins != 1:
        count = bins or int(np.clip(math.log2(high / low), _FEWEST_BINS, _MOST_BINS))
        return np.append(0.0, np.geomspace(low, high, count) * (1 + _MARGIN))
    count = bins or int(np.clip(resolved, _FEWEST_BINS, _MOST_BINS))
    margin = _MARGIN * (high - low if high - low > _MARGIN * high else high)
    start = max(low - margin, 0.0) if len(positive) == len(points) else 0.0
    # An irrational margin keeps the edges off round eigenvalues, which would count in two bins.
    return np.linspace(start, high + math.sqrt(2) * margin, count + 1)
