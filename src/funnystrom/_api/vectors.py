"""The public calls that return vectors: `funm_multiply`, `solve` and `sample`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._api import arguments, shortfalls
from funnystrom._api.session import Session
from funnystrom._estimators.draws import Draws
from funnystrom._estimators.multiply import Multiply
from funnystrom._estimators.solve import Inverse, Solve
from funnystrom._estimators.workspace import Workspace
from funnystrom._matrices import MatrixLike, as_matrix
from funnystrom._planning import batches
from funnystrom._preconditioners import System
from funnystrom._support import calls, checks, notices, randomness
from funnystrom._support.calls import Progress
from funnystrom._support.functions import FunctionLike, as_function
from funnystrom_core import tall
from funnystrom_core.arrays import Array, converted
from funnystrom_core.threads import serial_blas


@serial_blas()
def funm_multiply(
    A: MatrixLike,
    f: FunctionLike,
    B: ArrayLike,
    *,
    rtol: float = arguments.VECTOR_RTOL,
    steps: int | None = None,
    progress: Progress = False,
) -> Array:
    """f(A)·B by the Lanczos method, for any f.

    Memory does not grow with the number of steps: past 512 MB, Lanczos vectors are computed a
    second time instead of being kept. Columns that are passed together can share their work. Where
    an eigendecomposition costs less, that is taken.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    f : callable
        Vectorised, and finite on the spectrum of A.
    B : array of shape (n,) or (n, k)
        The columns to multiply.
    rtol : float
        The error allowed in each column of the result, relative to its length. It is raised to
        100 ε if smaller, so to 1.2e-5 in float32. A `ConvergenceWarning` says if it is not met.
        The default also gives way to what a root of a singular A always loses: up to 1e-5, or
        3.5e-3 for data in float32.
    steps : int, optional
        Take this many Lanczos steps, whatever the error.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    ndarray
        Of the shape of B and the type of A.

    Examples
    --------
    >>> fn.funm_multiply(np.diag([1.0, 4.0, 9.0]), fn.sqrt, np.ones(3)).round(10)
    array([1., 2., 3.])
    """
    matrix, function = as_matrix(A), as_function(f)
    block, shape = arguments.right_hand_sides(B, matrix.n)
    lenient = isinstance(rtol, arguments.Default)
    rtol = arguments.vector_tolerance(rtol, matrix)
    steps = None if steps is None else checks.integer("steps", steps, 1)
    if not block.size:
        return np.empty(shape, matrix.dtype)
    rest, excess, least = System.split(matrix, 0.0)
    system = System(rest, excess, 0.0, inverted=False)
    with calls.begin(progress, shift=least):
        if steps:
            task = Multiply(Workspace(system), function.shifted(least), block, rtol, lenient, False)
            task.evaluate(batches.fixed_plan(system, task.request, steps))
            return Session(system).accepted(task.reading()).reshape(shape)
        session = Session(system)
        task = Multiply(session.workspace, function.shifted(least), block, rtol, lenient)
        result, reading = session.block(task, 0)
        if reading.error > 1:
            notices.warn(shortfalls.of_columns(system, rtol, reading))
    return result.reshape(shape)


@serial_blas()
def solve(
    A: MatrixLike,
    B: ArrayLike,
    *,
    shift: ArrayLike = 0.0,
    rtol: float = 1e-8,
    preconditioner: MatrixLike | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Array:
    """(A + shift·I)⁻¹·B, by preconditioned conjugate gradients or by a Cholesky factor.

    To solve with one matrix again and again, use `factorize`.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    B : array of shape (n,) or (n, k)
        The right-hand sides.
    shift : float or array of shape (n,)
        Zero or positive. A vector stands for a diagonal matrix.
    rtol : float
        The residual allowed in each column, relative to that column of B. It is raised to 100 ε
        if smaller. The true residual is checked, and a `ConvergenceWarning` says if it is larger.
    preconditioner : LinearOperator or matrix, optional
        Your own symmetric positive definite approximation of the inverse, as SciPy's `cg` takes it.
        No other is then tried, and nothing is factorised.
    rng : None, int or Generator
        For the sketch in a Nyström preconditioner.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    ndarray
        Of the shape of B and the type of A.

    Examples
    --------
    >>> fn.solve(np.diag([1.0, 3.0]), [2.0, 2.0], shift=1.0).round(10)
    array([1. , 0.5])
    """
    matrix = as_matrix(A)
    system = System.of(matrix, arguments.shift_of(shift, matrix.n), inverted=True)
    own = None if preconditioner is None else _own_inverse(preconditioner, matrix.n)
    return solve_in(Session(system), B, rtol, randomness.key_from(rng), progress, own)


def solve_in(
    session: Session,
    B: ArrayLike,
    rtol: float,
    seed: int,
    progress: Progress,
    own: Inverse | None = None,
) -> Array:
    system = session.system
    block, shape = arguments.right_hand_sides(B, system.n)
    rtol = arguments.vector_tolerance(rtol, system.A)
    if not block.size:
        return np.empty(shape, system.A.dtype)
    with calls.begin(progress, shift=system.shift):
        result, reading = session.block(Solve(session.workspace, block, rtol, own), seed)
        if reading.error > 1:
            notices.warn(shortfalls.of_solve(system, rtol, reading))
    return result.reshape(shape)


def _own_inverse(preconditioner: MatrixLike, n: int) -> Inverse:
    inverse = as_matrix(preconditioner, "preconditioner")
    if inverse.n != n:
        raise ValueError(f"preconditioner must have shape {n, n}, not {inverse.n, inverse.n}")

    def apply(x: Array) -> Array:
        out = np.empty(x.shape, inverse.dtype)
        with calls.begin():  # its products are not those of A
            inverse.product(converted(x, inverse.dtype), out)
        out = converted(out, x.dtype)
        energy = tall.dots(x, out)
        if ((energy <= 0) & (tall.dots(x, x) > 0)).any() or not np.isfinite(energy).all():
            raise ValueError("the preconditioner must be finite, symmetric and positive definite")
        return out

    return apply


@serial_blas()
def sample(
    A: MatrixLike,
    size: int,
    *,
    mean: ArrayLike = 0.0,
    shift: ArrayLike = 0.0,
    precision: bool = False,
    rtol: float = 1e-2,
    rng: Any = None,
    progress: Progress = False,
) -> Array:
    """Draws from the Gaussian distribution N(mean, S) or N(mean, S⁻¹), for S = A + shift·I.

    They come from a Cholesky factor, or from the Lanczos method after a preconditioner. A low-rank
    part alone is used only if what it leaves out is within the tolerance.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    size : int
        The number of draws.
    mean : float or array of shape (n,)
        Added to every draw.
    shift : float or array of shape (n,)
        Zero or positive. A vector stands for a diagonal matrix.
    precision : bool
        Whether S is the inverse of the covariance, as for a Markov random field. It must then be
        nonsingular.
    rtol : float
        The root-mean-square distance allowed between a draw and an exact one, relative to the
        root-mean-square length of a draw. A `ConvergenceWarning` says if it is not met.
    rng : None, int or Generator
        The same seed gives the same draws.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    ndarray of shape (size, n)

    Examples
    --------
    >>> draws = fn.sample(4 * np.eye(2000), 50, rng=0)
    >>> draws.shape, round(float(draws.std()), 1)
    ((50, 2000), 2.0)
    """
    matrix, precision = as_matrix(A), checks.flag("precision", precision)
    system = System.of(matrix, arguments.shift_of(shift, matrix.n), inverted=precision)
    seed = randomness.key_from(rng)
    return sample_in(Session(system), size, mean, precision, rtol, seed, progress)


def sample_in(
    session: Session,
    size: int,
    mean: ArrayLike,
    precision: bool,
    rtol: float,
    seed: int,
    progress: Progress,
) -> Array:
    system = session.system
    n, dtype, size = system.n, system.A.dtype, checks.integer("size", size, 0)
    centre = arguments.mean_of(mean, n)
    rtol = arguments.vector_tolerance(rtol, system.A)
    checks.fits_in_memory(f"size={size}", size * n * dtype.itemsize, "draw in batches")
    if not size:
        return np.empty((0, n), dtype)
    with calls.begin(progress, shift=system.shift):
        if precision and system.evidently_singular:
            raise ValueError(shortfalls.singular(system))
        result, reading = session.block(Draws(session.workspace, size, rtol, precision), seed)
        if reading.error > 1:
            notices.warn(shortfalls.of_columns(system, rtol, reading))
    draws = result.T
    draws += centre
    return draws
