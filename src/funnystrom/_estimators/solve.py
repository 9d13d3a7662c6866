"""S⁻¹·B, by conjugate gradients with a check on the true residual."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from funnystrom._estimators.columns import BlockTask, columns_of, unit_columns
from funnystrom._estimators.plan import Batch, Plan
from funnystrom._estimators.readings import Reading
from funnystrom._estimators.task import Iteration, Request
from funnystrom._estimators.workspace import Workspace
from funnystrom._krylov.actions import Errors
from funnystrom._krylov.cg import ConjugateGradients
from funnystrom._matrices import faults
from funnystrom._matrices.compressed import compression_errors
from funnystrom._preconditioners import System
from funnystrom._support.functions import inverse
from funnystrom_core import tall
from funnystrom_core.arrays import Array, DType, converted

Inverse = Callable[[Array], Array]

_AIM = 0.7  # of the tolerance, since the true residual drifts from the one that CG updates
_HIDDEN = 0.25  # of the tolerance, for what compression may hide of a residual
_LEAST_GAIN = 4  # in the true residual; a restart that gains less has met the rounding error
_DIRECT_STEPS = 20  # with an exact factor; only one of a singular matrix takes more than two


class Refinement:
    """CG, started again on the true residual for as long as that helps. It is an `Action`."""

    def __init__(
        self, system: System, solve: Inverse | None, sides: Array, rtol: float, kept: DType
    ) -> None:
        """The `sides` have length 0 or about 1. The solution has to fit the type `kept`."""
        self.system = system
        self.solve = solve
        self.sides = sides
        self.kept = kept
        self.x = np.zeros_like(sides)
        self.residual = sides
        self.norms = tall.column_lengths(sides)
        self.lengths = np.where(self.norms > 0, self.norms, 1)
        self.allowed = rtol * self.lengths
        self._steps = 0
        self._run: ConjugateGradients | None = self._restart()

    def _restart(self) -> ConjugateGradients:
        system = self.system
        return ConjugateGradients(system.A, system.shifts, self.solve, self.residual.copy())

    def advance(self, steps: int) -> None:
        while self._run and self._run.advance(_AIM * self.allowed, steps - self._steps):
            self._conclude(self._run)

    def _conclude(self, run: ConjugateGradients) -> None:
        """Add the run's correction to the columns whose true residual it lowers."""
        self._steps += max(run.steps, 1)
        with np.errstate(all="ignore"):
            trial = converted(converted(self.x + run.x, self.kept), self.x.dtype)
            residual, norms = self._true_residual(trial)
        gained = (norms < self.norms / _LEAST_GAIN) & (norms > self.allowed)
        better = norms < self.norms
        if not better.all():
            trial = np.where(better, trial, self.x)
            residual = np.where(better, residual, self.residual)
        self.x, self.residual, self.norms = trial, residual, np.where(better, norms, self.norms)
        self._run = self._restart() if gained.any() else None

    def _true_residual(self, x: Array) -> tuple[Array, Array]:
        """It and its norms. Those count what compression hides, unless that takes too much room."""
        product = self.system.S.multiply(x)
        hidden = compression_errors(self.system.S, x, product, _HIDDEN * self.allowed)
        if (hidden > _HIDDEN * self.allowed).any():
            product, hidden = self.system.compressed(0).S.multiply(x), 0 * hidden
        residual = self.sides - product
        return residual, tall.column_lengths(residual) + hidden

    def errors(self, column: int | None = None) -> Errors:
        zeros = np.zeros(len(self.norms))
        if self._run is None:
            return Errors(self.lengths, zeros, self.norms)
        return Errors(self.lengths, self._run.norms / _AIM, zeros)

    def result(self) -> tuple[Array, Errors]:
        if self._run is None:
            return self.x, self.errors()
        self._conclude(self._run)
        return self.x, Errors(self.lengths, self.norms, np.zeros(len(self.norms)))


class Solve(BlockTask):
    """Each residual to within rtol of its column of B."""

    def __init__(
        self, workspace: Workspace, B: Array, rtol: float, own: Inverse | None = None
    ) -> None:
        """A user's `own` preconditioner takes the place of all of ours."""
        super().__init__(workspace, (len(B), B.shape[1]))
        self.B = B
        self.rtol = rtol
        self.own = own
        self.kept = workspace.given.A.dtype
        self._inspected = False
        self.request = Request(
            Iteration.SOLVE,
            inverse.shifted(workspace.system.shift),
            columns=B.shape[1],
            digits=-math.log10(min(rtol, 1)),
            preconditioned=own is None,
            sketched=own is None,
            solves=B.shape[1],
        )

    def new_result(self) -> Array:
        return np.empty(self.shape, self.kept)

    def _refinement(self, columns: slice, solve: Inverse | None) -> Refinement:
        system = self.workspace.system
        sides, self._lengths = unit_columns(self.B[:, columns], system.A.dtype)
        return Refinement(system, solve, sides, self.rtol, self.kept)

    def start(self, batch: Batch, plan: Plan) -> Refinement:
        if not (self._inspected or plan.growth):  # a sketch has checked A
            faults.inspect(self.workspace.system.A)
        self._inspected = True
        P = self.workspace.planned(plan)
        return self._refinement(columns_of(batch), P.solve if P else self.own)

    def allowed(self, errors: Errors) -> Array:
        return self.rtol * errors.lengths

    def collect(self, batch: Batch, block: Array, errors: Errors) -> None:
        self._keep(columns_of(batch), block, errors)

    def _keep(self, columns: slice, block: Array, errors: Errors) -> None:
        tall.entrywise(np.multiply, block, self._lengths, self.result[:, columns])
        self.record(columns, errors)

    def directly(self, plan: Plan) -> Reading:
        factor = self.workspace.cholesky(plan)
        assert factor is not None
        for columns in self.groups():
            refinement = self._refinement(columns, factor.solve)
            refinement.advance(_DIRECT_STEPS)
            self._keep(columns, *refinement.result())
        reading = self.reading()
        if reading.error > 1:  # a factor leaves no truncation
            return replace(reading, rounding=reading.error, truncation=0.0)
        return reading
