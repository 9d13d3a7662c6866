"""Tasks whose batches are blocks of vectors, each taken by a Krylov method to its tolerance."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from funnystrom._estimators.plan import Batch, Method, Plan
from funnystrom._estimators.readings import Goal, Outcome, Reading, room_for_truncation
from funnystrom._estimators.task import Iteration, Task
from funnystrom._estimators.workspace import Workspace
from funnystrom._krylov.actions import Action, Errors
from funnystrom._krylov.block import BlockAction
from funnystrom._krylov.chebyshev import ChebyshevAction, Series
from funnystrom._krylov.recurrence import LanczosAction
from funnystrom._krylov.rounding import Domain
from funnystrom._matrices import Matrix, faults
from funnystrom._support.functions import Function
from funnystrom._support.randomness import white_noise
from funnystrom_core import tall
from funnystrom_core.arrays import Array

TRUNCATION_SHARE = 0.15  # of the tolerance, for the error in each of many samples
_BUDGET_TOLERANCE = 1e-3  # relative, for such samples where there is only a budget
_DIRECT_ENTRIES = 1 << 24  # in a block that an exact factorisation takes at once
_SERIES_MARGIN = 0.7  # on the tolerance of a series, since later columns may come out shorter
_UNKNOWN_ERROR = 1e300  # tolerances; infinity marks a column that is yet to be computed


class Problem:
    """The g(M) that a route's batches take, times their columns."""

    def __init__(self, M: Matrix, g: Function, domain: Domain) -> None:
        self.M = M
        self.g = g
        self.domain = domain

    @classmethod
    def plain(cls, A: Matrix, f: Function) -> "Problem":
        """f(A). Where ‖A‖_F is unknown, two products that are not counted show it, and check A."""
        survey = A.survey
        if survey.squares is not None:
            return cls(A, f, Domain(survey.floor, math.sqrt(survey.squares / A.n)))
        noise = white_noise(A.n, 2, A.dtype)
        product = np.empty_like(noise)
        A.product(noise, product)
        faults.check_products(A, noise, product)
        faults.require_finite(A, typical := tall.root_mean_square(product))
        return cls(A, f, Domain(survey.floor, typical))

    @cached_property
    def series(self) -> Series | None:
        return None if self.M.sparse is None else Series.of(self.M.sparse, self.g)

    def start(
        self, block: Array, method: Method, frugal: bool, product: Array | None = None
    ) -> Action:
        """It takes over the block, and its product with M if that is known."""
        if method is Method.BLOCK:
            return BlockAction(self.M, self.g, self.domain, block)
        if method is Method.CHEBYSHEV:
            assert self.M.sparse is not None
            assert self.series is not None
            return ChebyshevAction(self.M.sparse, self.series, block)
        return LanczosAction(self.M, self.g, self.domain, block, product, not frugal)


class _Verdict(NamedTuple):
    """For each column: its truncation over the room for it, and its rounding in tolerances."""

    excess: Array
    rounding_excess: Array


