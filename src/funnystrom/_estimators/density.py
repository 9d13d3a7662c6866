"""What one run keeps of a spectrum: some eigenvalues Θ, and probes of all the others.

With the eigenvectors U of those, tr f(A) = Σ f(θ) + E ψᵀf(A)ψ for ψ = (I − UUᵀ)v and sign probes v
(Chen and Hallman). The Lanczos coefficients of each ψ serve every f.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from funnystrom._estimators.eigen import Eigendecomposition
from funnystrom._estimators.plan import Batch
from funnystrom._estimators.probes import Control, Probes, Started
from funnystrom._estimators.readings import Goal, Reading
from funnystrom._estimators.sampling import Sampling
from funnystrom._krylov import quadrature
from funnystrom._krylov.lanczos import Lanczos, Recorded
from funnystrom._krylov.outliers import Outliers
from funnystrom._krylov.quadrature import Rule, Rules
from funnystrom._krylov.rounding import Domain, RoundedSpectrum
from funnystrom._matrices import Matrix, faults
from funnystrom._matrices.base import Perturbation
from funnystrom._matrices.powers import Powers, power_traces
from funnystrom._preconditioners import System
from funnystrom._support.functions import Function, identity
from funnystrom_core.arrays import Array


@dataclass(frozen=True, eq=False)
class Probed:
    """The probes of the rest. It holds only numbers and arrays, as which it is pickled."""

    n: int
    """The number of eigenvalues that they stand for."""
    eps: float
    perturbation: tuple[float, float]
    floor: float
    norms: Array
    alpha: Array
    beta: Array
    lengths: Array
    gauss: tuple[Array, Array]
    radau: tuple[Array, Array]
    delta: float
    node: float
    controls: tuple[tuple[Array, float, bool], ...]
    powers: tuple[float, float, Array] | None

    @cached_property
    def started(self) -> Started:
        """The probes, as a batch that has taken all its steps."""
        A = _Gone(self.n, self.eps, Perturbation(*self.perturbation))
        run = Recorded(A, self.norms, self.alpha, self.beta, self.lengths)
        rules = Rules(Rule(*self.gauss), Rule(*self.radau), self.delta, self.node, sure=False)
        controls = [Control(*each) for each in self.controls]
        offsets = np.zeros(len(self.norms))
        return Started(run, Domain(self.floor, 0.0), offsets, controls, rules=rules)

    def trace(self, f: Function, confidence: float) -> Reading:
        powers = Powers(*self.powers) if self.powers else None
        sampling = Sampling(_Replayed(f, self.started), Goal(0.0, 0.0, confidence), powers)
        return sampling.follow((Batch(0, *self.alpha.shape),)).reading


class _Gone(Matrix):
    """All that the error of a quadrature needs of a matrix."""

    def __init__(self, n: int, eps: float, perturbation: Perturbation) -> None:
        super().__init__(n, np.dtype(np.float64))
        self._eps = eps
        self._perturbation = perturbation

    @property
    def eps(self) -> float:
        return self._eps

    @property
    def perturbation(self) -> Perturbation:
        return self._perturbation


class _Replayed(Probes):
    def __init__(self, f: Function, started: Started) -> None:
        super().__init__(0)
        self.g = f
        self._started = started

    def start(self, columns: range) -> Started:
        return self._started


@dataclass(frozen=True, eq=False)
class Density:
    """The eigenvalues that are known, each to within δ, and the probes of any others."""

    values: Array
    delta: float
    eps: float
    rest: Probed | None

    @classmethod
    def exact(cls, system: System) -> "Density":
        found = Eigendecomposition(system, vectors=False).spectrum(system.A, identity)
        return cls(found.eigenvalues, found.delta, found.eps, None)

    @classmethod
    def probed(
        cls,
        A: Matrix,
        outliers: Outliers,
        batches: Sequence[Batch],
        seed: int,
        checked: bool,
        degree: int,
    ) -> "Density":
        """Unless A has been `checked` on other products, it is on these. A sparse A without
        outliers gets a polynomial control of this degree."""
        M = outliers.deflate(A)
        runs, forms = zip(
            *(_run(M, outliers, each, seed, checked) for each in batches), strict=True
        )
        run = Recorded.joined(A, runs)
        controls = _controls(A, outliers, run, np.concatenate(forms))
        lengths = run.moments()[1] / math.sqrt(len(run.norms))
        typical = float(np.hypot.reduce(np.append(outliers.values, lengths))) / math.sqrt(A.n)
        largest = float(outliers.values.max(initial=0))
        # The probes see A + E, and E once more in the matrix that stands for its rest.
        domain = Domain(A.survey.floor, typical, largest, uncertainty=2 * outliers.error)
        rules = quadrature.rules(run, domain)
        alpha, beta = run.coefficients()
        powers = power_traces(M.sparse, degree) if degree and M.sparse else None
        rest = Probed(
            n=A.n - len(outliers.values),
            eps=A.eps,
            perturbation=(A.perturbation.norm, A.perturbation.frobenius),
            floor=domain.floor,
            norms=run.norms,
            alpha=alpha,
            beta=beta,
            lengths=run.lengths,
            gauss=(rules.gauss.nodes, rules.gauss.weights),
            radau=(rules.radau.nodes, rules.radau.weights),
            delta=rules.delta,
            node=rules.node,
            controls=tuple((*each,) for each in controls if each.varies),
            powers=(*powers,) if powers else None,
        )
        return cls(outliers.values, domain.rounding_error(A, largest), A.eps, rest)

    def trace(self, f: Function, confidence: float) -> Reading:
        least = (self.delta or 1.0) if f.has_pole else 0.0
        known = RoundedSpectrum(f, self.values, self.delta, self.eps, least)
        if f.has_pole and known.null.any():
            return Reading(f.at_zero, math.inf, math.inf, singular=True)
        rest = self.rest.trace(f, confidence) if self.rest else Reading(0.0, 0.0, 0.0)
        value = math.fsum(known.values) + rest.value
        rounding = float(known.errors.sum()) + rest.rounding
        return replace(rest, value=value, size=abs(value), rounding=rounding)

    def fields(self) -> dict[str, Any]:
        """Plain data, so that a pickle names no class but the public one."""
        rest = self.rest and {k: v for k, v in vars(self.rest).items() if k != "started"}
        return vars(self) | {"rest": rest}

    @classmethod
    def restore(cls, fields: dict[str, Any]) -> "Density":
        rest = Probed(**fields["rest"]) if fields["rest"] else None
        return cls(fields["values"], fields["delta"], fields["eps"], rest)


def _run(
    M: Matrix, outliers: Outliers, batch: Batch, seed: int, checked: bool
) -> tuple[Recorded, Array]:
    """A batch of probes, and their control from the Ritz pairs that were not kept."""
    v = Probes(seed).signs(M.n, range(batch.first, batch.first + batch.columns), M.dtype)
    outliers.project_out(v)
    forms, product = outliers.control(v), M.multiply(v)
    if not checked:
        faults.check_products(M, v, product)
    run = Lanczos(M, v, product)
    while run.steps < batch.steps and not run.exhausted:
        run.step()
    return Recorded(M, run.norms, *run.coefficients(), run.lengths), forms


def _controls(A: Matrix, outliers: Outliers, run: Lanczos, forms: Array) -> list[Control]:
    """The forms in the powers 0, 1 and 2 of the rest, as far as its traces are known.

    Where the first is not, the `forms` in a matrix that is near the rest stand in for it.
    """
    values, error = outliers.values, outliers.error
    (linear, lengths), others = run.moments(), A.n - len(values)
    constant = run.norms**2 - others
    controls = [Control(constant, A.eps * A.n, polynomial=False)]
    if A.trace is None:
        return [*controls, Control(forms, A.eps * float(np.abs(linear).max()), polynomial=False)]

    # The powers are about the mean eigenvalue, or on a narrow spectrum they would be collinear.
    trace, rounding = A.trace - math.fsum(values), A.eps * A.trace + len(values) * error
    mean = trace / others
    first = linear - trace
    controls.append(Control(first - mean * constant, 2 * rounding))
    if (squares := A.survey.squares) is not None:
        second = lengths**2 - (squares - math.fsum(values**2))
        rounding = 2 * (A.eps * squares + error * math.fsum(values) + 2 * abs(mean) * rounding)
        controls.append(Control(second - 2 * mean * first + mean * mean * constant, rounding))
    return controls
