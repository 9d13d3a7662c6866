"""tr S⁻¹B for a symmetric B."""

import math
from dataclasses import replace

import numpy as np

from funnystrom._estimators import statistics
from funnystrom._estimators.columns import (
    TRUNCATION_SHARE,
    ColumnTask,
    Problem,
    sample_digits,
    sample_tolerance,
)
from funnystrom._estimators.plan import Batch, Plan
from funnystrom._estimators.readings import UNKNOWN, Goal, Outcome, Reading
from funnystrom._estimators.task import Iteration, Request
from funnystrom._estimators.trace import HARMLESS
from funnystrom._estimators.workspace import Workspace
from funnystrom._krylov.actions import Action, Errors
from funnystrom._matrices import Matrix
from funnystrom._preconditioners import Cholesky
from funnystrom._support import randomness
from funnystrom._support.functions import inverse
from funnystrom._support.randomness import Stream
from funnystrom_core import draw, pool, tall
from funnystrom_core.arrays import Array, converted

_DIRECT_ENTRIES = 1 << 22  # in a block of columns of the exact inverse
_ROUNDINGS = 4  # in a product with S or B and a dot product


def _times(B: Matrix, x: Array) -> Array:
    """B·x in the type of x. Products with B are not counted."""
    out = np.empty(x.shape, B.dtype)
    B.product(converted(x, B.dtype), out)
    return converted(out, x.dtype)


class InverseTrace(ColumnTask):
    """tr S⁻¹B = E (W·B·Wᵀ·v)ᵀ·M⁻¹v, for sign probes v. B need not be definite."""

    def __init__(self, workspace: Workspace, B: Matrix, goal: Goal) -> None:
        super().__init__(workspace, goal)
        B = B.compressed(0) or B
        self.B = B.widened() or B
        selected = self._lies_within(workspace.system.A)
        self.request = Request(
            Iteration.ACTION,
            inverse.shifted(workspace.system.shift),
            digits=sample_digits(goal),
            least_probes=statistics.least_probes(goal.confidence, doubtful=True),
            preconditioned=True,
            solves=0 if selected else workspace.system.n,
            inverse=selected,
            triangle=True,
        )

    def _lies_within(self, A: Matrix) -> bool:
        """Whether a factor covers B, whose entries then lie on the diagonal or where A has one."""
        if self.B.sparse is None:
            return False
        rows, columns = self.B.sparse.csr.nonzero()
        outside = rows != columns
        if A.sparse is None or not outside.any():
            return not outside.any()
        return bool(np.all(A.sparse.csr[rows[outside], columns[outside]]))

    def begin(self, plan: Plan) -> None:
        self._samples: list[Array] = []
        self._truncation = self._rounding = 0.0
        self._reading = UNKNOWN

    def start(self, batch: Batch, plan: Plan) -> Action:
        system = self.workspace.system
        P = self.workspace.planned(plan)
        dtype = (P.system if P else system).A.dtype  # an exact factor is kept when A is widened
        shape = system.n, batch.columns
        v = randomness.block(shape, dtype, draw.signs, plan.seed, Stream.PROBES, batch.first)
        if P:
            self.problem = self.problem or Problem(P.whitened, inverse, P.domain)
            self._partner = P.whiten(_times(self.B, P.whiten_transposed(v)))
        else:
            self.problem = self.problem or Problem.plain(system.base, self.request.f)
            self._partner = _times(self.B, v)
        self._gains = tall.column_lengths(self._partner)
        self._first_order = abs(float(tall.dots(v, self._partner).mean())) / math.sqrt(system.n)
        return self.problem.start(v, batch.method, plan.frugal)

    def allowed(self, errors: Errors) -> Array:
        size = self._reading.size or self._first_order * errors.lengths
        tolerance = sample_tolerance(self.goal, size)
        allowed = TRUNCATION_SHARE * tolerance / (float(self._gains.max()) or 1.0)
        return np.broadcast_to(allowed, errors.lengths.shape)

    def collect(self, batch: Batch, block: Array, errors: Errors) -> None:
        if self._reading.singular or (errors.singular and self.request.f.has_pole):
            self._reading = self.singular()
            return
        self._samples.append(tall.dots(self._partner, block))
        self._truncation += float(self._gains @ errors.truncation)
        self._rounding += float(self._gains @ (errors.rounding + self.B.eps * errors.lengths))
        samples = np.concatenate(self._samples)
        m = len(samples)
        truncation, rounding = self._truncation / m, self._rounding / m
        shape = statistics.Shape(0.0, statistics.MOST_SKEWNESS)  # B may be of rank one
        confidence = self.goal.confidence
        mean = statistics.mean(samples, [], confidence, shape, truncation, rounding / m**0.5)
        reading = Reading(mean.value, abs(mean.value), rounding, truncation, mean.half_width)
        needed = self.request.least_probes
        self._reading = replace(reading, probes=m, probes_needed=needed, steps=batch.steps)

    def outcome(self, last: Outcome) -> Outcome:
        excess = last.rounding_excess * TRUNCATION_SHARE
        return replace(last, reading=self._reading, rounding_excess=excess)

    def singular(self) -> Reading:
        return Reading(math.nan, math.inf, math.inf, singular=True)

    def directly(self, plan: Plan) -> Reading:
        """Rounding moves each entry of Σ = S⁻¹ by a share of √(Σᵢᵢ·Σⱼⱼ)."""
        factor, eps = self.workspace.cholesky(plan), self.workspace.system.A.eps
        assert factor is not None
        sensitivity = factor.sensitivity(eps, HARMLESS * self.goal.rtol)
        if factor.is_singular(eps, sensitivity):
            return self.singular()
        value, gross = self._by_selection(factor) or self._by_columns(factor)
        share = factor.delta(eps) * sensitivity.norm + _ROUNDINGS * self.B.eps
        return Reading(value, abs(value), share * gross)

    def _by_selection(self, factor: Cholesky) -> tuple[float, float] | None:
        """Σ Σᵢⱼ·bᵢⱼ and Σ √(Σᵢᵢ·Σⱼⱼ)·|bᵢⱼ|, if the factor's pattern covers B's."""
        if not self.request.inverse or self.B.sparse is None:
            return None
        B = self.B.sparse.csr.tocoo()
        used = B.data != 0
        rows, columns, data = B.row[used], B.col[used], B.data[used].astype(np.float64)
        if (entries := factor.factor.inverse_entries(rows, columns)) is None:
            return None
        roots = np.sqrt(factor.inverse_diagonal())
        return float(entries @ data), float((roots[rows] * roots[columns]) @ np.abs(data))

    def _by_columns(self, factor: Cholesky) -> tuple[float, float]:
        """Σ xᵀBx over the columns x of Wᵀ, and the sum of the sizes of all its terms."""
        n, value, gross = self.B.n, 0.0, 0.0
        for part in pool.split(n, 0, max(_DIRECT_ENTRIES // n, 1)):
            x = factor.whiten_transposed(np.eye(n, part.stop - part.start, -part.start))
            terms = x * _times(self.B, x)
            value += float(terms.sum())
            gross += float(np.abs(terms).sum())
        return value, gross
