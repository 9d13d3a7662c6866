"""log det S and its derivatives tr S⁻¹S′, from one preconditioner and one run of probes.

With x = M⁻¹z from the Lanczos run of a probe z,

    tr S⁻¹S′ = tr P⁻¹S′ + E (Wᵀ(x − z))ᵀ·S′·(Wᵀz),

whose noise is of first order in M − I.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from funnystrom._estimators import statistics
from funnystrom._estimators.plan import Plan
from funnystrom._estimators.probes import LogarithmProbes, Probes, Started
from funnystrom._estimators.readings import Goal, Outcome, Reading
from funnystrom._estimators.trace import LogDeterminant
from funnystrom._estimators.workspace import Workspace
from funnystrom._krylov.solving import SolvingLanczos
from funnystrom._matrices.derivatives import Derivatives
from funnystrom._preconditioners import Cholesky, Jacobi, Preconditioner
from funnystrom._support.functions import Function
from funnystrom_core import tall
from funnystrom_core.arrays import Array

# The eigenvalues of S⁻¹S′ are the relative changes of those of S. They are below 1 for a variance
# or a noise. For a lengthscale they are at most 2ν + d for a Matérn kernel, and for an RBF larger
# in only a few. This is taken for their root mean square.
STEEPEST = 8
_SKEWNESS = statistics.MOST_SKEWNESS / 2  # that of four equal eigenvalues; P takes any lone one
_MOST_PROBES = 64  # that serve the gradient; each takes more steps, and a column in the sweep
_SHARE = 0.2  # of the tolerance on log det S, for each fixed error in a derivative


class Slopes(NamedTuple):
    """tr S⁻¹S′ and Σ αᵀS′α for each parameter, and the parts of the error in the two together."""

    traces: Array
    forms: Array
    sampling: Array
    truncation: Array
    rounding: Array
    probes: int = 0


class _SolvingProbes(LogarithmProbes):
    """The first of them keep z, M⁻¹z and the length of its residual."""

    def __init__(self, P: Preconditioner, seed: int, frugal: bool) -> None:
        super().__init__(P, seed, frugal)
        self._kept: list[tuple[range, Array, Array]] = []
        self._open: tuple[range, SolvingLanczos] | None = None

    def start(self, columns: range) -> Started:
        self._kept, self._open = self.solved(), None
        wanted = sum(len(each) for each, _, _ in self._kept) < _MOST_PROBES
        self.recurrence = SolvingLanczos if wanted else LogarithmProbes.recurrence
        started = super().start(columns)
        if isinstance(started.run, SolvingLanczos):
            self._open = columns, started.run
        return started

    def solved(self) -> list[tuple[range, Array, Array]]:
        if self._open is None:
            return self._kept
        columns, run = self._open
        return [*self._kept, (columns, run.solution, run.residuals)]

    @property
    def residual(self) -> float:
        """The mean one of the batch under way."""
        return float(self._open[1].residuals.mean()) if self._open else 0.0


class LogDeterminantAndSlopes(LogDeterminant):
    """It is carried out as log det S is. `slopes` then takes one sweep over the derivatives."""

    def __init__(self, workspace: Workspace, goal: Goal) -> None:
        super().__init__(workspace, goal)
        least = statistics.least_probes(goal.confidence, doubtful=True)
        self.request = replace(self.request, least_probes=least, inverse=True, eigenvectors=None)
        self._source: Cholesky | _SolvingProbes | None = None

    def _on_sketched_matrix(self) -> Function | None:
        """Bounds from Â say nothing of the derivatives."""
        return None

    def _probes(self, plan: Plan) -> Probes:
        P = self.workspace.preconditioner(plan.preconditioner or Jacobi)
        self._source = _SolvingProbes(P, plan.seed, plan.frugal)
        return self._source

    def _by_cholesky(self, factor: Cholesky) -> Reading:
        self._source = factor
        return super()._by_cholesky(factor)

    def evaluate(self, plan: Plan) -> Outcome:
        outcome = super().evaluate(plan)
        if not (plan.batches and isinstance(self._source, _SolvingProbes)):
            return outcome
        excess = self._truncation(self._source.residual) / (_SHARE * self.goal.atol)
        if excess <= 1 or plan.batches[-1].final or outcome.reading.singular:
            return outcome
        reading = replace(outcome.reading, probes_needed=outcome.reading.probes + 1)
        return replace(outcome, reading=reading, doubt=max(outcome.doubt, excess))

    def _truncation(self, residual: float) -> float:
        """A residual r changes a sample by rᵀ·M⁻¹·W·S′·Wᵀ·z."""
        return residual * STEEPEST * math.sqrt(self.workspace.system.n)

    def slopes(self, derivatives: Derivatives, weights: Array, energy: float) -> Slopes:
        """For the weights α = S⁻¹y, with energy = Σ yᵀα."""
        source, zeros = self._source, np.zeros(derivatives.count)
        assert source is not None
        P = source if isinstance(source, Cholesky) else source.P
        rounding = zeros + STEEPEST * derivatives.eps * P.domain.typical * (weights.size + energy)
        if isinstance(source, Cholesky):
            traces, forms = P.inverse_sums(derivatives, 0.0), derivatives.of_square(weights, 0.0)
            return Slopes(traces.values[:, 0], forms.values[:, 0], zeros, zeros, rounding)
        slopes = self._sampled_slopes(source, derivatives, weights)
        return slopes._replace(rounding=slopes.rounding + rounding)

    def _sampled_slopes(
        self, probes: _SolvingProbes, derivatives: Derivatives, weights: Array
    ) -> Slopes:
        """The forms in α share the probes' sweep."""
        P, (n, targets) = probes.P, weights.shape
        ranges, solutions, residuals = zip(*probes.solved(), strict=True)
        z = np.hstack([probes.signs(n, each, weights.dtype) for each in ranges])
        u = np.hstack([P.whiten_transposed(np.hstack(solutions) - z), weights])
        v = np.hstack([P.whiten_transposed(z), weights])
        tolerance = _SHARE * self.goal.atol / (n * targets * float(tall.dots(v, v).max()))
        values, errors = derivatives.forms(u, v, tolerance)
        known = P.inverse_sums(derivatives, tolerance)

        m = z.shape[1]
        compression = targets * (known.errors[:, 0] + errors[:, :m].mean(axis=1))
        shape = statistics.Shape(0.0, _SKEWNESS)
        means = [statistics.mean(row, [], self.goal.confidence, shape) for row in values[:, :m]]
        truncation = self._truncation(float(np.concatenate(residuals).mean()))
        return Slopes(
            traces=known.values[:, 0] + [mean.value for mean in means],
            forms=values[:, m:].sum(axis=1),
            sampling=targets * np.array([mean.half_width for mean in means]),
            truncation=np.full(len(means), targets * truncation),
            rounding=compression + errors[:, m:].sum(axis=1),
            probes=m,
        )
