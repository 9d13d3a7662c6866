"""tr A from few products, all of which go into a sketch and also serve as its probes."""

import math

import numpy as np

from funnystrom._estimators import statistics
from funnystrom._estimators.plan import Plan
from funnystrom._estimators.readings import Goal, Outcome, Reading
from funnystrom._estimators.task import Iteration, Request, Task
from funnystrom._estimators.workspace import Workspace
from funnystrom._sketches import LowRankPart
from funnystrom._sketches.leave_one_out import LeaveOneOut
from funnystrom._sketches.products import DenseSigns
from funnystrom._support.functions import identity
from funnystrom_core import tall

_CLEARLY_NARROWER = 0.5  # so that the choice between two intervals is hardly ever one of luck


class SketchedTrace(Task):
    """XNysTrace, plus a known `offset`. Its plans must keep to `DenseSigns`, and to n/2 columns."""

    def __init__(self, workspace: Workspace, goal: Goal, offset: float) -> None:
        super().__init__(workspace, goal)
        self.offset = offset
        self.request = Request(Iteration.NONE, identity)

    def evaluate(self, plan: Plan) -> Outcome:
        self.workspace.prepare(plan)
        low_rank = self.workspace.low_rank
        return Outcome(bounds=None if low_rank is None else self._reading(low_rank, plan.seed))

    def _reading(self, low_rank: LowRankPart, seed: int) -> Reading:
        A, eigenpairs, k = self.workspace.system.A, low_rank.eigenpairs, low_rank.decay.columns
        captured = self.offset + math.fsum(eigenpairs.values)
        rounding = float(eigenpairs.slack.sum()) + A.eps * captured
        if len(eigenpairs.values) < k:  # the sketch has a column to spare, so it has all of A
            return Reading(captured, captured, rounding + low_rank.decay.missing)

        omega = DenseSigns(A, seed).columns(k)
        coordinates = eigenpairs.project(omega)
        sketch = LeaveOneOut(eigenpairs.values, coordinates)
        missing, without_each = sketch.missing_trace(A.n, tall.gram(omega))
        # The terms of the estimate are dependent, but the jackknife's variance is too large on
        # average whatever the dependence (Efron and Stein). These samples have that variance.
        samples = missing + (k - 1) * (np.mean(without_each) - without_each)
        # That margin stands in for the share of the risk that an interval otherwise keeps back.
        confidence = statistics.with_whole_risk(self.goal.confidence, k - 1)
        mean = statistics.mean(samples, [], confidence, statistics.Shape(0.0, 0.0))
        value = captured + max(missing, 0.0)

        # Where A is mostly its diagonal, the signs do better without Â, whose forms they share.
        forms = eigenpairs.values @ coordinates**2
        plain = statistics.mean(forms, [], self.goal.confidence, statistics.Shape(0.0, 0.0))
        if plain.half_width < _CLEARLY_NARROWER * mean.half_width:
            value, mean = self.offset + plain.value, plain
        return Reading(
            value, value, rounding, 0.0, mean.half_width, probes=k, probes_needed=mean.probes_needed
        )
