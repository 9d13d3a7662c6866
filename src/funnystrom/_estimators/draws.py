"""Draws from N(0, S) or N(0, S⁻¹), each within a tolerance of an exact one in the mean square."""

import math

import numpy as np

from funnystrom._estimators.columns import BlockTask, Problem, columns_of
from funnystrom._estimators.plan import Batch, Plan
from funnystrom._estimators.readings import Reading
from funnystrom._estimators.task import Iteration, Request
from funnystrom._estimators.workspace import Workspace
from funnystrom._krylov.actions import Action, Errors
from funnystrom._krylov.rounding import Domain
from funnystrom._matrices import Matrix
from funnystrom._matrices.derived import Derived
from funnystrom._preconditioners import Cholesky, Preconditioner
from funnystrom._sketches import Decay
from funnystrom._support import randomness
from funnystrom._support.functions import Power, sqrt
from funnystrom._support.randomness import Stream
from funnystrom_core import draw, tall
from funnystrom_core.arrays import Array, converted
from funnystrom_core.eigenpairs import Eigenpairs
from funnystrom_core.factor import NOISE


class Residual(Derived):
    """A − Â."""

    def __init__(self, A: Matrix, low_rank: Eigenpairs) -> None:
        super().__init__(A)
        self.low_rank = low_rank

    def product(self, x: Array, out: Array) -> None:
        self.A.product(x, out)
        self.low_rank.expand(-self.low_rank.values[:, None] * self.low_rank.project(x), out)


class _Finished:
    """The `Action` of a block that needs no steps."""

    def __init__(self, block: Array, errors: Errors) -> None:
        self._result = block, errors

    def advance(self, steps: int) -> None:
        pass

    def errors(self, column: int | None = None) -> Errors:
        return self._result[1]

    def result(self) -> tuple[Array, Errors]:
        return self._result


def left_out(decay: Decay, n: int, shift: float, eps: float) -> tuple[float, float]:
    """The relative error, and its rounding part, of a draw that takes Â for A.

    The squared distance ‖√A − √Â‖²_F is at most tr(A − Â).
    """
    total = float(decay.eigenvalues.sum()) + n * shift
    if not total:
        return math.inf if decay.missing else 0.0, 0.0
    return math.sqrt(decay.missing / total + NOISE * eps), math.sqrt(NOISE * eps)


