"""diag f(A), from bounds, from probes, or exactly. A resolvent can use a preconditioner."""

import math
from dataclasses import replace

import numpy as np

from funnystrom._estimators import bounds, statistics
from funnystrom._estimators.columns import (
    TRUNCATION_SHARE,
    ColumnTask,
    sample_digits,
    sample_tolerance,
)
from funnystrom._estimators.diagonal_probes import (
    ConditionalDraws,
    DiagonalProbes,
    PlainDiagonalProbes,
    ResolventDiagonalProbes,
    diagonals_of,
    sure_bounds,
)
from funnystrom._estimators.plan import Batch, Plan
from funnystrom._estimators.readings import UNKNOWN, Goal, Outcome, Reading, norm
from funnystrom._estimators.task import Iteration, Request
from funnystrom._estimators.trace import resolvent_diagonal
from funnystrom._estimators.workspace import Workspace
from funnystrom._krylov.actions import Action, Errors
from funnystrom._preconditioners import Cholesky
from funnystrom._support.functions import Function, Resolvent
from funnystrom_core import factor, tall
from funnystrom_core.arrays import Array, epsilon

_SHAPE_PROBES = 16  # that show over how many entries the error is spread


class _Moments:
    """The mean and the variance of each entry of samples that come in batches."""

    def __init__(self, n: int) -> None:
        self.count = 0
        self.terms = 1.0
        """‖error‖² is a sum of χ² terms. This is their effective number, (tr Σ)²/tr Σ²."""
        self._origin, self._sums, self._squares = np.zeros((3, n))
        self._unit = 1.0

    def add(self, samples: Array) -> None:
        """It takes over the samples, which are the columns."""
        k = samples.shape[1]
        if not self.count:
            self._origin = samples.mean(axis=1)  # sums about this point do not cancel
            self._unit = factor.power_of_two(tall.root_mean_square(samples))
        samples -= self._origin[:, None]
        samples /= self._unit
        self._sums += samples.sum(axis=1)
        self._squares += np.einsum("ij,ij->i", samples, samples)
        if not self.count and (pairs := min(k, _SHAPE_PROBES) // 2) >= 2:
            # The angles between independent differences show `terms`. We take a third, to be safe.
            gram = tall.gram(samples[:, : 2 * pairs : 2] - samples[:, 1 : 2 * pairs : 2])
            across = np.mean(gram[np.triu_indices(pairs, 1)] ** 2)
            self.terms = max(gram.diagonal().mean() ** 2 / (3 * across), 1) if across else 1
        self.count += k

    def mean(self) -> Array:
        return np.asarray(self._origin + self._unit * self._sums / self.count)

    def standard_errors(self) -> Array:
        m = self.count
        variances = np.maximum(self._squares - self._sums**2 / m, 0) / (m - 1)
        return np.asarray(self._unit * np.sqrt(variances / m))


class Diagonal(ColumnTask):
    """For any f. The tolerance is on the 2-norm, and each entry gets an interval of its own."""

    def __init__(self, workspace: Workspace, f: Function, goal: Goal) -> None:
        super().__init__(workspace, goal)
        self.f = f
        self.request = Request(
            Iteration.ACTION,
            f,
            digits=sample_digits(goal),
            least_probes=statistics.least_probes(goal.confidence, doubtful=True),
            vector=True,
            eigenvectors=True,
        )

    def prepare(self, plan: Plan) -> None:
        self.workspace.prepare(plan, lambda diagonal: bounds.trace_gap(self.f, diagonal))

    def begin(self, plan: Plan) -> None:
        self._probes: DiagonalProbes | None = None
        self._moments = _Moments(self.workspace.system.n)
        self._truncation = self._rounding = self._size = 0.0
        self._steps, self._singular = 0, False
        self._reading = replace(UNKNOWN, value=np.full(self.workspace.system.n, math.nan))
        self._sketch_rounding = 0.0
        self._bounds = None if plan.direct else self._bounds_from_sketch()

    def _new_probes(self, plan: Plan) -> DiagonalProbes:
        low_rank = self.workspace.low_rank if plan.deflated else None
        return PlainDiagonalProbes(self.workspace.system.base, self.f, low_rank, plan.seed)

    def start(self, batch: Batch, plan: Plan) -> Action:
        if self._probes is None:
            self._probes = self._new_probes(plan)
            self._size = norm(self._probes.base)
        action = self._probes.start(batch, plan.frugal)
        self.problem = self._probes.problem
        return action

    def allowed(self, errors: Errors) -> Array:
        assert self._probes is not None
        gain, n = self._probes.gain(errors), len(self._probes.base)
        # Before the first reading, we go by a sample: it is at most about √n times as long.
        size = self._size or gain * errors.lengths / math.sqrt(n)
        tolerance = sample_tolerance(self.goal, size)
        with np.errstate(divide="ignore", invalid="ignore"):
            allowed = TRUNCATION_SHARE * tolerance / gain
        return np.broadcast_to(np.nan_to_num(allowed), errors.lengths.shape)

    def collect(self, batch: Batch, block: Array, errors: Errors) -> None:
        assert self._probes is not None
        gain = self._probes.gain(errors)
        self._moments.add(self._probes.samples(block))
        self._truncation += float(np.sum(gain * errors.truncation))
        self._rounding += float(np.sum(gain * errors.rounding))
        self._steps = max(self._steps, batch.steps)
        self._singular |= errors.singular and self.f.has_pole
        self._reading = self.singular() if self._singular else self._sampled_reading(self._probes)
        self._size = self._reading.size

    def _sampled_reading(self, probes: DiagonalProbes) -> Reading:
        m, confidence = self._moments.count, self.goal.confidence
        value, limits = probes.base + self._moments.mean(), self._limits()
        if limits:
            value = np.clip(value, *limits)
        n, size = len(value), norm(value)
        truncation, rounding = self._truncation / m, self._rounding / m + probes.rounding
        errors = self._moments.standard_errors() if m > 1 else np.full(n, math.inf)
        if m < self.request.least_probes and norm(errors) <= rounding:
            errors = np.full(n, math.inf)
        sampling, widths = math.inf, errors
        if m > 1:
            sampling = statistics.norm_quantile(self._moments.terms, m, confidence) * norm(errors)
            widths = probes.widths(self._moments.mean(), errors, m, confidence)
        # Of a vector of known length, at most a share `risk` of the entries can exceed this.
        exceeding = max(statistics.risk(confidence) * n, 1)
        widths = widths + (truncation + rounding) / math.sqrt(exceeding)
        reading = Reading(value, size, rounding, truncation, sampling, widths)
        reading = replace(reading, nonnegative=bool(limits and limits[0].min() >= 0))
        needed = self.request.least_probes
        return self._stored(replace(reading, probes=m, probes_needed=needed, steps=self._steps))

    def _limits(self) -> tuple[Array, Array] | None:
        """Bounds on the entries that surely hold, if any are known."""
        return None

    def _stored(self, reading: Reading) -> Reading:
        """Count the rounding of the value to the type of A as well."""
        error = epsilon(self.workspace.given.A.dtype) / 2 * reading.size
        return replace(reading, rounding=reading.rounding + error)

    def outcome(self, last: Outcome) -> Outcome:
        excess = max(last.rounding_excess * TRUNCATION_SHARE, self._sketch_rounding)
        return replace(last, reading=self._reading, bounds=self._bounds, rounding_excess=excess)

    def _bounds_from_sketch(self) -> Reading | None:
        """The diagonal of f(A) − f(Â) is not negative, and adds up to the gap in the trace."""
        low_rank, (B, _, scale) = self.workspace.low_rank, self.workspace.system.balanced
        if low_rank is None or scale is not None:
            return None
        if (ends := bounds.trace_bounds(B, low_rank, self.f)) is None:
            return None
        gap = ends[1] - ends[0]
        tolerance = self.goal.tolerance(max(map(abs, ends)))
        if low_rank.decay.exhausted and self.workspace.system.can_widen and tolerance:
            self._sketch_rounding = gap / tolerance
        if gap > tolerance:  # hopeless, and the diagonal takes a sweep
            return None
        value = diagonals_of(low_rank.eigenpairs, self.f)[1]
        rounding = min(bounds.rounding_in_trace(B, low_rank, self.f), gap)
        widths = np.full(B.n, gap)
        return self._stored(Reading(value, norm(value), rounding, gap - rounding, widths=widths))

    def directly(self, plan: Plan) -> Reading:
        cholesky = self.workspace.cholesky(plan)
        entries = self._by_cholesky(cholesky) if cholesky else self._by_eigenvectors()
        if entries is None:
            return self.singular()
        value, widths = entries
        size = max(norm(value), np.finfo(float).tiny if cholesky else 0.0)
        return self._stored(Reading(value, size, norm(widths), widths=widths))

    def _by_cholesky(self, factor: Cholesky) -> tuple[Array, Array] | None:
        raise NotImplementedError

    def _by_eigenvectors(self) -> tuple[Array, Array] | None:
        eigen = self.workspace.eigendecomposition(vectors=True)
        spectrum = eigen.spectrum(self.workspace.system.A, self.f)
        if self.f.has_pole and spectrum.null.any():
            return None
        return eigen.diagonal(spectrum)

    def singular(self) -> Reading:
        """The reading for a matrix that cannot be told from a singular one."""
        n = self.workspace.system.n
        value = np.full(n, self.f.at_zero if self.f.has_pole else math.nan)
        return Reading(value, math.inf, math.inf, widths=np.full(n, math.inf), singular=True)


class ResolventDiagonal(Diagonal):
    """The diagonal of constant·I + weight·S⁻¹."""

    def __init__(self, workspace: Workspace, f: Function, form: Resolvent, goal: Goal) -> None:
        super().__init__(workspace, f, goal)
        self.form = form
        self.request = replace(self.request, preconditioned=True, inverse=True)

    def _new_probes(self, plan: Plan) -> DiagonalProbes:
        system = self.workspace.system
        P = self.workspace.planned(plan)
        low_rank = self.workspace.low_rank if plan.deflated else None
        if P and (low_rank or plan.neighbours):
            return ResolventDiagonalProbes(P, self.form, low_rank, plan.seed)
        if system.S.diagonal is not None and system.S.diagonal.min() > 0 and not plan.deflated:
            return ConditionalDraws(system, P, self.f, self.form, plan.seed)
        return super()._new_probes(plan)

    def _limits(self) -> tuple[Array, Array]:
        return sure_bounds(self.workspace.system, self.f, self.form)

    def _by_cholesky(self, factor: Cholesky) -> tuple[Array, Array] | None:
        return resolvent_diagonal(factor, self.form, self.workspace.system.A.eps, self.goal)
