"""`factorize`: prepare a matrix once, and ask many things of it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._api import arguments, vectors
from funnystrom._api.session import Session, report
from funnystrom._estimators.forms import InverseForms
from funnystrom._estimators.inverse import InverseTrace
from funnystrom._estimators.preparation import Preparation
from funnystrom._estimators.readings import Goal, Reading, norm
from funnystrom._matrices import Matrix, MatrixLike, as_matrix, faults
from funnystrom._matrices.blackbox import BlackBox
from funnystrom._matrices.operator import Symmetric
from funnystrom._planning import planner, routes
from funnystrom._preconditioners import KINDS, Preconditioner, System
from funnystrom._support import calls, checks, randomness
from funnystrom._support.calls import Progress
from funnystrom._support.estimate import Estimate
from funnystrom._support.functions import Log, inverse
from funnystrom_core.arrays import Array, converted
from funnystrom_core.threads import serial_blas


def factorize(
    A: MatrixLike,
    *,
    shift: ArrayLike = 0.0,
    method: str = "auto",
    rng: Any = None,
    progress: Progress = False,
) -> "Factorization":
    """Prepare S = A + shift·I once, for many solves, log-determinants, variances and draws.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite. It is kept by reference, and must not change.
    shift : float or array of shape (n,)
        Zero or positive. A vector stands for a diagonal matrix.
    method : {"auto", "cholesky", "nystrom", "vecchia", "jacobi"}
        "auto" takes an exact factor where that is cheapest, and otherwise a preconditioner, which
        it replaces if a later question pays for a better one. Any other name is kept to.
        "cholesky" is dense, banded or sparse. "vecchia" is a sparse approximate inverse, for a
        kernel or a sparse A. "jacobi" needs the diagonal of A.
    rng : None, int or Generator
        For the sketch, and for every question that has no `rng` of its own.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    Factorization

    Examples
    --------
    >>> F = fn.factorize(np.diag([1.0, 3.0]), shift=1.0)
    >>> F.method, F.solve([2.0, 2.0]).round(10), f"{F.logdet():.4f}"
    ('cholesky', array([1. , 0.5]), '2.0794')
    """
    return Factorization(A, shift, method, _seed=randomness.key_from(rng), _progress=progress)


class Factorization:
    """S = A + shift·I, prepared by `factorize`.

    It holds an exact factor, or a preconditioner that iteration corrects, so every answer is about
    S itself. Questions from several threads take turns. A pickle holds A, and factorises it again.

    Examples
    --------
    >>> F = fn.factorize([[2.0, -1.0], [-1.0, 2.0]])
    >>> F.inverse_diagonal().value.round(4)
    array([0.6667, 0.6667])
    """

    def __init__(
        self,
        _A: MatrixLike,
        _shift: ArrayLike,
        _method: str,
        _seed: int,
        _progress: Progress = False,
    ) -> None:
        matrix = as_matrix(_A)
        shift = arguments.shift_of(_shift, matrix.n)
        names = dict.fromkeys(["auto", *(kind.name for kind in KINDS)])
        method = checks.choice("method", _method, names)
        kinds = [kind for kind in KINDS if method in ("auto", kind.name)]
        self._arguments = _A, shift, method, _seed
        self._session = Session(System.of(matrix, shift, inverted=True), kinds, method != "auto")
        self._seeds = np.random.default_rng(_seed)
        self._lock = threading.RLock()
        with serial_blas(), calls.begin(_progress, shift=self._system.shift):
            faults.inspect(self._system.A)
            if method != "auto":
                _require_offer(self._system, kinds, method)
            self._session.run(Preparation(self._session.workspace), _seed)

    def __reduce__(self) -> tuple[Any, ...]:
        return Factorization, self._arguments

    def __repr__(self) -> str:
        n = self._system.n
        return f"<Factorization of a {n}x{n} matrix, {self._system.A.dtype}, by {self.method!r}>"

    @property
    def _system(self) -> System:
        return self._session.system

    @contextmanager
    def _asking(self, rng: Any) -> Iterator[int]:
        """Take a turn. Yields the question's seed."""
        with self._lock, serial_blas():
            yield randomness.key_from(self._seeds if rng is None else rng)

    @property
    def method(self) -> str:
        """What it holds now: "cholesky", "nystrom", "vecchia" or "jacobi"."""
        return self._kind().name

    def _kind(self) -> type[Preconditioner]:
        assert self._session.plan is not None
        return routes.held(self._system, self._session.plan)

    @property
    def preconditioner(self) -> Symmetric:
        """A LinearOperator near S⁻¹, as SciPy's `cg` takes for M. It stays as it is now."""
        with self._lock, serial_blas(), calls.begin(shift=self._system.shift):
            session = self._session
            assert session.plan is not None
            session.workspace.prepare(session.plan)
            return _Inverse(session.workspace.preconditioner(self._kind()), self._system.A.dtype)

    def solve(self, B: ArrayLike, *, rtol: float = 1e-8, progress: Progress = False) -> Array:
        """S⁻¹·B, in the shape of B.

        Parameters
        ----------
        B : array of shape (n,) or (n, k)
            The right-hand sides.
        rtol : float
            The residual allowed in each column, as in `solve`.
        progress : bool or callable
            True for a bar, or a function that gets the number of products so far.
        """
        with self._asking(None) as seed:
            return vectors.solve_in(self._session, B, rtol, seed, progress)

    def sample(
        self,
        size: int,
        *,
        precision: bool = False,
        mean: ArrayLike = 0.0,
        rtol: float = 1e-2,
        rng: Any = None,
        progress: Progress = False,
    ) -> Array:
        """Draws from N(mean, S) or N(mean, S⁻¹), in shape (size, n).

        Parameters
        ----------
        size : int
            The number of draws.
        precision : bool
            Whether S is the inverse of the covariance.
        mean : float or array of shape (n,)
            Added to every draw.
        rtol : float
            The relative distance allowed from an exact draw, as in `sample`.
        rng : None, int or Generator
            By default each call gives new draws, in a sequence that the seed of `factorize` fixes.
        progress : bool or callable
            True for a bar, or a function that gets the number of products so far.
        """
        precision = checks.flag("precision", precision)
        with self._asking(rng) as seed:
            return vectors.sample_in(self._session, size, mean, precision, rtol, seed, progress)

    def logdet(
        self,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        confidence: float = 0.95,
        max_matvecs: int | None = None,
        rng: Any = None,
        progress: Progress = False,
    ) -> Estimate[float]:
        """log det S.

        Parameters
        ----------
        rtol, atol : float, optional
            Stop when the error is below max(atol, rtol·|value|). With neither, rtol is 0.01.
        confidence : float
            The chance with which the tolerance and the interval must hold.
        max_matvecs : int, optional
            The most products in this call.
        rng : None, int or Generator
            For the probes.
        progress : bool or callable
            True for a bar, or a function that gets the number of products so far.
        """
        goal = _goal(rtol, atol, confidence, max_matvecs)
        with self._asking(rng) as seed, calls.begin(progress, goal.budget, self._system.shift):
            return self._session.trace(Log(self._system.shift), goal, seed)

    def inverse_diagonal(
        self,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        confidence: float = 0.95,
        max_matvecs: int | None = None,
        rng: Any = None,
        progress: Progress = False,
    ) -> Estimate[Array]:
        """The diagonal of S⁻¹: the marginal variances, if S is a precision. None is negative.

        The tolerance is on the 2-norm, and each entry has an interval of its own, as in `diagonal`.

        Parameters
        ----------
        rtol, atol : float, optional
            Stop when the error is below max(atol, rtol·‖value‖). With neither, rtol is 0.01.
        confidence : float
            The chance with which the tolerance and the interval must hold.
        max_matvecs : int, optional
            The most products in this call.
        rng : None, int or Generator
            For the probes.
        progress : bool or callable
            True for a bar, or a function that gets the number of products so far.
        """
        goal = _goal(rtol, atol, confidence, max_matvecs)
        with self._asking(rng) as seed, calls.begin(progress, goal.budget, self._system.shift):
            return self._session.diagonal(inverse.shifted(self._system.shift), goal, seed)

    def inverse_trace(
        self,
        B: MatrixLike,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        confidence: float = 0.95,
        max_matvecs: int | None = None,
        rng: Any = None,
        progress: Progress = False,
    ) -> Estimate[float]:
        """tr S⁻¹B, which is the derivative of log det S in the direction B.

        A sparse factor gives it at once for a sparse B that has entries only where A has.

        Parameters
        ----------
        B : matrix of shape (n, n)
            Symmetric, of any kind. It may be indefinite.
        rtol, atol : float, optional
            Stop when the error is below max(atol, rtol·|value|). With neither, rtol is 0.01.
        confidence : float
            The chance with which the tolerance and the interval must hold.
        max_matvecs : int, optional
            The most products in this call.
        rng : None, int or Generator
            For the probes.
        progress : bool or callable
            True for a bar, or a function that gets the number of products so far.
        """
        goal = _goal(rtol, atol, confidence, max_matvecs)
        matrix, n = as_matrix(B, "B"), self._system.n
        if matrix.n != n:
            raise ValueError(f"B must have shape {n, n} to match A, not {matrix.n, matrix.n}")
        with self._asking(rng) as seed, calls.begin(progress, goal.budget, self._system.shift):
            faults.require_symmetric(matrix, "B")
            return self._session.estimate(InverseTrace(self._session.workspace, matrix, goal), seed)

    def inverse_forms(
        self,
        B: ArrayLike,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        progress: Progress = False,
    ) -> Estimate[Array]:
        """bᵀS⁻¹b for each column b of B, in an interval that holds if S is nonsingular.

        These are the variances of linear functions of a field with the precision S, or what data
        with the covariance S take off the variance of predictions.

        Parameters
        ----------
        B : array of shape (n,) or (n, k)
            The result has one entry for each column.
        rtol, atol : float, optional
            Each form is found to within max(atol/√k, rtol·form). With neither, rtol is 0.01.
        progress : bool or callable
            True for a bar, or a function that gets the number of products so far.
        """
        goal = _goal(rtol, atol, 0.5, 1)  # with a budget, since this call has none to advise
        if goal.spends_budget:
            raise ValueError("rtol or atol must be positive")
        goal = replace(goal, confidence=1.0, budget=None)
        block, _ = arguments.right_hand_sides(B, self._system.n)
        with self._asking(None) as seed, calls.begin(progress, shift=self._system.shift):
            task = InverseForms(self._session.workspace, block, goal)
            if not block.size:
                nothing = np.zeros(0)
                return report(
                    self._system, goal, Reading(nothing, 0.0, 0.0, widths=nothing), "exact"
                )
            worst, plan, _ = self._session.run(task, seed)
            values, widths = worst.value
            share = worst.rounding / worst.error if 0 < worst.error < np.inf else 1.0
            parts = norm(widths) * share, norm(widths) * (1 - share) if share < 1 else 0.0
            singular = bool(np.isinf(widths).any())
            reading = Reading(values, norm(values), *parts, widths=widths, singular=singular)
            return report(
                self._system, goal, reading, planner.method_of(plan), plan.rank, worst.error <= 1
            )


