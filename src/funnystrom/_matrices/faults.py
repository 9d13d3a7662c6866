"""Whether A is finite, symmetric and semi-definite, judged from products that were needed anyway.

A fault anywhere in A shows in ΩᵀAΩ for a random Ω. So does the rounding error of the products:
the part of ΩᵀAΩ that is not symmetric is a free sample of it.
"""

import math
from typing import NoReturn

import numpy as np

from funnystrom._matrices import Matrix
from funnystrom._support.randomness import Gaussian
from funnystrom_core import small, spectra, tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs


def leeway(A: Matrix) -> float:
    """The relative asymmetry, or negative eigenvalue, that is put down to rounding."""
    return max(1e-6, 200 * A.eps)


def require_finite(A: Matrix, values: Array | float) -> None:
    """Refuse A if numbers that came from it are not finite."""
    if not (math.isfinite(values) if isinstance(values, float) else np.isfinite(values).all()):
        refuse_not_finite(A)


def refuse_not_finite(A: Matrix) -> NoReturn:
    raise ValueError(f"A is not finite: {A.why_not_finite()}")


def refuse_indefinite(evidence: str) -> NoReturn:
    raise ValueError(
        f"A is indefinite, and must be positive semi-definite: {evidence}; "
        "if that is only rounding, add a small multiple of the identity to A itself"
    )


def symmetrized(A: Matrix, core: Array) -> tuple[Array, float]:
    """The symmetric part of core = XᵀAX, and an estimate of the 2-norm of its rounding error."""
    core, whole, skew = small.symmetrize(core)
    if not math.isfinite(whole + skew):
        refuse_not_finite(A)
    if skew > leeway(A) * whole:
        raise ValueError(
            f"A is not symmetric (by about {skew / whole:.1g} of its size): {A.why_not_symmetric()}"
        )
    return core, 2 * skew / math.sqrt(len(core))


def require_semidefinite(A: Matrix, values: Array, size: float = 0.0) -> None:
    """Refuse A if XᵀAX, with these descending eigenvalues, has a clearly negative one."""
    if values[-1] < -leeway(A) * max(abs(values[0]), size):
        refuse_indefinite("there is a vector x with x.T @ A @ x < 0")


def require_valid_diagonal(A: Matrix) -> None:
    """Refuse A if its diagonal is at hand, and is negative somewhere."""
    if A.trace is not None and (d := A.diagonal) is not None:
        require_finite(A, A.trace)
        if (least := d[d.argmin()]) < 0 and least < -leeway(A) * d.max():
            refuse_indefinite(f"it has the negative diagonal entry {least:.6g}")


def inspect(A: Matrix) -> float:
    """Check A with a few uncounted products, for work that would not itself see all of it.

    Returns an estimate of ‖A‖_F/√n, the size against which rounding errors in A are measured.
    """
    matvecs, watcher, A.watcher = A.matvecs, A.watcher, None
    k = 2 if A.opaque else 4  # drawn as long rows, which is several times as fast
    omega = Gaussian(0, -(-A.n // 16), 16 * k, A.dtype).toarray().reshape(-1, k)[: A.n]
    product = A.multiply(omega)
    A.matvecs, A.watcher = matvecs, watcher
    inspect_by(A, omega, product)
    return root_mean_square(product)


def inspect_by(A: Matrix, noise: Array, product: Array) -> None:
    """Check A on a block of white noise and its product, in which any fault shows."""
    check_products(A, noise, product)
    A.inspected = True


def is_unread(A: Matrix) -> bool:
    """Whether a sketch by columns would leave stored entries of A unchecked."""
    return A.entry_cost is not None and not (A.inspected or A.computed or A.trusted)


def check_products(A: Matrix, omega: Array, product: Array) -> None:
    """Check A on its diagonal, and on a few columns of the product A·Ω for a random Ω."""
    core, _ = symmetrized(A, tall.inner(omega[:, :16], product[:, :16]))
    require_semidefinite(A, spectra.eigh(core, False)[0], A.trace or 0)
    require_valid_diagonal(A)


def root_mean_square(block: Array) -> float:
    """Of the entries, without overflow."""
    with np.errstate(over="ignore", under="ignore"):
        square = float(tall.dots(block, block).sum()) / block.size
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    size = float(np.abs(block).max()) or 1.0
    return size * float(np.linalg.norm(block / size)) / math.sqrt(block.size)


def require_trace_above(A: Matrix, found: Eigenpairs) -> None:
    """Refuse A if tr Â exceeds tr A, which Â ⪯ A rules out."""
    least = sum((found.values - found.slack).tolist())
    if A.trace is not None and least > A.trace * (1 + 10 * leeway(A)):
        evidence = f"its trace is {A.trace:.6g}, yet some of its eigenvalues add up to {least:.6g}"
        refuse_indefinite(evidence + (" (or the trace= given is wrong)" if A.opaque else ""))
