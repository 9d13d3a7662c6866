"""`nystrom` and `funnystrom`: f(A) ≈ f(Â) for a Nyström approximation Â."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom import _sketches
from funnystrom._estimators.approximation import Approximation
from funnystrom._estimators.plan import Plan
from funnystrom._estimators.workspace import Workspace
from funnystrom._matrices import Matrix, MatrixLike, as_matrix, faults
from funnystrom._planning import loop, ranks
from funnystrom._planning.history import Situation
from funnystrom._planning.work import sketch_cost
from funnystrom._preconditioners import System
from funnystrom._sketches import Products, Sketcher
from funnystrom._sketches.lowrank import LowRank, assemble
from funnystrom._support import calls, checks, notices, randomness
from funnystrom._support.calls import Progress
from funnystrom._support.functions import (
    Function,
    FunctionLike,
    as_function,
    identity,
    require_zero_at_zero,
)
from funnystrom_core import pool

_SMALL_ARRAYS = 8  # of rank × rank, in double precision


def funnystrom(
    A: MatrixLike,
    f: FunctionLike,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    q: int = 1,
    method: str = "auto",
    omega: ArrayLike | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> LowRank:
    """A low-rank approximation of f(A), from products with A alone.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    f : callable
        Increasing, with f(0) = 0: `sqrt`, `log1p`, `ridge`, `power`, or a vectorised function.
    rank : int, optional
        The number of sketch columns, capped at n. With `rtol`, the most that may be used.
    rtol : float, optional
        Grow the rank until the nuclear-norm error is below this share of tr f(A). A
        `ConvergenceWarning` says if the cap comes first, or is sure to.
    q : int
        Passes over A. More than one sharpens the result where the spectrum decays slowly.
    method : {"auto", "gaussian", "sparse", "krylov", "pivoted"}
        "gaussian" is Algorithm 1 of [1], with exactly q·rank products. "sparse" takes a sparse
        sign Ω, "krylov" keeps all q·rank products in its result, and "pivoted" reads `rank`
        columns of A. "auto" chooses by the kind and size of A.
    omega : array of shape (n, k), optional
        Your own test matrix, in place of `rank` and a random one.
    rng : None, int or Generator
        The same seed gives the same result.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    LowRank
        Without the eigenvalues that cannot be told from zero.

    References
    ----------
    [1] D. Persson and D. Kressner, "Randomized low-rank approximation of monotone matrix
    functions", SIAM J. Matrix Anal. Appl. 44 (2023).

    Examples
    --------
    >>> root = fn.funnystrom(np.ones((4, 4)), fn.sqrt, rank=2, rng=0)
    >>> root.toarray()[0].round(10)
    array([0.5, 0.5, 0.5, 0.5])
    """
    matrix, function = as_matrix(A), as_function(f)
    require_zero_at_zero(function)
    q = checks.integer("q", q, 1)
    rank = None if rank is None else checks.integer("rank", rank, 1)
    rtol = None if rtol is None else checks.positive("rtol", rtol)
    if omega is not None:
        omega = _own_test_matrix(omega, matrix.n, rank, rtol, method)
        rank = omega.shape[1]
    elif rank is None and rtol is None:
        raise ValueError("give a rank, such as rank=100, or a tolerance, such as rtol=1e-2")
    rank = min(rank or matrix.n, matrix.n)

    if checks.choice("method", method, ["auto", *_sketches.METHODS]) != "auto":
        kind = _sketches.METHODS[method]
    elif q > 1 or omega is not None:
        kind = Products
    elif rtol is None:
        kind = ranks.fastest(matrix, rank)
    else:
        kind = ranks.fastest(matrix, min(rank, ranks.TYPICAL_RANK), rank == matrix.n)
    seed = randomness.key_from(rng)

    work = q * sketch_cost(Products, matrix, rank)
    with pool.working(work), calls.begin(progress, q * rank if rtol is None else None):
        if rtol is not None:
            sketch = _grown(matrix, function, Plan(seed, kind, q), rtol, rank)
            return assemble(matrix, sketch.finish(), kind.method, sketch.complete, function)
        require_memory(kind, matrix, rank, q)
        sketch = kind(matrix, seed, q)
        try:
            low_rank = sketch.at_rank(rank, omega)
        except ValueError:
            matrix.survey  # noqa: B018  (it names a fault better than its symptoms do)
            raise
        # The check of a file or a Dask array has come with the first product, so it is asked last.
        if not matrix.survey.symmetric and rank == 1 and not matrix.opaque:
            faults.inspect(matrix)  # a 1 × 1 core is symmetric whatever A is
        return assemble(matrix, low_rank, kind.method, sketch.complete, function)


def _grown(A: Matrix, f: Function, plan: Plan, rtol: float, cap: int) -> Sketcher:
    """A sketch that meets the tolerance, or comes with a warning."""
    A.survey  # noqa: B018
    workspace = Workspace(System(A, None, 0.0, inverted=False).compressed(0))
    task = Approximation(workspace, f, rtol)
    situation = Situation(workspace.system, task.request, task.goal, most_rank=cap)
    last = loop.carry_out(task, situation, plan).last
    bounds, limit = last.outcome.bounds, ranks.limit_of_approximation(situation, plan)
    assert workspace.sketch and bounds and last.decay  # noqa: PT018
    if not task.goal.met_by(bounds):
        error = bounds.error * (1 + rtol) / bounds.size if 0 < bounds.size < math.inf else math.inf
        if last.decay.exhausted:
            cause = f"the rank reached its cap in {A.dtype}: the rest of A is lost in rounding"
        elif limit == cap:
            cause = f"the rank reached its cap of {limit}"
        elif last.plan.rank < limit:
            cause = (
                f"the eigenvalues decay so slowly that even the rank of {limit} that memory allows "
                "would not do; fn.funm_multiply and fn.trace need no low rank"
            )
        else:
            cause = f"the rank reached the cap of {limit} that memory allows"
        notices.warn(f"rtol={rtol:g} was not reached, and the error may be {error:.2g}: {cause}")
    workspace.low_rank = None  # frees a copy of the sketch
    return workspace.sketch


def nystrom(
    A: MatrixLike,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    q: int = 1,
    method: str = "auto",
    omega: ArrayLike | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> LowRank:
    """A low-rank approximation Â of A, with 0 ⪯ Â ⪯ A.

    This is `funnystrom` for f(x) = x. `LowRank.apply` then gives any number of functions of Â
    without more products.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    rank : int, optional
        The number of sketch columns, capped at n. With `rtol`, the most that may be used.
    rtol : float, optional
        Grow the rank until the nuclear-norm error is below this share of tr A. A
        `ConvergenceWarning` says if the cap comes first, or is sure to.
    q : int
        Passes over A. More than one sharpens the result where the spectrum decays slowly.
    method : {"auto", "gaussian", "sparse", "krylov", "pivoted"}
        "gaussian" is Algorithm 1, with exactly q·rank products. "sparse" takes a sparse sign
        Ω, "krylov" keeps all q·rank products in its result, and "pivoted" reads `rank`
        columns of A. "auto" chooses by the kind and size of A.
    omega : array of shape (n, k), optional
        Your own test matrix, in place of `rank` and a random one.
    rng : None, int or Generator
        The same seed gives the same result.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    LowRank
        Without the eigenvalues that cannot be told from zero.

    Examples
    --------
    >>> approximation = fn.nystrom(np.diag(0.5 ** np.arange(500)), rtol=1e-6, rng=0)
    >>> round(approximation.trace(), 5)
    2.0
    """
    return funnystrom(
        A, identity, rank, rtol=rtol, q=q, method=method, omega=omega, rng=rng, progress=progress
    )


def require_memory(kind: type[Sketcher], A: Matrix, rank: int, q: int) -> None:
    k = min(rank * (q if kind.keeps_powers else 1), A.n)
    size = math.ceil(kind.blocks * A.n * k * A.dtype.itemsize) + 8 * _SMALL_ARRAYS * k * k
    checks.fits_in_memory(f"rank={rank} for n = {A.n}", size, "lower the rank, or use float32")


def _own_test_matrix(
    omega: ArrayLike, n: int, rank: int | None, rtol: float | None, method: str
) -> Any:
    array = checks.finite_array("omega", omega.toarray() if hasattr(omega, "toarray") else omega)
    if array.ndim != 2 or len(array) != n or not array.size:
        raise ValueError(f"omega must have shape ({n}, k) with k at least 1, not {array.shape}")
    if rank not in (None, array.shape[1]):
        raise ValueError(f"rank={rank} differs from omega's {array.shape[1]} columns; leave it out")
    if rtol is not None:
        raise ValueError("omega fixes the rank, so rtol cannot grow it; give only one of them")
    if method in ("sparse", "pivoted"):
        raise ValueError(f"method={method!r} makes its own omega; use 'gaussian' or 'krylov'")
    return array if array.shape[1] <= n else np.linalg.svd(array, full_matrices=False)[0]
