"""Probes for a trace: vᵀf(A)v by Lanczos quadrature, less all that Â can tell."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from funnystrom._estimators import statistics
from funnystrom._estimators.controls import Balanced, Control, low_rank_forms
from funnystrom._estimators.quantity import LEAST_PROBES, Goal, Reading
from funnystrom._krylov import quadrature
from funnystrom._krylov.lanczos import Lanczos, next_check, step_cost, steps_left
from funnystrom._krylov.quadrature import Domain, Integrals
from funnystrom._matrices import Matrix, faults
from funnystrom._matrices.base import Survey
from funnystrom._preconditioners.deflated import Whitened
from funnystrom._preconditioners.nystrom import Whitener
from funnystrom._support import randomness
from funnystrom._support.functions import Function, Log, Ridge
from funnystrom._support.randomness import Stream
from funnystrom_core import draw, tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs

_BIAS_SHARE = 0.3  # of the tolerance, for the error of the quadrature


class Batch(NamedTuple):
    """Probes ready to run. A sample is its offset plus the integral of the sampler's function."""

    run: Lanczos
    domain: Domain
    offsets: Array
    controls: list[Control]


def needs_null_search(A: Matrix, f: Function) -> bool:
    """Whether a null vector would make tr f(A) infinite, and A may have one."""
    return f.has_pole and not A.floor


