"""tr f(A): from bounds, from probes, or exactly. Two forms of f can use a preconditioner."""

import math
from dataclasses import replace

import numpy as np

from funnystrom._estimators import bounds, statistics
from funnystrom._estimators.plan import Plan
from funnystrom._estimators.probes import LogarithmProbes, PlainProbes, Probes, ResolventProbes
from funnystrom._estimators.readings import Goal, Outcome, Reading
from funnystrom._estimators.sampling import Sampling
from funnystrom._estimators.task import Iteration, Request, Task
from funnystrom._estimators.workspace import Workspace
from funnystrom._krylov.rounding import DOUBLE
from funnystrom._preconditioners import Cholesky, Preconditioner
from funnystrom._support.functions import Function, Log, Resolvent
from funnystrom_core.arrays import Array

HARMLESS = 0.1  # of the tolerance; a bound on the rounding that is below this needs no sharpening
_SUM_ROUNDINGS = 4  # of the sum of n logarithms or quotients, in each term


class Trace(Task):
    """tr f(A), for any f."""

    def __init__(self, workspace: Workspace, f: Function, goal: Goal) -> None:
        super().__init__(workspace, goal)
        self.f = f
        searching = f.has_pole and not workspace.system.base.survey.floor
        least = statistics.least_probes(goal.confidence, doubtful=searching)
        self.request = Request(
            Iteration.QUADRATURE, f, least_probes=least, polynomial=True, eigenvectors=False
        )
        self._route: Plan | None = None
        self._bounds: Reading | None = None
        self._sampling: Sampling | None = None

    def evaluate(self, plan: Plan) -> Outcome:
        if plan.route != self._route:
            self._sampling = None
            self.workspace.prepare(plan, self._bound_from_diagonal)
            self._route, self._bounds = plan.route, self._bounds_from_sketch()
        if plan.direct:
            factor = self.workspace.cholesky(plan)
            return Outcome(self._by_cholesky(factor) if factor else self._by_eigenvalues())
        if not plan.batches:
            return Outcome(bounds=self._bounds)
        self._sampling = self._sampling or Sampling(self._probes(plan), self.goal)
        return replace(self._sampling.follow(plan.batches, plan.degree), bounds=self._bounds)

    def _probes(self, plan: Plan) -> Probes:
        if plan.preconditioner:
            return self._whitened_probes(self.workspace.preconditioner(plan.preconditioner), plan)
        low_rank = self.workspace.low_rank if plan.deflated else None
        return PlainProbes(self.workspace.system.base, self.f, low_rank, plan.seed, plan.frugal)

    def _whitened_probes(self, P: Preconditioner, plan: Plan) -> Probes:
        raise NotImplementedError

    def _by_cholesky(self, factor: Cholesky) -> Reading:
        raise NotImplementedError

    def _by_eigenvalues(self) -> Reading:
        eigen = self.workspace.eigendecomposition(vectors=False)
        spectrum = eigen.spectrum(self.workspace.system.A, self.f)
        if self.f.has_pole and spectrum.null.any():
            return self.singular()
        value = math.fsum(spectrum.values)
        return Reading(value, abs(value), float(spectrum.errors.sum()))

    def singular(self) -> Reading:
        """The reading for a matrix that cannot be told from a singular one."""
        value = self.f.at_zero if self.f.has_pole else math.nan
        return Reading(value, math.inf, math.inf, singular=True)

    def _on_sketched_matrix(self) -> Function | None:
        """The function with this trace, of the matrix that the sketch is of."""
        return self.f if self.workspace.system.balanced.scale is None else None

    def _bound_from_diagonal(self, diagonal: Array) -> float:
        f = self._on_sketched_matrix()
        return bounds.trace_gap(f, diagonal) / 2 if f else math.inf

    def _bounds_from_sketch(self) -> Reading | None:
        low_rank = self.workspace.low_rank
        if low_rank is None or (f := self._on_sketched_matrix()) is None:
            return None
        B = self.workspace.system.balanced.B
        if (ends := bounds.trace_bounds(B, low_rank, f)) is None:
            return None
        low, high = ends
        if low_rank.decay.exhausted:  # all that is missing is rounding
            values = low_rank.decay.eigenvalues
            value = float(f.at(values).sum()) + (B.n - len(values)) * f.at_zero
            return Reading(value, abs(value), max(high - value, value - low))
        rounding = min(bounds.rounding_in_trace(B, low_rank, f), high - low) / 2
        return Reading((low + high) / 2, abs(low + high) / 2, rounding, (high - low) / 2 - rounding)


class LogDeterminant(Trace):
    """log det S."""

    def __init__(self, workspace: Workspace, goal: Goal) -> None:
        super().__init__(workspace, Log(workspace.system.shift), goal)
        self.request = replace(self.request, preconditioned=True)

    def _on_sketched_matrix(self) -> Function | None:
        return Log(self.workspace.system.balanced.shift)

    def _whitened_probes(self, P: Preconditioner, plan: Plan) -> Probes:
        return LogarithmProbes(P, plan.seed, plan.frugal)

    def _by_cholesky(self, factor: Cholesky) -> Reading:
        """An error E in the scaled matrix H moves the result by tr H⁻¹E."""
        eps, value = self.workspace.system.A.eps, factor.log_determinant
        sensitivity = factor.sensitivity(eps, HARMLESS * self.goal.tolerance(abs(value)))
        if factor.is_singular(eps, sensitivity):
            return self.singular()
        terms = float(np.abs(np.log(factor.diagonal)).sum()) + abs(value)
        rounding = factor.delta(eps) * sensitivity.trace + _SUM_ROUNDINGS * DOUBLE * terms
        return Reading(
            value,
            max(abs(value), np.finfo(float).tiny * bool(self.workspace.system.shift)),
            rounding,
        )


class ResolventTrace(Trace):
    """tr f(A) = n·constant + weight·tr S⁻¹."""

    def __init__(self, workspace: Workspace, f: Function, form: Resolvent, goal: Goal) -> None:
        super().__init__(workspace, f, goal)
        self.form = form
        self.request = replace(self.request, preconditioned=True, inverse=True)

    def _whitened_probes(self, P: Preconditioner, plan: Plan) -> Probes:
        return ResolventProbes(P, self.form, plan.seed, plan.frugal)

    def _by_cholesky(self, factor: Cholesky) -> Reading:
        entries = resolvent_diagonal(factor, self.form, self.workspace.system.A.eps, self.goal)
        if entries is None:
            return self.singular()
        value = float(entries[0].sum())
        return Reading(value, max(abs(value), np.finfo(float).tiny), float(entries[1].sum()))


def resolvent_diagonal(
    factor: Cholesky, form: Resolvent, eps: float, goal: Goal
) -> tuple[Array, Array] | None:
    """The diagonal of constant·I + weight·S⁻¹ and each entry's error, or None if S is singular.

    An error E in the scaled matrix H moves each diagonal entry of its inverse by a share of at most
    ‖H⁻¹‖·‖E‖.
    """
    sensitivity = factor.sensitivity(eps, HARMLESS * goal.rtol)
    if factor.is_singular(eps, sensitivity):
        return None
    part = form.weight * factor.inverse_diagonal()
    share = factor.delta(eps) * sensitivity.norm + _SUM_ROUNDINGS * DOUBLE
    entries = form.constant + part
    return entries, share * np.abs(part) + _SUM_ROUNDINGS * DOUBLE * np.abs(entries)