class _Inverse(Symmetric):
    """The inverse of a preconditioner."""

    def __init__(self, P: Preconditioner, dtype: Any) -> None:
        super().__init__(P.system.n, dtype)
        self._P = P

    def __reduce__(self) -> NoReturn:
        raise TypeError("a preconditioner cannot be pickled; pickle its Factorization")

    def _as_matrix(self) -> Matrix:
        return BlackBox(self.shape, self.dtype, None, self._solve)

    def _solve(self, x: Array) -> Array:
        return converted(self._P.solve(converted(x, self._P.system.A.dtype)), self.dtype)


def _goal(rtol: float | None, atol: float | None, confidence: float, budget: int | None) -> Goal:
    """A tolerance that is given alone is the whole tolerance."""
    if rtol is None:
        rtol = arguments.ESTIMATE_RTOL if atol is None else 0.0
    return arguments.goal_of(rtol, 0.0 if atol is None else atol, confidence, budget)


def _require_offer(system: System, kinds: list[type[Preconditioner]], method: str) -> None:
    if any(kind.offer(system, 0, np.inf) for kind in kinds):
        return
    if method == "cholesky":
        sparse = system.A.sparse is not None
        size = system.analysis.bytes if system.knows("analysis") else 8 * system.n**2
        if sparse and not system.knows("analysis"):
            size = 8 * system.fill_forecast.entries
        amount = f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
        raise checks.TooLargeError(
            f"method='cholesky' needs {amount} of memory or more for its factor, which "
            "is more than this process or the library in use allows; use method='auto'"
        )
    needs = (
        "a kernel, or a sparse A that is not singular"
        if method == "vecchia"
        else "the diagonal of A"
    )
    raise ValueError(f"method={method!r} needs {needs}; use method='auto'")
