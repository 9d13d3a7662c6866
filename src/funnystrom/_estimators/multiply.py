"""f(A)·B."""

import math

import numpy as np

from funnystrom._estimators.columns import BlockTask, Problem, columns_of, unit_columns
from funnystrom._estimators.plan import Batch, Plan
from funnystrom._estimators.readings import Reading
from funnystrom._estimators.task import Iteration, Request
from funnystrom._estimators.workspace import Workspace
from funnystrom._krylov.actions import Action, Errors
from funnystrom._krylov.rounding import Domain
from funnystrom._support.functions import Function
from funnystrom_core import tall
from funnystrom_core.arrays import Array

# An eigenvalue within δ of zero has a square root of up to √δ, which no arithmetic can settle.
_ROOT_ROUNDINGS = 10  # of √ε
_LEAST_FORGIVEN = 1e-5  # √δ is this share of a column in a large singular matrix of float64


class Multiply(BlockTask):
    """Each column to within rtol of its length."""

    def __init__(
        self,
        workspace: Workspace,
        f: Function,
        B: Array,
        rtol: float,
        lenient: bool,
        inspects: bool = True,
    ) -> None:
        """If `lenient`, the tolerance gives way to what the root of a singular matrix always loses.

        Unless it `inspects`, a black box gets no product but those of the plan.
        """
        super().__init__(workspace, (len(B), B.shape[1]))
        self.f = f
        self.B = B
        self.rtol = rtol
        self.lenient = lenient
        self.inspects = inspects
        self.request = Request(
            Iteration.ACTION,
            f,
            columns=B.shape[1],
            digits=-math.log10(min(rtol, 1)),
            sketched=False,
            eigenvectors=True,
        )

    def start(self, batch: Batch, plan: Plan) -> Action:
        A = self.workspace.system.base
        if A.opaque and not self.inspects:
            self.problem = Problem(A, self.f, Domain(0.0, 0.0))
        self.problem = self.problem or Problem.plain(A, self.f)
        block, self._lengths = unit_columns(self.B[:, columns_of(batch)], A.dtype)
        return self.problem.start(block, batch.method, plan.frugal)

    def allowed(self, errors: Errors) -> Array:
        allowed, system = self.rtol * errors.lengths, self.workspace.system
        if not (self.lenient and errors.singular) or system.can_widen:
            return allowed
        most = max(_LEAST_FORGIVEN, _ROOT_ROUNDINGS * math.sqrt(system.A.data_eps))
        forgiven: Array = np.minimum(2 * errors.rounding, most * errors.lengths)
        return np.asarray(np.maximum(allowed, forgiven))

    def collect(self, batch: Batch, block: Array, errors: Errors) -> None:
        tall.entrywise(np.multiply, block, self._lengths, self.result[:, columns_of(batch)])
        self.record(columns_of(batch), errors)

    def directly(self, plan: Plan) -> Reading:
        eigen = self.workspace.eigendecomposition(vectors=True)
        spectrum = eigen.spectrum(self.workspace.system.A, self.f)
        for columns in self.groups():
            block, lengths = unit_columns(self.B[:, columns], np.dtype(np.float64))
            result, errors = eigen.multiply(spectrum, block)
            tall.entrywise(np.multiply, result, lengths, self.result[:, columns])
            self.record(columns, errors)
        return self.reading()
