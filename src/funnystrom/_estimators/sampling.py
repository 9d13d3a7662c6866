"""From batches of probes to the reading of a trace."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from funnystrom._estimators import polynomial, statistics
from funnystrom._estimators.plan import Batch
from funnystrom._estimators.probes import Control, Probes, Started
from funnystrom._estimators.readings import Goal, Outcome, Reading, room_for_truncation
from funnystrom._krylov import quadrature
from funnystrom._krylov.quadrature import Integrals
from funnystrom._krylov.rounding import DOUBLE
from funnystrom._matrices.base import Perturbation
from funnystrom._matrices.powers import Powers, power_traces
from funnystrom_core.arrays import Array

TRUNCATION_SHARE = 0.3  # of the tolerance; steps cost far less than the probes that they save


class _Looked(NamedTuple):
    """A batch at its last look, without its vectors."""

    offsets: np.ndarray
    controls: list[Control]
    integrals: Integrals
    rounding: float
    steps: int


class Sampling:
    """The batches of one route. Only the last one can be taken further."""

    def __init__(self, probes: Probes, goal: Goal, powers: Powers | None = None) -> None:
        self.probes = probes
        self.goal = goal
        self._powers = powers
        self._batches: list[_Looked] = []
        self._last: Started | None = None

    def follow(self, batches: tuple[Batch, ...], degree: int = 0) -> Outcome:
        """Take the steps that these batches add to those so far, and raise the degree."""
        for index in range(max(len(self._batches) - 1, 0), len(batches)):
            batch = batches[index]
            if index == len(self._batches):
                self._last = None  # frees its vectors
                self._last = self.probes.start(range(batch.first, batch.first + batch.columns))
            elif batch.steps <= self._batches[index].steps:
                continue
            assert self._last is not None
            run, domain, offsets, controls, rounding, rules = self._last
            while run.steps < batch.steps and not run.exhausted:
                run.step()
            integrals = quadrature.integrate(run, self.probes.g, domain, rules)
            self._batches[index:] = [_Looked(offsets, controls, integrals, rounding, run.steps)]
        assert self._last is not None
        M, known = self._last.run.A.sparse, self._powers.degree if self._powers else 0
        if degree > known and M is not None and self.probes.counts_eigenvalues:
            self._powers = power_traces(M, degree)
        return self._outcome()

    def _polynomial(self) -> polynomial.Fitted | None:
        """It is subtracted whole. A regression could not find its coefficient where all the probes
        agree on the weight of a lone eigenvalue, which the polynomial is there to take out."""
        powers = self._powers
        if powers is None or any(2 * each.steps <= powers.degree for each in self._batches):
            return None
        return polynomial.fit([each.integrals for each in self._batches], powers)

    def _outcome(self) -> Outcome:
        last = self._batches[-1].integrals
        reading, doubt = self._reading()
        if last.singular:
            return Outcome(reading, rounding_excess=math.inf)
        # The tolerance must not rest on a value that is itself far off.
        tolerance = self.goal.tolerance(max(reading.size - reading.truncation, 0))
        room = float(room_for_truncation(tolerance, reading.rounding, TRUNCATION_SHARE))
        radius = float(last.radius.mean())
        excess = radius / room if radius > room > 0 else math.inf if radius > room else 0.0
        generous = self.goal.tolerance(reading.size + reading.truncation)
        rounding_excess = reading.rounding / generous if generous else 0.0
        return Outcome(reading, excess=excess, doubt=doubt, rounding_excess=rounding_excess)

    def _reading(self) -> tuple[Reading, float]:
        """The reading, and how many times too much weight a null vector may still have."""
        batches, confidence = self._batches, self.goal.confidence
        offsets = np.concatenate([each.offsets for each in batches])
        gauss, centres, radii, roundings, null_weights = (
            np.concatenate([getattr(each.integrals, name) for each in batches])
            for name in ("gauss", "centre", "radius", "rounding", "null_weight")
        )
        controls = [
            parts[0]._replace(values=np.concatenate([part.values for part in parts]))
            for parts in zip(*(each.controls for each in batches), strict=True)
        ]
        controls = [each for each in controls if each.varies]
        degree = sum(each.polynomial for each in controls)
        m = len(offsets)

        truncation = float(radii.mean())
        if controls and m > 1 and 0 < truncation < math.inf:
            # The controls take the sampling error out of the midpoints, but not out of the radii.
            truncation += statistics.half_width(radii, confidence, statistics.MOST_SKEWNESS)
        # Compression is a fixed change in the matrix, and makes no noise from probe to probe.
        assert self._last is not None
        perturbation = self._last.run.A.perturbation
        noise = float(roundings.mean()) * (
            1 - perturbation.norm / batches[-1].integrals.spectrum.delta
        )
        rounding = noise + batches[0].rounding

        # While a null vector is possible, the Radau rule rests on f at its pole and says nothing.
        doubt = float(null_weights.mean()) / statistics.NULL_WEIGHT
        singular = any(each.integrals.singular for each in batches)
        samples = offsets + (gauss if doubt > 1 else centres)
        if fitted := self._polynomial():
            samples = samples - fitted.control.values
            rounding += fitted.control.rounding
        shape = self._shape(degree, doubt, fitted)
        values = [each.values for each in controls]
        mean = statistics.mean(samples, values, confidence, shape, truncation, rounding / m**0.5)
        rounding += float(np.abs(mean.coefficients) @ [each.rounding for each in controls])
        if perturbation.norm:
            slope = float(mean.coefficients @ [each.polynomial for each in controls])
            rounding += self._compression_error(perturbation, slope)

        needed = mean.probes_needed
        searching = batches[0].integrals.searching
        if searching:  # a probe misses the null vector of a repeated row with a chance of one half
            needed = statistics.least_probes(confidence, doubtful=True)
        value = float(self.probes.g.at_zero) if singular else mean.value
        reading = Reading(
            value,
            abs(value),
            rounding + DOUBLE * abs(mean.value),
            truncation,
            mean.half_width,
            singular=singular or doubt > 1 or (searching and m < needed),
            probes=m,
            probes_needed=needed,
            probes_trusted=mean.probes_trusted,
            steps=max(each.steps for each in batches),
        )
        return reading, doubt

    def _compression_error(self, perturbation: Perturbation, slope: float) -> float:
        """The change in tr g(M) − slope·tr M, since the linear control is compressed too.

        Weyl's inequality bounds each eigenvalue's move. Where the weights count eigenvalues, that
        of Hoffman and Wielandt bounds the sum of their squares, which as a rule says more.
        """
        looks = [each.integrals for each in self._batches]
        weights = np.concatenate([each.rules[0].weights.ravel() for each in looks])
        weights = weights / sum(len(each.gauss) for each in looks)
        slopes = np.concatenate(
            [each.spectrum.errors_beside(slope).ravel() / each.spectrum.delta for each in looks]
        )
        with np.errstate(over="ignore", invalid="ignore"):
            by_each = perturbation.norm * float(weights @ slopes)
            by_all = perturbation.frobenius * math.sqrt(weights @ slopes**2)
        small = not any(each.spectrum.null[each.rules[0].weights > 0].any() for each in looks)
        return min(by_each, by_all) if small and self.probes.counts_eigenvalues else by_each

    def _shape(
        self, degree: int, doubt: float, fitted: polynomial.Fitted | None
    ) -> statistics.Shape:
        """What the rules of all the batches predict of one sample."""
        assert self._last is not None
        integrals, n = [each.integrals for each in self._batches], self._last.run.A.n
        if fitted:  # the probes vary by what it leaves, also at the nodes that it has not seen
            integrals = [_minus_polynomial(each, fitted.p) for each in integrals]
        gauss = predicted_shape(integrals, 0, n, degree, self.probes.deflated_above)
        if doubt > 1 or not self.probes.g.alternating:
            return gauss
        radau = predicted_shape(integrals, 1, n, degree, self.probes.deflated_above)
        radii = np.concatenate([each.radius for each in integrals])
        return statistics.Shape.of_midpoints(gauss, radau, radii)


def _minus_polynomial(integrals: Integrals, p: Callable[[Array], Array]) -> Integrals:
    (gauss, radau), (at_gauss, at_radau) = integrals.rules, integrals.values
    return integrals._replace(values=(at_gauss - p(gauss.nodes), at_radau - p(radau.nodes)))


def predicted_shape(
    batches: Sequence[Integrals], which: int, n: int, degree: int, below: float = math.inf
) -> statistics.Shape:
    """From one of the two rules of all probes together, which make one rule for the spectrum."""
    nodes = np.concatenate([each.rules[which].nodes.ravel() for each in batches])
    weights = np.concatenate([each.rules[which].weights.ravel() for each in batches])
    values = np.concatenate([each.values[which].ravel() for each in batches])
    kept = (weights > 0) & (nodes <= below)
    # Weights must count eigenvalues, whatever the length of the starting vectors.
    total = float(weights.sum()) or 1.0
    probes = sum(len(each.gauss) for each in batches)
    length = total / (n * probes)
    counts = weights[kept] * (n / total)
    return statistics.Shape.of(nodes[kept], counts, values[kept] * length, degree, probes)