class Draws(BlockTask):
    """A draw is one of these, for white noise z and a preconditioner with M = W·S·Wᵀ:

    - W⁻¹·√M·z, or for the precision Wᵀ·M^(−1/2)·z, where an exact factor has M = I;
    - √Â·z₁ + √(S − Â)·z₂ after a sketch, with the root of the shift alone if A − Â is negligible.
    """

    def __init__(self, workspace: Workspace, size: int, rtol: float, precision: bool) -> None:
        super().__init__(workspace, (workspace.system.n, size))
        self.rtol = rtol
        self.precision = precision
        self.root = Power(-0.5) if precision else sqrt
        self.request = Request(
            Iteration.ACTION if precision else Iteration.DRAW,
            self.root.shifted(workspace.system.shift),
            columns=size,
            digits=-math.log10(min(rtol, 1)),
            preconditioned=True,
            eigenvectors=True,
            solves=size // 2,
            triangle=True,
        )
        self._P: Preconditioner | None = None
        self._low_rank: Eigenpairs | None = None
        self._allowed = 0.0

    def new_result(self) -> Array:
        """The transpose of an array with one draw in each row."""
        return np.empty(self.shape[::-1], self.workspace.given.A.dtype).T

    def begin(self, plan: Plan) -> None:
        super().begin(plan)
        self.seed = plan.seed
        self._P = self._low_rank = None
        self._allowed = 0.0

    def _noise(self, rows: int, columns: slice, stream: Stream = Stream.SAMPLES) -> Array:
        shape, dtype = (rows, columns.stop - columns.start), self.workspace.system.A.dtype
        return randomness.block(shape, dtype, draw.normals, self.seed, stream, columns.start)

    def start(self, batch: Batch, plan: Plan) -> Action:
        system = self.workspace.system
        noise = self._noise(system.n, columns_of(batch))
        if plan.deflated and not self.precision:
            return self._start_deflated(noise, batch, plan)
        if self.problem is None and plan.preconditioner:
            self._P = self.workspace.preconditioner(plan.preconditioner)
            self.problem = Problem(self._P.whitened, self.root, self._P.domain)
        self.problem = self.problem or Problem.plain(system.base, self.request.f)
        noise = converted(noise, self.problem.M.dtype)  # an exact factor is kept when A is widened
        return self.problem.start(noise, batch.method, plan.frugal)

    def _start_deflated(self, noise: Array, batch: Batch, plan: Plan) -> Action:
        """This works on B + shift·I, for S = D·(B + shift·I)·D, so D may magnify its error."""
        low_rank, system = self.workspace.low_rank, self.workspace.system
        assert low_rank is not None
        (B, shift, scale), values = system.balanced, low_rank.decay.eigenvalues
        self._low_rank = low_rank.eigenpairs
        length = math.sqrt(float(values.sum()) + B.n * shift)
        self._allowed = self.rtol * length
        if scale is not None:
            trace = system.S.trace or length**2 / float(scale.max()) ** 2
            self._allowed = self.rtol * math.sqrt(trace) * float(scale.min())
        error, rounding = left_out(low_rank.decay, B.n, shift, B.eps)
        if error * length <= self._allowed or (low_rank.decay.exhausted and error < math.inf):
            rounding = error if low_rank.decay.exhausted else rounding
            lengths = np.full(batch.columns, length)
            errors = Errors(lengths, (error - rounding) * lengths, rounding * lengths)
            return _Finished(math.sqrt(shift) * noise, errors)
        largest = float(values.max(initial=0))
        domain = Domain(0.0, float(np.hypot.reduce(values, initial=0)) / math.sqrt(B.n), largest)
        if self.problem is None:
            self.problem = Problem(Residual(B, self._low_rank), sqrt.shifted(shift), domain)
        return self.problem.start(noise, batch.method, plan.frugal)

    def allowed(self, errors: Errors) -> Array:
        if self._low_rank is not None:
            return np.full(len(errors.lengths), self._allowed)
        if self._P is None or self._P.exact:
            return self.rtol * errors.lengths
        # The map out of white space may stretch the error far more than it does a whole draw.
        P = self._P
        modes = P.inverse_trace / P.norm**2 if self.precision else P.effective_rank
        return self.rtol * errors.lengths * math.sqrt(modes / self.shape[0])

    def collect(self, batch: Batch, block: Array, errors: Errors) -> None:
        columns = columns_of(batch)
        if self._low_rank is not None:
            scale = self.workspace.system.balanced.scale
            latent = self._noise(len(self._low_rank.values), columns, Stream.LATENT)
            self._low_rank.expand(np.sqrt(self._low_rank.values)[:, None] * latent, block)
            block = block if scale is None else tall.scale_rows(1 / scale, block, block)
        elif self._P is not None:
            block = self._transform(self._P, block)
        self._keep(columns, block, errors)

    def _transform(self, P: Preconditioner, block: Array) -> Array:
        return P.whiten_transposed(block) if self.precision else P.colour(block)

    def _keep(self, columns: slice, block: Array, errors: Errors) -> None:
        self.result[:, columns] = converted(block, self.result.dtype)
        self.record(columns, errors)

    def directly(self, plan: Plan) -> Reading:
        system, factor = self.workspace.system, self.workspace.cholesky(plan)
        for columns in self.groups():
            noise = self._noise(system.n, columns)
            if factor:
                ones = np.ones(noise.shape[1])
                error = self._error_of(factor)
                errors = Errors(ones, 0 * ones, error * ones, singular=math.isinf(error))
                block = self._transform(factor, noise)
                block[factor.diagonal == 0] = 0  # where only the jitter has any variance
                self._keep(columns, block, errors)
            else:
                eigen = self.workspace.eigendecomposition(vectors=True)
                spectrum = eigen.spectrum(system.A, self.request.f)
                if self.precision and spectrum.null.any() and not system.shift:
                    return Reading(None, 1.0, math.inf, singular=True)
                share = math.hypot(*spectrum.errors) / (math.hypot(*spectrum.values) or 1.0)
                ones = np.ones(noise.shape[1])
                block = eigen.multiply(spectrum, noise.astype(np.float64))[0]
                self._keep(columns, block, Errors(ones, 0 * ones, share * ones))
        return self.reading()

    def _error_of(self, factor: Cholesky) -> float:
        """Relative, in the mean square: a change E in a matrix moves its root by √tr|E| at most."""
        eps, trace = self.workspace.system.A.eps, float(factor.diagonal.sum())
        if not self.precision:
            jitter = float(np.sum(np.broadcast_to(factor.jitter, factor.diagonal.shape)))
            rough = math.sqrt(factor.delta(eps) + (jitter / trace if trace else 0.0))
            if rough <= self.rtol or jitter:
                return rough
        sensitivity = factor.sensitivity(eps, self.rtol)
        if self.precision:
            singular = factor.is_singular(eps, sensitivity)
            return math.inf if singular else factor.delta(eps) * sensitivity.norm
        return min(rough, factor.delta(eps) * math.sqrt(sensitivity.norm))