class ColumnTask(Task):
    """Subclasses start each batch, set the error allowed in its columns, and collect them."""

    def __init__(self, workspace: Workspace, goal: Goal) -> None:
        super().__init__(workspace, goal)
        self.problem: Problem | None = None
        self._route: Plan | None = None
        self._settled = 0
        self._open: tuple[Method, Action] | None = None
        self._worst = 0
        self._last = Outcome()

    def begin(self, plan: Plan) -> None:
        """Forget the batches so far, for a new route."""
        raise NotImplementedError

    def start(self, batch: Batch, plan: Plan) -> Action:
        raise NotImplementedError

    def allowed(self, errors: Errors) -> Array:
        """The error that each column may have."""
        raise NotImplementedError

    def collect(self, batch: Batch, block: Array, errors: Errors) -> None:
        """Take in a batch that has settled."""
        raise NotImplementedError

    def outcome(self, last: Outcome) -> Outcome:
        """Add the reading so far to what is known of the last batch."""
        raise NotImplementedError

    def directly(self, plan: Plan) -> Reading:
        raise NotImplementedError

    def prepare(self, plan: Plan) -> None:
        self.workspace.prepare(plan)

    def evaluate(self, plan: Plan) -> Outcome:
        if plan.route != self._route:
            self._route, self._settled, self._open = plan.route, 0, None
            self.problem, self._last = None, Outcome()
            self.prepare(plan)
            self.begin(plan)
        if plan.direct:
            return Outcome(self.directly(plan))
        for index in range(self._settled, len(plan.batches)):
            batch = plan.batches[index]
            self._take(plan, batch, batch.final or index + 1 < len(plan.batches))
        return self.outcome(self._last)

    def _take(self, plan: Plan, batch: Batch, final: bool) -> None:
        if self._open is None or self._open[0] is not batch.method:
            P = self.workspace.planned(plan) if self.request.iteration is Iteration.ACTION else None
            if P and not plan.frugal:
                P.raise_floor()
            self._open = None  # frees its vectors
            self._open, self._worst = (batch.method, self.start(batch, plan)), 0
        action = self._open[1]
        action.advance(batch.steps)

        # While the worst column so far has not settled, the others need no look.
        verdict = self._judge(action.errors(self._worst))
        if len(verdict.excess) == batch.columns or verdict.excess[0] <= 1:
            verdict = self._judge(action.errors())
            self._worst = int(verdict.excess.argmax())
        excess = float(verdict.excess.max())
        rounding_excess = float(verdict.rounding_excess.max())
        spread = math.inf
        if isinstance(action, BlockAction) and action.steps == 1:
            values = action.first_singular_values()
            spread = float(values[len(values) // 2 - 1] / values[-1]) if values[-1] else math.inf
        if excess > 1 and not final:
            self._last = Outcome(excess=excess, rounding_excess=rounding_excess, spread=spread)
            return

        block, errors = action.result()
        self._open, self._settled = None, self._settled + 1
        degree = math.inf if batch.method is Method.BLOCK else self._series_degree(errors, batch)
        self.collect(batch, block, errors)
        self._last = Outcome(rounding_excess=rounding_excess, series_degree=degree)

    def _judge(self, errors: Errors) -> _Verdict:
        allowed = self.allowed(errors)
        room = room_for_truncation(allowed, errors.rounding)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            excess = np.where(errors.truncation <= room, 0.0, errors.truncation / room)
            # Far from the end, the columns may yet grow by as much as their truncation.
            generous = self.allowed(errors._replace(lengths=errors.lengths + errors.truncation))
            rounding_excess = np.nan_to_num(errors.rounding / generous)
        if errors.singular and self.request.f.has_pole:  # no more steps can change that
            return _Verdict(np.zeros_like(excess), np.full_like(excess, math.inf))
        return _Verdict(np.nan_to_num(excess, nan=math.inf, posinf=math.inf), rounding_excess)

    def _series_degree(self, errors: Errors, batch: Batch) -> float:
        """That which would have met the tolerance in every column of this batch."""
        last = batch.first + batch.columns == self.request.columns
        if last or self.problem is None or errors.norms is None or self.problem.series is None:
            return math.inf
        used = errors.norms > 0
        if not used.any():
            return math.inf
        error = float(np.min(self.allowed(errors)[used] / errors.norms[used]))
        return self.problem.series.degree_for(_SERIES_MARGIN * error)


class BlockTask(ColumnTask):
    """A task whose result is a block, with a tolerance on each column. Errors are in tolerances."""

    result: Array

    def __init__(self, workspace: Workspace, shape: tuple[int, int]) -> None:
        super().__init__(workspace, Goal(rtol=0.0, atol=1.0))
        self.shape = shape

    def begin(self, plan: Plan) -> None:
        self.result = self.new_result()
        self._truncation = np.full(self.shape[1], math.inf)
        self._rounding = np.zeros(self.shape[1])
        self._singular = False

    def new_result(self) -> Array:
        return np.empty(self.shape, self.workspace.given.A.dtype)

    def record(self, columns: slice, errors: Errors) -> None:
        """Note the errors of columns that have gone into the result."""
        allowed = self.allowed(errors)
        self._singular |= errors.singular and self.request.f.has_pole
        self._truncation[columns] = _in_tolerances(errors.truncation, allowed)
        self._rounding[columns] = _in_tolerances(errors.rounding, allowed)

    def reading(self) -> Reading:
        """That of the worst column."""
        worst = int(np.argmax(self._truncation + self._rounding))
        rounding, truncation = float(self._rounding[worst]), float(self._truncation[worst])
        return Reading(self.result, 1.0, rounding, truncation, singular=self._singular)

    def outcome(self, last: Outcome) -> Outcome:
        pending = int(np.isinf(self._truncation).sum())
        return replace(last, reading=self.reading(), pending=pending)

    def groups(self) -> Iterator[slice]:
        """The columns, cut so that an exact factorisation needs little memory for them."""
        n, k = self.shape
        width = max(_DIRECT_ENTRIES // n, 1)
        return (slice(start, min(start + width, k)) for start in range(0, k, width))


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _in_tolerances(error: Array, allowed: Array) -> Array:
    shares = np.where(error == 0, 0, error / allowed)
    return np.nan_to_num(shares, nan=_UNKNOWN_ERROR, posinf=_UNKNOWN_ERROR)


def sample_tolerance(goal: Goal, size: Array | float) -> Array:
    """The tolerance that the samples of an estimate of this size take their share of."""
    rtol = _BUDGET_TOLERANCE if goal.spends_budget else goal.rtol
    return np.asarray(np.maximum(goal.atol, rtol * size / (1 + rtol)))


def sample_digits(goal: Goal) -> float:
    """About how many digits such a sample needs."""
    return -math.log10(TRUNCATION_SHARE * min(goal.rtol or _BUDGET_TOLERANCE, 1))


def columns_of(batch: Batch) -> slice:
    return slice(batch.first, batch.first + batch.columns)


def unit_columns(B: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """A contiguous copy of B with columns of length 0 or about 1, and the factors taken out.

    Those are powers of two, so that putting them back adds no rounding error to a result.
    """
    block = np.empty(B.shape, np.result_type(B, dtype).newbyteorder("="))
    tall.entrywise(np.multiply, B, np.ones(1, block.dtype), block)
    lengths = tall.column_lengths(block)
    lengths = np.ldexp(np.sign(lengths), np.frexp(lengths)[1] - 1)
    tall.entrywise(np.divide, block, np.where(lengths > 0, lengths, 1), block)
    return block.astype(dtype, copy=False), lengths
