"""Probes for the log-determinant of a sparse matrix with an uneven diagonal, as of a graph."""

from typing import NamedTuple

import numpy as np

from funnystrom._estimators.controls import Control
from funnystrom._estimators.probing import Batch, Probing
from funnystrom._estimators.quantity import Goal, Reading
from funnystrom._krylov.lanczos import Lanczos
from funnystrom._krylov.quadrature import Domain
from funnystrom._matrices import Matrix, faults
from funnystrom._support.functions import Function, Log

_UNEVEN = 0.2  # the standard deviation of log(aᵢᵢ + μ), from which scaling pays for its copy of A
_LARGEST = 5  # ‖M‖; beyond this there may be outliers, which a sketch does more about


class Equilibrium(NamedTuple):
    """M = S·(A + μI)·S with a unit diagonal, so that log det(A + μI) = base + tr log M."""

    M: Matrix
    base: float

    @classmethod
    def of(cls, A: Matrix, shift: float) -> "Equilibrium | None":
        """None unless that should do more than a sketch, which wins if μ hides most of A."""
        if not A.scalable or (diagonal := A.diagonal) is None or not A.survey.squares:
            return None
        if not diagonal.min() + shift > 0 or 2 * np.count_nonzero(diagonal > shift) < A.n:
            return None
        # With a shift, M would not show that A is indefinite. A dominant diagonal rules that out.
        if shift and not A.survey.coupling <= 2 + faults.leeway(A):
            return None
        if (logarithms := np.log(diagonal + shift)).std() < _UNEVEN:
            return None
        M = A.scaled((diagonal + shift) ** -0.5, shift)
        # A floor that rounding hides would let a definite matrix be taken for a singular one.
        hidden = (A.floor or shift) and M.floor < 30 * A.eps + 1e-16 * A.n
        if hidden or not M.survey.ceiling <= _LARGEST:
            return None
        return cls(M, float(logarithms.sum()))


class Equilibrated(Probing):
    """Lanczos on the M of an `Equilibrium`. The controls are M and M²."""

    def __init__(self, A: Matrix, f: Function, equilibrium: Equilibrium, goal: Goal, key: int):
        super().__init__(A, f, goal, key)
        self.M, self.g, self.equilibrium = equilibrium.M, Log(0.0), equilibrium
        if faults.is_unread(A):
            faults.inspect(A)

    def draw(self, first: int, k: int, most_steps: int, planned: int, patience: float) -> Reading:
        """A product with M counts as one with A."""
        self.M.matvecs, self.M.watcher = self.A.matvecs, self.A.watcher
        reading = super().draw(first, k, most_steps, planned, patience)
        self.A.matvecs = self.M.matvecs
        return reading

    def prepare(self, first: int, k: int) -> Batch:
        M, base = self.equilibrium
        run, squares = Lanczos(M, self._signs(M.n, first, k)), M.survey.squares
        assert squares
        quadratic, lengths = run.moments()
        controls = [
            Control(quadratic - M.n, M.eps * M.n),
            Control(lengths**2 - squares, 2 * M.eps * squares),
        ]
        return Batch(run, Domain(M.floor, M.eps), np.full(k, base), controls)
