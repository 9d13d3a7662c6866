"""`funm_multiply`: f(A)·B."""

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._api.blocks import (
    FINEST,
    exact_action,
    require_representable,
    right_hand_sides,
    unit_columns,
)
from funnystrom._krylov.action import Action, column_groups
from funnystrom._krylov.lanczos import MOST_STEPS, reciprocal, step_cost
from funnystrom._krylov.quadrature import Domain
from funnystrom._matrices import MatrixLike, as_matrix, faults
from funnystrom._preconditioners import dense
from funnystrom._support import checks, notices
from funnystrom._support.functions import FunctionLike, as_function
from funnystrom._support.progress import Progress, watching
from funnystrom_core import tall
from funnystrom_core.arrays import Array
from funnystrom_core.threads import serial_blas

_SLIGHT = 1e-4  # of a column; even in float64, the root of a singular matrix may lose nearly this


@serial_blas()
def funm_multiply(
    A: MatrixLike,
    f: FunctionLike,
    B: ArrayLike,
    *,
    rtol: float = 1e-8,
    steps: int | None = None,
    progress: Progress = False,
) -> Array:
    """f(A)·B by the Lanczos method, for any f.

    Memory does not grow with the number of steps: past 512 MB, Lanczos vectors are computed a
    second time instead of being kept. A large block takes a Chebyshev series instead, where A is
    sparse and well enough conditioned for that to cost less. Where products are dear and the
    spectrum decays, the columns share one Krylov space, so pass them together.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    f : callable
        Vectorised, and finite on the spectrum of A.
    B : array of shape (n,) or (n, k)
    rtol : float
        The error allowed in each column of the result, relative to its length. It is raised to
        100 ε if smaller, so to 1.2e-5 in float32. A `ConvergenceWarning` says if it is not met.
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
    block, result = right_hand_sides(B, matrix)
    rtol = checks.positive("rtol", rtol)
    steps = None if steps is None else checks.integer("steps", steps, 1)
    if not result.size:
        return result
    out, k, blur, leak = result.reshape(block.shape), block.shape[1], 0.0, 0.0
    with watching(matrix, progress), np.errstate(over="ignore"):
        size = 0.0 if steps and matrix.opaque else faults.inspect(matrix)
        attainable, rtol = rtol >= FINEST * matrix.eps, max(rtol, FINEST * matrix.eps)
        if steps:
            action = Action(
                matrix, function, Domain(0, matrix.eps * size, 1e-6 * size), 0, 0, steps
            )
        else:
            domain = Domain(matrix.floor, matrix.eps * size, 1e-6 * size)
            action = Action(matrix, function, domain, rtol)
            # Once Lanczos has cost as much as an eigendecomposition, that one is taken instead.
            exact = dense.cost(matrix, dense.EIGENVECTORS) / step_cost(matrix, k)
            action.most_steps = int(min(max(exact, 16), MOST_STEPS))
        for columns in column_groups(matrix, k):
            start, lengths = unit_columns(block[:, columns], matrix.dtype)
            part, errors = action(start)
            blur = max(blur, action.blur)
            shrinkage = reciprocal(tall.column_lengths(part))
            excess = (errors * shrinkage).max() / rtol
            # Rounding leaks about ε/√n of a column into each eigenvector, and f may magnify that.
            magnified = action.peak * shrinkage.max()
            leak = max(leak, 4 * matrix.eps / matrix.n**0.5 * magnified)
            if attainable and action.blur * magnified > _SLIGHT:
                leak = max(leak, action.blur * magnified)
            if excess > 1.01 and not steps:
                if action.most_steps < MOST_STEPS:
                    (out[:], blur), leak = exact_action(matrix, function, block), 0.0
                    break
                notices.warn(
                    f"rtol={rtol:g} was not reached in {MOST_STEPS} Lanczos steps, or A's products "
                    f"do not repeat; the error may be {excess * rtol:.2g}"
                )
            tall.entrywise(np.multiply, part, lengths, out[:, columns])
    # Eigenvalues at rounding level count as zero, which costs a square root about √ε.
    if blur > max(rtol, 10 * matrix.eps**0.5) and not steps:
        notices.warn(
            f"f is so steep at the small eigenvalues of A that rounding in {matrix.dtype} may "
            f"leave an error of {blur:.2g} times ‖f(A)‖·‖B‖"
        )
    elif leak > rtol and not steps:
        notices.warn(
            f"a column of the result is so small beside ‖f(A)‖·‖B‖ that rounding in {matrix.dtype} "
            f"may leave an error of {leak:.2g} times its length"
        )
    return require_representable(result)
