"""Judging the evidence that A is not finite, not symmetric or not semi-definite.

Rounding leaves every computed matrix a little asymmetric and indefinite, and cancellation magnifies
that. So a flaw is judged by its size beside A. Below `leeway` it passes in silence, up to
`tolerated` it gets a warning, and beyond that A is refused. Whatever passes raises the rounding
error that the results allow for.
"""

import math
from typing import NoReturn

import numpy as np

from funnystrom._matrices.base import Matrix
from funnystrom._support import calls
from funnystrom._support.randomness import white_noise
from funnystrom_core import small, spectra, tall
from funnystrom_core.arrays import Array

_LEAST_LEEWAY = 1e-6  # a matrix may have been through float32, or a text file, on its way here
_LEEWAY_IN_EPS = 200  # what the sums in a few matrix products lose
_CHECKED_COLUMNS = 16  # of a block of products; their Gram matrix costs nothing beside the block
_INSPECTED_COLUMNS = 2  # the fewest in which an asymmetry can show


class IndefiniteError(ValueError):
    """A has a negative part that is no rounding error."""


def leeway(A: Matrix) -> float:
    """The relative asymmetry, or negative eigenvalue, that is plain rounding."""
    return max(_LEAST_LEEWAY, _LEEWAY_IN_EPS * A.data_eps)


def tolerated(A: Matrix) -> float:
    """The relative flaw of a matrix that has lost three quarters of its digits to cancellation."""
    return math.pow(A.data_eps, 0.25)


def require_finite(A: Matrix, values: Array | float) -> None:
    """Refuse A if numbers that came from it are not finite."""
    if not (math.isfinite(values) if isinstance(values, float) else np.isfinite(values).all()):
        refuse_not_finite(A)


def refuse_not_finite(A: Matrix) -> NoReturn:
    raise ValueError(f"A is not finite: {A.advice().not_finite}")


def refuse_asymmetric(A: Matrix, evidence: str) -> NoReturn:
    raise ValueError(f"A is not symmetric ({evidence}): {A.advice().not_symmetric}")


def refuse_indefinite(evidence: str) -> NoReturn:
    raise IndefiniteError(
        f"A is indefinite, and must be positive semi-definite: {evidence}; if that comes from "
        "cancellation, form A in higher precision, or drop its negative part with "
        "w, V = np.linalg.eigh(np.asarray(A, float)) and A = (V * w.clip(0)) @ V.T"
    )


def note_negative(share: float) -> None:
    """Have the call warn of a negative eigenvalue that is this share of the size of A."""
    calls.current().note_flaw(
        "negative",
        share,
        f"A has a negative part of about {share:.1g} of its size, as cancellation leaves; "
        "it was taken for rounding error, and the result can be no more accurate",
    )


def note_asymmetry(share: float) -> None:
    """Have the call warn of an asymmetry that is this share of the size of A."""
    calls.current().note_flaw(
        "asymmetric",
        share,
        f"A is asymmetric by about {share:.1g} of its size, as cancellation leaves; "
        "it was taken for rounding error, and the result can be no more accurate",
    )


def judge_negative(A: Matrix, amount: float, size: float, evidence: str, unit: float = 1) -> None:
    """Judge an eigenvalue of −amount where A has this size. `unit` is that of I on their scale."""
    if A.trusted or not amount > leeway(A) * size:
        return
    size = max(size, unit * calls.current().shift)
    if amount > tolerated(A) * size:
        refuse_indefinite(evidence)
    note_negative(amount / size)


def symmetrized(A: Matrix, core: Array) -> tuple[Array, float]:
    """The symmetric part of core = XᵀAX, and an estimate of the 2-norm of its rounding error.

    The part of the core that is not symmetric is a free sample of that error.
    """
    core, whole, skew = small.symmetrize(core)
    require_finite(A, whole + skew)
    if skew > leeway(A) * whole and not A.trusted:
        if A.opaque or skew > tolerated(A) * whole:
            refuse_asymmetric(A, f"by about {skew / whole:.1g} of its size")
        note_asymmetry(skew / whole)
    return core, 2 * skew / math.sqrt(len(core))


def judge_core(A: Matrix, values: Array, variance: float) -> float:
    """Judge the descending eigenvalues of XᵀAX, for an X whose entries have this variance.

    Returns the size of that core. A few columns may all but miss the range of A, and then the core
    is small but its rounding error is not, so the trace counts as well.
    """
    size = max(abs(float(values[0])), variance * (A.trace or 0))
    evidence = "there is a vector x with x.T @ A @ x < 0"
    judge_negative(A, -float(values[-1]), size, evidence, variance * A.n)
    return size


def judge_diagonal(A: Matrix) -> None:
    """Judge the least entry of the diagonal, if that is at hand."""
    if A.trace is not None and (diagonal := A.diagonal) is not None:
        require_finite(A, A.trace)
        least = float(diagonal.min())
        evidence = f"it has the negative diagonal entry {least:.6g}"
        judge_negative(A, -least, float(diagonal.max()), evidence)


def judge_trace(A: Matrix, least: float) -> None:
    """Judge a sum of some of the eigenvalues, which the trace of a semi-definite A is not below."""
    if A.trace is not None:
        evidence = f"its trace is {A.trace:.6g}, yet some of its eigenvalues add up to {least:.6g}"
        evidence += " (or the trace= given is wrong)" if A.opaque else ""
        # Each eigenvalue in the sum may be too high by its own share of the leeway.
        judge_negative(A, (least - A.trace) / 10, A.trace, evidence)


def check_products(A: Matrix, noise: Array, product: Array) -> None:
    """Check A on a block of white noise and its product, which a fault anywhere in A reaches."""
    if A.trusted:
        return
    few = slice(_CHECKED_COLUMNS)
    core, _ = symmetrized(A, tall.inner(noise[:, few], product[:, few]))
    judge_core(A, spectra.eigh(core, False)[0], 1.0)
    judge_diagonal(A)


def asymmetry(B: Matrix) -> float:
    """The relative asymmetry that a few products show, or NaN if B is not finite."""
    noise = white_noise(B.n, _CHECKED_COLUMNS // 4, B.dtype)
    product = np.empty_like(noise)
    B.product(noise, product)
    _, whole, skew = small.symmetrize(tall.inner(noise, product))
    if not math.isfinite(whole + skew):
        return math.nan
    return skew and skew / max(whole, tall.root_mean_square(product) * math.sqrt(B.n))


def require_symmetric(B: Matrix, name: str) -> None:
    """Refuse a matrix that is not finite and symmetric. It may be indefinite."""
    if math.isnan(share := asymmetry(B)):
        raise ValueError(f"{name} is not finite: {B.advice().not_finite}")
    if share > leeway(B):
        raise ValueError(
            f"{name} is not symmetric; use ({name} + {name}.T) / 2, which gives the same trace"
        )


def inspect(A: Matrix) -> None:
    """Check A with two products that are not counted, unless its entries have been checked."""
    if not (A.trusted or A.survey.symmetric):
        noise = white_noise(A.n, _INSPECTED_COLUMNS, A.dtype)
        product = np.empty_like(noise)
        A.product(noise, product)
        check_products(A, noise, product)
