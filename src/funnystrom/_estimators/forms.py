"""The forms bᵀS⁻¹b, with bounds that surely hold.

For any x with the residual r = b − Sx, the form is bᵀx + xᵀr + rᵀS⁻¹r. The last term is not
negative, and is at most rᵀP⁻¹r over the floor of the preconditioned spectrum. It is also at
most rᵀr over the floor of S.
"""

import math
from typing import Protocol

import numpy as np

from funnystrom._estimators.columns import BlockTask, columns_of, unit_columns
from funnystrom._estimators.plan import Batch, Plan
from funnystrom._estimators.readings import Goal, Reading, norm
from funnystrom._estimators.task import Iteration, Request
from funnystrom._estimators.trace import HARMLESS
from funnystrom._estimators.workspace import Workspace
from funnystrom._krylov.actions import Errors
from funnystrom._krylov.cg import ConjugateGradients
from funnystrom._matrices import faults
from funnystrom._matrices.compressed import compression_errors
from funnystrom._preconditioners import Preconditioner, System
from funnystrom._support.functions import inverse
from funnystrom_core import tall
from funnystrom_core.arrays import Array, epsilon

_ROUNDINGS = 8  # in the residual and the two dot products


class Columns(Protocol):
    """An array, or what gives its columns on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def __getitem__(self, key: tuple[slice, slice], /) -> Array: ...


class Forms:
    """CG for the forms of the columns of B. It is an `Action`, whose result is their midpoints."""

    def __init__(self, system: System, P: Preconditioner | None, B: Array) -> None:
        self.system = system
        self.P = P
        self.sides, lengths = unit_columns(B, system.A.dtype)
        self._units = lengths**2
        solve = P.solve if P else None
        self._run = ConjugateGradients(system.A, system.shifts, solve, self.sides.copy())
        self._over = False

    def advance(self, steps: int) -> None:
        self._over = self._run.advance(self.system.A.eps**2, steps)

    def errors(self, column: int | None = None) -> Errors:
        errors = self._bounds(self._run.residual)
        return (
            errors._replace(truncation=np.zeros_like(errors.truncation)) if self._over else errors
        )

    def result(self) -> tuple[Array, Errors]:
        errors = self._bounds(self.sides - self.system.S.multiply(self._run.x))
        return errors.lengths + errors.truncation, errors

    @np.errstate(all="ignore")
    def _bounds(self, r: Array) -> Errors:
        """The lower bounds, half their distance to the upper ones, and the rounding error."""
        system, x = self.system, self._run.x
        eps, diagonal = system.A.eps, system.S.diagonal
        energy = tall.dots(r, self.P.solve(r) if self.P else r)
        floor = self.P.domain.floor if self.P else system.floor
        # Where no floor is known, S is taken to be nonsingular in the working precision.
        gap = energy / (floor or eps * self._run.largest_quotient)
        if system.floor:
            gap = np.minimum(gap, tall.dots(r, r) / system.floor)
        if moved := system.A.perturbation.norm:  # the true residual is longer by ‖E·x‖ at most
            least = system.floor or eps * self._run.largest_plain_quotient or 1.0
            gap = (np.sqrt(gap) + moved * np.sqrt(tall.dots(x, x) / least)) ** 2
        if self._run.singular:
            gap = np.where(energy > 0, np.inf, 0)
        if diagonal is None:
            weighted = self._run.largest_plain_quotient * tall.dots(x, x)
        else:
            weighted = tall.dots(x, tall.scale_rows(diagonal, x))
        rounding = _ROUNDINGS * eps * (weighted + tall.dots(np.abs(x), np.abs(self.sides)))
        rounding += system.A.perturbation.norm * tall.dots(x, x)
        low = tall.dots(x, self.sides + r)
        parts = low, gap / 2, rounding
        return Errors(*(np.nan_to_num(part * self._units, posinf=np.inf) for part in parts))


def of_solution(system: System, B: Array, x: Array) -> Reading:
    """The sum of the forms, from a solution x that is at hand. It takes one product."""
    B, product = np.ascontiguousarray(B, x.dtype), system.S.multiply(x)
    r, lengths = B - product, tall.column_lengths(x)
    hidden = compression_errors(system.S, x, product, np.zeros(len(lengths)))
    residuals = tall.column_lengths(r) + hidden
    # Without a floor, the error in x is taken to be no longer than x.
    gaps = residuals * (residuals / system.floor if system.floor else lengths)
    size = (
        system.S.diagonal.max() if system.S.diagonal is not None else norm(product) / (norm(x) or 1)
    )
    rounding = _ROUNDINGS * system.A.eps * lengths * (size * lengths + tall.column_lengths(B))
    value = float((tall.dots(x, B + r) + gaps / 2).sum())
    return Reading(
        value, abs(value), float((rounding + lengths * hidden).sum()), float(gaps.sum()) / 2
    )


class InverseForms(BlockTask):
    """The result has the forms in its first row, and their errors in its second."""

    def __init__(self, workspace: Workspace, B: Columns, goal: Goal) -> None:
        super().__init__(workspace, (B.shape[0], B.shape[1]))
        self.B = B
        self.wanted = goal
        self._columns = slice(0)
        self.request = Request(
            Iteration.SOLVE,
            inverse.shifted(workspace.system.shift),
            columns=B.shape[1],
            digits=-math.log10(min(goal.rtol or math.sqrt(workspace.system.A.eps), 1)) / 2 + 1,
            preconditioned=True,
            solves=B.shape[1],
        )

    def new_result(self) -> Array:
        return np.zeros((2, self.shape[1]))

    def start(self, batch: Batch, plan: Plan) -> Forms:
        if not (batch.first or plan.growth):  # a sketch has checked A
            faults.inspect(self.workspace.system.A)
        P, self._columns = self.workspace.planned(plan), columns_of(batch)
        return Forms(self.workspace.system, P, self.B[:, columns_of(batch)])

    def allowed(self, errors: Errors) -> Array:
        """Each form meets rtol, and together they meet atol in the 2-norm."""
        rtol, atol = self.wanted.rtol, self.wanted.atol / math.sqrt(self.shape[1])
        return np.maximum(atol, rtol * errors.lengths)

    def collect(self, batch: Batch, block: Array, errors: Errors) -> None:
        self._keep(columns_of(batch), block, errors)

    def _keep(self, columns: slice, values: Array, errors: Errors) -> None:
        stored = epsilon(self.workspace.given.A.dtype) * np.abs(errors.lengths)
        errors = errors._replace(rounding=errors.rounding + stored)
        self.result[:, columns] = values, errors.truncation + errors.rounding
        self.record(columns, errors)

    def directly(self, plan: Plan) -> Reading:
        """An error E in S moves a form by about xᵀEx, and by no larger a share than the inverse."""
        factor, eps = self.workspace.cholesky(plan), self.workspace.system.A.eps
        assert factor is not None
        sensitivity = factor.sensitivity(eps, self.wanted.rtol / 2)
        singular = factor.is_singular(eps, sensitivity)
        share = math.inf if singular else factor.delta(eps) * sensitivity.norm
        for columns in self.groups():
            B = np.ascontiguousarray(self.B[:, columns], np.float64)
            self._columns = columns
            halfway = factor.whiten(B)
            values = tall.dots(halfway, halfway)
            errors = Errors(values, 0 * values, np.where(values > 0, share, 0) * values)
            if not singular and (errors.rounding > HARMLESS * self.allowed(errors)).any():
                x = factor.whiten_transposed(halfway)
                own = 2 * factor.delta(eps) * tall.dots(x, tall.scale_rows(factor.diagonal, x))
                errors = errors._replace(rounding=np.minimum(errors.rounding, own))
            self._keep(columns, values, errors)
        return self.reading()
