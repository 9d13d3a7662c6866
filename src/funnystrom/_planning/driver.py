"""The adaptive driver, which divides the work between rank, probes and Lanczos steps.

Its choices rest on a model of cost and never on a clock, so a seed repeats.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from funnystrom._api.estimate import Estimate
from funnystrom._estimators.quantity import LEAST_PROBES, Goal, Quantity, Reading, Sampler, norm
from funnystrom._krylov import quadrature
from funnystrom._krylov.lanczos import MOST_STEPS, step_cost
from funnystrom._matrices import Matrix
from funnystrom._planning import growth
from funnystrom._planning.course import AIM, Course
from funnystrom._planning.deflation import Deflation
from funnystrom._support import notices

_DEFAULT_BUDGET = 200_000  # products; only a tolerance that is out of reach meets it
_RANK_SHARE = 0.75  # of a budget of products that is too small for the tolerance
_RESERVED_STEPS = 30  # at most; where a probe needs more, a budget does better on rank
_NEAR = 10  # times the tolerance, for the bounds from Â
_BATCH_BYTES = 1 << 27
_LOOKS = 2  # what all the looks at the error of a probe cost, in units of the last


class Driver:
    """One estimate."""

    def __init__(self, A: Matrix, quantity: Quantity, goal: Goal, key: int) -> None:
        self.A, self.quantity, self.goal = A, quantity, goal
        self.budget = goal.budget or _DEFAULT_BUDGET
        self.low_rank = Deflation(A, key, few_products=goal.budget is not None, inspects=False)
        self.sampler: Sampler | None = None
        self.drawn = 0
        self.bracket: Reading | None = None
        self.factored: Reading | None = None  # from a shortcut
        self.course = Course(self.low_rank.kind.by_columns)  # of the brackets
        self.rounds: list[Reading] = []  # from the probes at each rank
        # What the last probes said of the work left, and the state of the sketch at the time.
        self.wanted, self.surprise, self.missing = 0.0, 1.0, math.inf

    def run(self) -> Estimate[Any]:
        """The check of A waits until the end, since the first probes may make it needless."""
        try:
            reading, method = self._search()
        except ValueError:
            self.low_rank.inspect()  # it names a fault in A better than its symptoms do
            raise
        if method != "exact":
            self.low_rank.inspect()
        return self.finish(reading, method)

    def _search(self) -> tuple[Reading, str]:
        while True:
            probes, steps = self._forecast()
            k = math.ceil(probes)
            work = steps * step_cost(self.A, k) + _LOOKS * quadrature.cost(int(steps), k)
            rank = self._next_rank(work, probes * steps, steps)
            work = min(work, self._cost_of_growing(rank))
            if self.quantity.has_shortcut:
                self.factored = self.quantity.shortcut(min(work, self._exact_cost()))
                if self.factored and self.goal.met_by(self.factored):
                    break
            if self._exact_cost() <= work:
                return self.quantity.exact(), "exact"
            if rank:
                self._grow(rank)
            elif self._left() < (steps if self.rounds else 1) or self._is_hopeless(probes * steps):
                break
            else:
                self._probe(probes, steps)
            if (best := self._best()) and self.goal.met_by(best):
                break
            if self.sampler and self._is_stuck():
                if self._exact_could_help():
                    return self.quantity.exact(), "exact"
                break
        best = self._best() or Reading(math.nan, math.inf)
        if self.factored and self.factored.error <= best.error:
            self.A.count(self.A.n)
            return self.factored, "exact"
        return best, self._method()

    def _left(self) -> int:
        return self.budget - self.A.matvecs

    def _exact_cost(self) -> float:
        if self._left() < self.A.n:
            return math.inf
        affordable = self.quantity.exact_cost < 100 * self.A.cost(self.budget) + 1e10
        return 0.0 if self.goal.spends_budget and affordable else self.quantity.exact_cost

    def _cost_of_growing(self, rank: int | None) -> float:
        """To this rank and beyond, unless the bounds are about to close."""
        if rank and (self._rank_for_bounds() or math.inf) <= rank:
            return self.low_rank.cost(rank)
        return self.low_rank.outlay(rank)

    def _rank_for_bounds(self) -> int | None:
        """The rank at which the bounds from Â should meet the tolerance, if that is near."""
        return self.course.last_rank(self._tolerance()) if self.bracket else None

    def _tolerance(self) -> float:
        """For the value that the brackets are heading to."""
        return self.goal.tolerance(self.course.final_size())

    def _bracket_excess(self) -> float:
        """The bracket's error, in tolerances."""
        if self.bracket and (tolerance := self._tolerance()):
            return self.bracket.error / tolerance
        return math.inf

    def _steps(self) -> float:
        """A budget plans for wide bounds, as products that went on rank cannot be had back."""
        excess = math.inf if self.goal.budget else self._bracket_excess()
        return self.quantity.steps(self.low_rank, excess)

    def _first_batch(self) -> int:
        """Enough probes to trust their variance. Those of a flat spectrum are nearly normal.

        Where sure bounds are nearly narrow enough, the fewest will be well within the tolerance.
        But what a rank below 64 leaves has so few large eigenvalues that its probes are skewed.
        """
        sure = self.A.trace is not None and self.low_rank.rank >= 2 * growth.FIRST_RANK
        near = sure and self._bracket_excess() <= _NEAR
        doubled = self.quantity.wary or (self.low_rank.helpful and not near)
        return LEAST_PROBES * (2 if doubled else 1)

    def _forecast(self) -> tuple[float, float]:
        """The probes still needed at this rank, and the products that each takes."""
        steps = max(self.surprise * self._steps(), 2)
        if self.goal.spends_budget:
            return max(self._left() / steps, 1), steps
        if self.sampler:
            return max(self.wanted - self.sampler.probes, 4), steps
        # The variance falls at least as fast as the trace that Â leaves.
        gain = self.low_rank.missing / self.missing if 0 < self.missing < math.inf else 1.0
        return max(self.wanted * min(gain, 1) ** 2, self._first_batch()), steps

    def _next_rank(self, work: float, products: float, steps: float) -> int | None:
        low_rank, A = self.low_rank, self.A
        if not (low_rank.rank or self.rounds or self.goal.spends_budget) and self._is_flat():
            return None
        most = low_rank.rank + self._left() - self._reserve(steps)
        wish = None
        if self.goal.spends_budget or (self.goal.budget and products >= self._left()):
            wish = 4 * low_rank.rank
            most, work = min(most, _RANK_SHARE * self.budget), 30 * step_cost(A, self.budget)
            if not low_rank.rank and most > 0 and not self.quantity.gains_by(int(most)):
                return None
        else:
            work = min(work, step_cost(A, self.budget))
        rank = low_rank.next_rank(work, most, wish or self._rank_for_bounds())
        return rank if rank and self.quantity.uses_sketch() else None

    def _reserve(self, steps: float) -> float:
        """The products kept back from rank for a batch of probes, a small one on a tight budget."""
        batch, steps = self._first_batch(), min(steps, _RESERVED_STEPS)
        tight = 2 * batch * steps >= self.budget
        return min((LEAST_PROBES if tight else batch) * steps, batch * self.budget / 20)

    def _is_flat(self) -> bool:
        """Whether ‖A‖_F, if cheaper than a pilot sketch, shows that no few eigenvalues matter."""
        A = self.A
        if A.opaque or A.computed or 4 * A.cost(1) > self.low_rank.cost(growth.FIRST_RANK):
            return False
        squares = A.survey.squares
        return bool(squares and A.trace and A.trace / squares * A.trace > max(A.n / 4, 4000))

    def _grow(self, rank: int) -> None:
        aim = AIM * self._tolerance() if self.bracket else 0.0
        self.sampler = None
        error = self.quantity.bracket_error
        self.low_rank.grow_to(rank, (lambda diagonal: error(diagonal) / aim) if aim else None)
        self.bracket = bracket = self.quantity.bracket(self.low_rank)
        if bracket:
            self.course.points.append((self.low_rank.rank, norm(bracket.value), bracket.error))

    def _probe(self, probes: float, steps: float) -> None:
        A, left = self.A, self._left()
        if self.sampler is None:
            self.sampler, k = self.quantity.sampler(self.low_rank), self._first_batch()
            self.rounds.append(Reading(math.nan))
            k = min(k, max(int(left / steps), min(left // 3, LEAST_PROBES), min(left // 2, 2), 1))
        else:
            widest = max(min(_BATCH_BYTES // (A.n * A.dtype.itemsize), 128), 8)
            k = min(8 * math.ceil(probes / 8), 3 * self.sampler.probes, widest, int(left / steps))
        sampler = self.sampler
        # Lanczos gives way to the exact answer once it has cost as much.
        most_steps = min(left // k, MOST_STEPS, max(self._exact_cost() / sampler.step_cost(k), 8))
        planned = sampler.probes + max(int(min(probes, left / steps)), k)
        # A first batch that foresees far more steps than forecast stops, so that we can plan again.
        patience = 4 * steps if len(self.rounds) == 1 and not sampler.probes else math.inf
        other_way = self.quantity.has_shortcut or self._exact_cost() < math.inf
        if self.goal.budget or not (self.low_rank.helpful or other_way):
            patience = math.inf
        elif not sampler.probes:
            patience = min(patience, self._exact_cost() / step_cost(A, k))
        self.rounds[-1] = reading = sampler.draw(self.drawn, k, int(most_steps), planned, patience)
        self.drawn += k

        tolerance = self.goal.tolerance(reading.value)
        room = max(tolerance - reading.bias - reading.rounding, tolerance / 4)
        excess = min(reading.sampling / room, 1e9) if room else 1e9
        self.wanted, self.missing = 1.1 * sampler.probes * excess**2, self.low_rank.missing
        self.wanted = max(self.wanted, sampler.probes + reading.probes_owed)
        self.surprise = sampler.steps / self._steps()
        if sampler.gave_up:
            self.sampler, self.wanted = None, 0

    def _is_stuck(self) -> bool:
        """Whether more probes would be of no use."""
        reading = self.rounds[-1]
        fixed = reading.bias + reading.rounding
        beyond = fixed >= 0.95 * self.goal.tolerance(reading.value)
        if beyond and self._exact_could_help():
            return True
        return reading.singular or (beyond and reading.sampling <= fixed / 2)

    def _exact_could_help(self) -> bool:
        reading = self.rounds[-1]
        spent = step_cost(self.A, self.A.matvecs)
        needed = reading.singular or reading.bias > max(reading.rounding, reading.sampling)
        return (needed and self._exact_cost() < 30 * spent) or self._exact_cost() < 1e10

    def _is_hopeless(self, products: float) -> bool:
        return self.goal.budget is None and bool(self.rounds) and products > 4 * self.budget

    def _sampled(self) -> Reading | None:
        """The rounds of probes are independent, and are weighted by their accuracy."""
        rounds = [each for each in self.rounds if 0 < each.error < math.inf]
        if len(rounds) < 2 or not 0 < self.rounds[-1].error < math.inf:
            return self.rounds[-1] if self.rounds else None
        errors = np.array([each.error for each in rounds])
        weights = (errors.min() / errors) ** 2
        pairs = list(zip(weights / weights.sum(), rounds, strict=True))
        return Reading(
            sum(w * each.value for w, each in pairs),
            math.hypot(*(w * each.sampling for w, each in pairs)),
            sum(w * each.bias for w, each in pairs),
            sum(w * each.rounding for w, each in pairs),
            None if rounds[0].widths is None else sum(w * each.widths for w, each in pairs),
            probes=rounds[-1].probes,
            lean=sum(w * each.lean for w, each in pairs),
        )

    def _best(self) -> Reading | None:
        sampled, bracket = self._sampled(), self.bracket
        if sampled is None or (bracket and bracket.error <= sampled.error):
            return bracket
        if bracket and bracket.widths is None:  # a value beyond sure bounds is better on them
            ends = bracket.value - bracket.error, bracket.value + bracket.error
            value, guess = np.clip([sampled.value, sampled.value + sampled.lean], *ends).tolist()
            return replace(sampled, value=value, lean=guess - value)
        return sampled

    def _method(self) -> str:
        used = self.low_rank.rank and (self.low_rank.helpful or not self.rounds)
        return "+".join([self.low_rank.kind.method] * bool(used) + ["lanczos"] * bool(self.rounds))

    def finish(self, reading: Reading, method: str) -> Estimate[Any]:
        goal, value = self.goal, reading.value
        converged = goal.met_by(reading)
        if method == "exact" and goal.spends_budget:
            converged = not reading.singular
        if not converged and (reading.singular or not goal.spends_budget):
            notices.warn(self._shortfall(reading))
        widths = reading.error if reading.widths is None else reading.widths
        with np.errstate(invalid="ignore"):
            low = np.nan_to_num(value - widths, nan=-math.inf, neginf=-math.inf)
            high = np.nan_to_num(value + widths, nan=math.inf, posinf=math.inf)
        if not np.ndim(value):
            value, interval = goal.best_guess(reading), (float(low), float(high))
            return Estimate(
                float(value), interval, goal.confidence, converged, self.A.matvecs, method
            )
        value, low, high = (np.asarray(each, self.A.dtype) for each in (value, low, high))
        ends = np.nextafter(low, -math.inf), np.nextafter(high, math.inf)
        return Estimate(value, ends, goal.confidence, converged, self.A.matvecs, method)

    def _shortfall(self, reading: Reading) -> str:
        if reading.singular:
            return (
                f"A is singular, or could not be told from a singular matrix in {self.A.dtype} "
                f"with {self.A.matvecs} products, and f has a pole at zero; give a positive shift"
            )
        tolerance = self.goal.tolerance(reading.value)
        if reading.probes_owed and self.goal.budget and reading.rounding <= tolerance:
            return f"max_matvecs={self.goal.budget} leaves too few probes to trust the interval"
        if reading.rounding >= max(reading.bias, reading.sampling):
            cause = f"rounding in {self.A.dtype} allows no better"
        elif self.goal.budget:
            cause = f"max_matvecs={self.goal.budget} is spent"
        else:
            cause = (
                f"it would take more than {_DEFAULT_BUDGET:,} products or {MOST_STEPS:,} Lanczos "
                "steps; loosen it, or set max_matvecs"
            )
        return (
            f"the error may be {reading.error:.2g}, above the tolerance of {tolerance:.2g}: {cause}"
        )
