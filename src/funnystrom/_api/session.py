"""Between a public call and the planner: it poses the task, and reports on the result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from funnystrom._api import shortfalls
from funnystrom._estimators.columns import BlockTask
from funnystrom._estimators.diagonal import Diagonal, ResolventDiagonal
from funnystrom._estimators.inverse import InverseTrace
from funnystrom._estimators.plan import Plan
from funnystrom._estimators.readings import Goal, Reading
from funnystrom._estimators.sketched_trace import SketchedTrace
from funnystrom._estimators.task import Task
from funnystrom._estimators.trace import LogDeterminant, ResolventTrace, Trace
from funnystrom._estimators.workspace import Workspace
from funnystrom._planning import loop, planner
from funnystrom._planning.history import Situation
from funnystrom._preconditioners import KINDS, Preconditioner, System
from funnystrom._sketches.products import DenseSigns
from funnystrom._support import calls, notices
from funnystrom._support.estimate import Estimate
from funnystrom._support.functions import Function, Logarithm, Resolvent
from funnystrom_core.arrays import Array


class Session:
    """A system, and what has been built for it. A `Factorization` keeps one for many calls."""

    def __init__(
        self, system: System, kinds: Sequence[type[Preconditioner]] = KINDS, insists: bool = False
    ) -> None:
        self.system = system.compressed(0)  # the planner chooses its own compression
        self.workspace = Workspace(self.system)
        self.kinds = kinds
        self.insists = insists
        self.plan: Plan | None = None
        """The last plan, without its batches: the next call starts from what it has built."""

    def run(self, task: Task, seed: int) -> loop.Result:
        """Check any stored entries of A, and carry the task out."""
        self.system.A.survey  # noqa: B018
        situation = Situation(self.system, task.request, task.goal, self.kinds, None, self.insists)
        plan = self.plan or planner.first_plan(situation, seed)
        result = loop.carry_out(task, situation, planner.resumed(situation, plan, seed))
        if self.workspace.sketch and result.plan.growth:
            self.workspace.sketch.check_residual()
        self.plan = replace(result.last.plan, batches=(), direct=None)
        return result

    def trace(self, f: Function, goal: Goal, seed: int) -> Estimate[float]:
        """tr f(A), where the shift in the form of f is the system's."""
        match f.form:
            case Logarithm():
                return self.estimate(LogDeterminant(self.workspace, goal), seed)
            case Resolvent() as form:
                return self.estimate(ResolventTrace(self.workspace, f, form, goal), seed)
        return self.estimate(Trace(self.workspace, f, goal), seed)

    def sketched_trace(self, offset: float, goal: Goal, seed: int) -> Estimate[float]:
        """offset + tr A, from a sketch alone."""
        task = SketchedTrace(self.workspace, goal, offset)
        situation = Situation(self.system, task.request, goal, most_rank=goal.budget)
        reading, plan, _ = loop.carry_out(task, situation, Plan(seed, DenseSigns))
        return report(self.system, goal, reading, DenseSigns.method, plan.rank)

    def diagonal(self, f: Function, goal: Goal, seed: int) -> Estimate[Array]:
        """diag f(A), likewise."""
        if isinstance(form := f.form, Resolvent):
            return self.estimate(ResolventDiagonal(self.workspace, f, form, goal), seed)
        return self.estimate(Diagonal(self.workspace, f, goal), seed)

    def estimate(self, task: Trace | Diagonal | InverseTrace, seed: int) -> Estimate[Any]:
        if task.request.f.has_pole and self.system.evidently_singular:
            return report(self.system, task.goal, task.singular(), "exact")
        reading, plan, last = self.run(task, seed)
        rank = last.decay.columns if last.decay and plan.growth == last.plan.growth else plan.rank
        return report(self.system, task.goal, reading, planner.method_of(plan), rank)

    def block(self, task: BlockTask, seed: int) -> tuple[Array, Reading]:
        """The result, and the reading of its worst column, in tolerances."""
        with np.errstate(over="ignore"):
            reading = self.run(task, seed).reading
        return self.accepted(reading), reading

    def accepted(self, reading: Reading) -> Array:
        """The block of this reading, unless there is no finite one."""
        if reading.singular:
            cause = shortfalls.singular(self.system)
            raise ValueError(f"f is not finite at zero, as for an inverse or its root: {cause}")
        result: Array = reading.value
        if not np.isfinite([result.min(), result.max()]).all():
            raise ValueError(f"the result is not finite in {result.dtype}; scale A or B")
        return result


def report(
    system: System,
    goal: Goal,
    reading: Reading,
    method: str,
    rank: int = 0,
    met: bool | None = None,
) -> Estimate[Any]:
    """The `Estimate` for a reading, with a warning if that falls short of the goal."""
    converged = goal.met_by(reading) if met is None else met
    if method == "exact" and goal.spends_budget:
        converged = reading.error < math.inf
    if not converged and (reading.singular or not goal.spends_budget):
        notices.warn(shortfalls.of_estimate(system, goal, reading))
    value, interval = _interval(reading, system)
    if converged and np.size(value) and np.ndim(value) and np.isinf(value).any():
        converged = False
        notices.warn(f"the result is not finite in {system.A.dtype}; scale the input")
    return Estimate(
        value,
        interval,
        goal.confidence,
        converged,
        calls.current().products,
        method,
        rank=rank,
        probes=reading.probes,
        steps=reading.steps,
        sampling=float(reading.sampling),
        quadrature=float(reading.truncation),
        rounding=float(reading.rounding),
    )


def _interval(reading: Reading, system: System) -> tuple[Any, tuple[Any, Any]]:
    """The value and the two ends. A vector's ends are rounded outwards, to the type of A."""
    value = reading.value
    widths = reading.error if reading.widths is None or reading.singular else reading.widths
    with np.errstate(invalid="ignore", over="ignore"):
        low = np.nan_to_num(value - widths, nan=-math.inf, neginf=-math.inf, posinf=-math.inf)
        high = np.nan_to_num(value + widths, nan=math.inf, posinf=math.inf, neginf=math.inf)
        if not np.ndim(value):
            return float(value), (float(low), float(high))
        value, low, high = (np.asarray(each, system.A.dtype) for each in (value, low, high))
    low, high = np.nextafter(low, -math.inf), np.nextafter(high, math.inf)
    return value, (np.maximum(low, 0) if reading.nonnegative else low, high)
