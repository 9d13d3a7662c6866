"""f(Â) to a tolerance in the nuclear norm."""

import math

import numpy as np

from funnystrom._estimators.bounds import rounding_in_trace
from funnystrom._estimators.plan import Plan
from funnystrom._estimators.readings import Goal, Outcome, Reading
from funnystrom._estimators.task import Iteration, Request, Task
from funnystrom._estimators.workspace import Workspace
from funnystrom._sketches import LowRankPart
from funnystrom._sketches.enclosure import Enclosure
from funnystrom._support.functions import Function
from funnystrom_core.arrays import Array

_SLOPE_POINTS = 256  # spread evenly in the logarithm over the spectrum


class Approximation(Task):
    """The error is a bound for an operator monotone f, and otherwise an estimate."""

    def __init__(self, workspace: Workspace, f: Function, rtol: float) -> None:
        super().__init__(workspace, Goal(rtol, 0.0))
        self.f = f
        self.request = Request(Iteration.NONE, f)

    def evaluate(self, plan: Plan) -> Outcome:
        self.workspace.prepare(plan, self._bound if self.f.operator_monotone else None)
        if (low_rank := self.workspace.low_rank) is None:
            return Outcome()
        captured = float(self.f.at(low_rank.decay.eigenvalues).sum())
        gap = max(self._gap(low_rank, captured), 0.0)
        # For an operator monotone f, an error as large as the gap would add as much to tr f(A).
        whole = captured + gap if self.f.operator_monotone else captured
        size = whole * (1 + self.goal.rtol)  # as the tolerance is relative to this, less the error
        rounding = gap if low_rank.decay.exhausted else 0.0
        if self.f.operator_monotone and not rounding:
            rounding = min(rounding_in_trace(self.workspace.system.A, low_rank, self.f), gap)
        truncation = gap - rounding if rounding < math.inf else 0.0
        return Outcome(bounds=Reading(captured, size, rounding, truncation))

    def _bound(self, diagonal: Array) -> float:
        """The gap of `trace_bounds`, which knows only the sum of the diagonal of A − Â."""
        assert self.workspace.sketch is not None
        others = max(len(diagonal) - self.workspace.sketch.size, 1)
        return others * float(self.f.at(diagonal.sum(keepdims=True) / others)[0])

    def _gap(self, low_rank: LowRankPart, captured: float) -> float:
        """‖f(A) − f(Â)‖*."""
        A, f, eigenpairs = self.workspace.system.A, self.f, low_rank.eigenpairs
        values, missing = eigenpairs.values, low_rank.decay.missing
        if not len(values) or math.isinf(missing):
            return math.inf if missing else 0.0
        if len(values) == A.n:  # only rounding is left, and no eigenvalue hides below it
            return float(np.abs(f.at(values + eigenpairs.slack) - f.at(values)).sum())
        if f.operator_monotone:  # f(Â) ⪯ f(A), so the norm is the difference of the traces
            enclosure = Enclosure.of(A.n, eigenpairs, float(values.sum()) + missing, A.eps)
            return enclosure.apply(f).bounds()[1] - captured
        if captured <= 0:
            return math.inf
        # The missing trace may all go where f is steepest, in n equal parts or more.
        missing += float(eigenpairs.slack.sum())
        step = missing / A.n
        grid = np.append(0, np.geomspace(step, values[0] + missing + step, _SLOPE_POINTS))
        with np.errstate(all="ignore"):
            slopes = np.abs(np.diff(f.attempt(grid)) / np.diff(grid))
        return missing * float(np.nanmax(slopes))