class Probing:
    """The batches of probes at one rank."""

    def __init__(self, A: Matrix, f: Function, goal: Goal, key: int) -> None:
        self.A, self.f, self.goal, self.key = A, f, goal, key
        self.M, self.g = A, f
        """The matrix that Lanczos runs on, and the function that is integrated."""
        self.at_floor = False
        """Whether the spectrum of M begins at its floor."""
        self._lean = 0.0
        self.probes = self.steps = 0
        self._samples = self._bias = self._rounding = np.zeros(0)
        self._controls: list[Control] = []
        self._nonsingular = self.gave_up = False

    def prepare(self, first: int, k: int) -> Batch:
        raise NotImplementedError

    def step_cost(self, k: int) -> float:
        return step_cost(self.M, k)

    def _signs(self, rows: int, first: int, k: int, stream: Stream = Stream.PROBES) -> Array:
        return randomness.block((rows, k), self.M.dtype, draw.signs, self.key, stream, first)

    def draw(self, first: int, k: int, most_steps: int, planned: int, patience: float) -> Reading:
        run, domain, offsets, controls = self.prepare(first, k)
        extra = self._extra_products()
        if self._controls:
            controls = [
                Control(np.append(old.values, new.values), new.rounding)
                for old, new in zip(self._controls, controls, strict=True)
            ]
        history: list[tuple[int, float]] = []
        # A look at the error is worth no more than the steps between two looks, unless they count.
        counted = self.goal.budget and self.A.opaque
        stride = 1 if counted else int(quadrature.cost(0, k) / self.step_cost(k))
        check = max(self.steps - extra - 1, stride, 1)  # the last batch's steps are a good guess
        met = 0  # the step at which the error first met the goal
        while True:
            last = run.exhausted or run.steps + extra >= most_steps
            if last or run.steps >= check:
                integrals = quadrature.integrate(run, self.g, domain, self.at_floor)
                reading = self._read(offsets, controls, integrals)
                excess = self._excess(reading, integrals, planned)
                if excess <= 1:
                    # Where the two errors are alike, a few more steps leave the sampling alone.
                    met = met or run.steps
                    ratio = float(integrals.radius.mean()) / (reading.sampling or math.inf)
                    more = met if 0.3 < ratio < 1.2 else met // 3
                    excess = 6 * ratio if ratio < 2 and run.steps < met + more else 0
                if last or excess <= 1 or integrals.singular:
                    break
                history.append((run.steps, excess))
                left = steps_left(history)
                if not met and run.steps >= 12 and run.steps + left > patience:
                    self.gave_up, extra = True, extra + int(2 * left)
                    break
                check = next_check(history, quadrature.cost(run.steps, k), self.step_cost(k))
                check = max(check, run.steps + stride)
                if not counted and self._saves_nothing(check, most_steps - extra, k):
                    check = most_steps
            run.step()
        self._nonsingular, self._lean = not reading.singular, reading.lean
        self._samples = np.append(self._samples, offsets + integrals.centre)
        self._bias = np.append(self._bias, integrals.radius)
        self._rounding = np.append(self._rounding, integrals.rounding)
        self._controls, self.probes, self.steps = controls, self.probes + k, run.steps + extra
        return reading

    def _saves_nothing(self, look: int, last: int, k: int) -> bool:
        """Whether a look is so near the last step that it costs more than the steps after it."""
        return last - look < min(look / 2, quadrature.cost(look, k) / self.step_cost(k))

    def _extra_products(self) -> int:
        return 0

    def _read(self, offsets: Array, controls: list[Control], integrals: Integrals) -> Reading:
        samples = np.concatenate([self._samples, offsets + integrals.centre])
        usable = [each for each in controls if each.varies]
        radii, m = np.concatenate([self._bias, integrals.radius]), len(samples)
        bias = float(radii.mean())
        if usable and m > 1 and 0 < bias < math.inf:
            # The controls take the sampling error out of the midpoints, but not out of the radii.
            spread = bias * float(np.std(radii / bias)) / math.sqrt(m - 1)
            bias += spread * statistics.quantile(m - 1, self.goal.confidence)
        value, sampling, coefficients = statistics.mean(
            samples, [each.values for each in usable], self.goal.confidence, bias
        )
        rounding = float(np.append(self._rounding, integrals.rounding).mean())
        rounding += float(np.abs(coefficients) @ [each.rounding for each in usable])
        # Each sign probe misses the null vector of a repeated row with a chance of one half.
        few = m < 2 * LEAST_PROBES and needs_null_search(self.A, self.f)
        doubted = not self._nonsingular and (few or integrals.unseen.mean() > quadrature.UNSEEN)
        if doubted and not self.probes:
            # The Radau rule then rests on f at a node near the pole, which says nothing of A.
            gauss, regressors = offsets + integrals.gauss, [each.values for each in usable]
            value = statistics.mean(gauss, regressors, self.goal.confidence)[0]
        return Reading(
            -math.inf if integrals.singular and isinstance(self.g, Log) else value,
            math.inf if m < LEAST_PROBES and sampling <= rounding else sampling,
            bias,
            rounding + 2e-16 * abs(value),
            singular=bool(integrals.singular or doubted),
            probes=m,
            lean=integrals.lean + (self._lean - integrals.lean) * self.probes / m,
        )

    def _excess(self, reading: Reading, integrals: Integrals, planned: int) -> float:
        """How many times too large the error of this batch's quadrature still is."""
        if not math.isfinite(reading.value):
            return math.inf
        # The tolerance must not rest on a value that is itself far off.
        tolerance = self.goal.tolerance(max(abs(reading.value) - reading.bias, 0))
        allowed, radius = _BIAS_SHARE * tolerance, float(integrals.radius.mean())
        if not self.probes and reading.bias:  # it may have all the room that is left
            room = tolerance - reading.sampling - reading.rounding
            allowed = max(allowed, room * radius / reading.bias)
        if reading.sampling < math.inf:
            final = reading.sampling * math.sqrt((self.probes + len(integrals.radius)) / planned)
            allowed = max(allowed, 0.1 * final)
        allowed = max(allowed, float(integrals.rounding.mean()) / 4, 1e-300)
        unseen = 0.0 if self._nonsingular else float(integrals.unseen.mean()) / quadrature.UNSEEN
        return max(radius / allowed, unseen)


class Direct(Probing):
    """Lanczos on A itself, for any f.

    The controls are f(Â), the balanced A if there is one, A − Â, and without an Â also A².
    """

    def __init__(
        self,
        A: Matrix,
        f: Function,
        found: Eigenpairs | None,
        balanced: Balanced | None,
        goal: Goal,
        key: int,
    ) -> None:
        super().__init__(A, f, goal, key)
        self.found, self.balanced = found if math.isfinite(f.at_zero) else None, balanced

    def _extra_products(self) -> int:
        return self.balanced is not None

    def prepare(self, first: int, k: int) -> Batch:
        A, found = self.A, self.found
        v = self._signs(A.n, first, k)
        product = A.multiply(v)
        if not self.probes:
            faults.check_products(A, v, product)
        linear, offsets, controls = np.zeros(k), np.zeros(k), []
        if found is not None:
            linear, forms = low_rank_forms(found, self.g, v)
            offsets -= forms
            controls.append(Control(forms, A.eps * float(np.abs(forms).max())))
        if self.balanced:
            controls.append(self.balanced.control(v))
        run = Lanczos(A, v, product)
        quadratic, lengths = run.moments()
        if A.trace is not None:
            controls.append(Control(quadratic - A.trace - linear, A.eps * A.trace))
        floor, _, squares, _ = A.survey if found is None else Survey()
        if squares is not None:
            controls.append(Control(lengths**2 - squares, 2 * A.eps * squares))
        size = float(np.hypot.reduce(lengths)) / math.sqrt(A.n * k)
        return Batch(run, Domain(floor, A.eps * size), offsets, controls)


