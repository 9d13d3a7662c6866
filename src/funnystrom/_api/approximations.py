"""`nystrom` and `funnystrom`: f(A) ≈ f(Â) for a Nyström approximation Â."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom import _sketches
from funnystrom._matrices import Matrix, MatrixLike, as_matrix, faults
from funnystrom._planning.growth import TYPICAL_RANK, grow_to_tolerance
from funnystrom._sketches import Sketcher
from funnystrom._sketches.enclosure import Enclosure
from funnystrom._sketches.lowrank import LowRank
from funnystrom._sketches.products import Products
from funnystrom._support import checks, randomness
from funnystrom._support.functions import (
    Function,
    FunctionLike,
    as_function,
    identity,
    increasing_values,
    require_zero_at_zero,
)
from funnystrom._support.progress import Progress, watching
from funnystrom_core import pool
from funnystrom_core.eigenpairs import Eigenpairs
from funnystrom_core.factor import NOISE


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
        `ConvergenceWarning` says if the cap comes first.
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
        kind = _sketches.fastest(matrix, rank)
    else:
        typical = min(rank, TYPICAL_RANK)
        kind = _sketches.fastest(matrix, typical, columns_of_arrays=rank == matrix.n)
    sketch = kind(matrix, randomness.key_from(rng), q)

    work = q * Products.cost(matrix, rank)
    with pool.working(work), watching(matrix, progress, q * rank if rtol is None else None):
        sketch.inspect()
        if rtol is not None:
            found = grow_to_tolerance(sketch, function, rtol, rank)
        else:
            require_memory(sketch, rank)
            if omega is not None and isinstance(sketch, Products):
                sketch.grow_from(omega)
            else:
                sketch.grow(rank)
            found = sketch.finish()
        return assemble(matrix, found, sketch.method, sketch.complete, function)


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

    This is `funnystrom` for f(x) = x, and takes the same arguments. `LowRank.apply` then gives
    any number of functions of Â without more products.

    Examples
    --------
    >>> approximation = fn.nystrom(np.diag(0.5 ** np.arange(500)), rtol=1e-6, rng=0)
    >>> round(approximation.trace(), 5)
    2.0
    """
    return funnystrom(
        A, identity, rank, rtol=rtol, q=q, method=method, omega=omega, rng=rng, progress=progress
    )


def assemble(
    A: Matrix, found: Eigenpairs, method: str, complete: bool, f: Function = identity
) -> LowRank:
    """Line 12: f(Â), with its eigenvectors formed over the block that `found` holds."""
    faults.require_valid_diagonal(A)
    trace = A.trace
    if trace is not None:
        faults.require_trace_above(A, found)
    elif complete:
        dropped = (A.n - len(found.values)) * 4 * NOISE * A.eps * found.values.max(initial=0)
        trace = float((found.values + found.slack).sum() + dropped)
    vectors = found.take_vectors()
    owner = vectors if vectors.base is None else vectors.base
    if 5 * vectors.nbytes < owner.nbytes:  # do not keep a large block alive for a few columns
        vectors = vectors.copy()
    enclosure = Enclosure.of(A.n, found, trace, A.eps).apply(f)
    return LowRank(
        increasing_values(f, found.values, A.dtype),
        vectors,
        _enclosure=enclosure,
        _matvecs=A.matvecs,
        _method=method,
    )


def require_memory(sketch: Sketcher, rank: int) -> None:
    A = sketch.A
    k = min(rank * sketch.width, A.n)
    size = math.ceil(sketch.blocks * A.n * k * A.dtype.itemsize) + 64 * k * k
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