@dataclass(frozen=True)
class _Deficit(Function):
    """weight·(1 − 1/x)."""

    weight: float
    operator_monotone = True

    def __call__(self, x: Any) -> Any:
        return self.weight * (1 - 1 / x)


class Preconditioned(Probing):
    """Lanczos on M = Sᵀ·(A + μI)·S/ν, which needs few steps, for the two f that allow it.

    log det(A + μI) = n·log ν − 2·log det S + tr log M, and
    tr A(A + μI)⁻¹ = n − (μ/ν)·tr SSᵀ + (μ/ν)·tr S(I − M⁻¹)Sᵀ.

    The control is the first-order term, the same form of M − I. Its mean needs a trace of A − Â
    over the range of Â, which would take a product for each column. One random companion for each
    probe estimates that trace.
    """

    def __init__(self, A: Matrix, f: Log | Ridge, whitener: Whitener, goal: Goal, key: int):
        super().__init__(A, f, goal, key)
        self.whitened, self.whitener = Whitened(A, f.shift, whitener), whitener
        self.sandwiched, self.at_floor = isinstance(f, Ridge), f.shift > 0
        ratio = f.shift / whitener.level
        if self.sandwiched:
            self.base = A.n * (1 - ratio) + ratio * whitener.deficit(1)
        else:
            self.base = A.n * math.log(whitener.level) - 2 * whitener.log_determinant
        self.M, self.g = self.whitened, _Deficit(ratio) if self.sandwiched else Log(0.0)

    def _extra_products(self) -> int:
        return self.A.trace is not None

    @np.errstate(invalid="ignore", over="ignore")
    def _inspect(self, both: Array, products: Array) -> None:
        """A probe and its companion add up to white noise, which checks A without a product.

        But in rows that Â does not reach they are mere signs, which miss a fault once in 2ᵏ⁻¹.
        """
        if not faults.is_unread(A := self.A):
            return
        (x, w), (Ax, Aw) = np.hsplit(both, 2), np.hsplit(products, 2)
        if self.whitener.found.support or not np.einsum("ij,ij->i", w, w).min() > 1e-6:
            faults.inspect(A)
        else:
            faults.inspect_by(A, x + w, Ax + Aw)

    def prepare(self, first: int, k: int) -> Batch:
        A, S, shift = self.A, self.whitener, self.whitened.shift
        values, trace = S.found.values, A.trace
        v = self._signs(A.n, first, k)
        start = S.apply_transposed(v) if self.sandwiched else v
        controls = []
        if trace is None:
            x = S.apply(start)
            product = self.whitened.finish(x, A.multiply(x))
        else:
            power = 1 + self.sandwiched
            mixtures, excess = S.complement(
                self._signs(power * S.rank, first, k, Stream.COMPANIONS)
            )
            both = np.zeros((A.n, 2 * k), A.dtype)
            tall.copy(start, both[:, :k])
            S.times(np.hstack([S.change(start), mixtures]), both)  # in one sweep over Â
            products = A.multiply(both)
            self._inspect(both, products)
            product = self.whitened.finish(tall.copy(both[:, :k]), tall.copy(products[:, :k]))
            mean = trace - tall.dots(both, products)[k:] + excess + shift * (A.n - S.deficit(power))
            rounding = A.eps * (trace + shift * A.n) / S.level
            forms = tall.dots(start, product) - mean / S.level
            if self.sandwiched:  # only then do the lengths vary
                forms -= tall.dots(start, start) - (A.n - S.deficit(1))
            controls.append(Control(forms, rounding))
        # A + μI is above both Â + μI and the floor of A plus μ, and so above any mixture of them.
        least = shift + (A.floor if not shift else 0.0)
        floor = max(shift / S.level, least / (least + S.level))
        size = float(np.hypot.reduce(values)) / math.sqrt(A.n) / S.level
        leeway = (faults.leeway(A) * values[0] + S.found.slack.max()) / S.level
        domain = Domain(floor, A.eps * (1 + size), leeway)
        return Batch(Lanczos(self.M, start, product), domain, np.full(k, self.base), controls)
