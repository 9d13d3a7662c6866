"""Which of an operator's methods to call.

A SciPy LinearOperator has all of matvec, matmat, rmatvec and rmatmat, whichever its author wrote.
Where SciPy fills in a product with blocks, it calls the author's code with shape (n, 1), which few
callbacks expect, and keeps results that may share one buffer. So we call only what was written.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

from scipy.sparse.linalg import LinearOperator

from funnystrom._matrices.blackbox import BlackBox, Product
from funnystrom._support import checks
from funnystrom_core.arrays import Array

# SciPy's private classes for A.T and A.H, and for A + B, A @ B, c·A and A ** p.
_TRANSPOSES = ("_TransposedLinearOperator", "_AdjointLinearOperator")
_COMBINATIONS = (
    "_SumLinearOperator",
    "_ProductLinearOperator",
    "_ScaledLinearOperator",
    "_PowerLinearOperator",
)


class _Written(NamedTuple):
    """The products that the author of an operator wrote, in one direction."""

    vectors: bool
    blocks: bool


def from_callbacks(A: Any, name: str, shape: tuple[int, int], symmetric: bool) -> BlackBox:
    """A `BlackBox` for a LinearOperator, or for any other object with a matvec or a matmat."""
    dtype = checks.working_dtype(name, getattr(A, "dtype", None))
    matvec, matmat = _callbacks(A, transposed=False)
    if matvec is None and matmat is None:
        raise TypeError(
            f"{name} must be able to multiply a vector: give it a matvec, or if it is the "
            "transpose of another operator, give that one an rmatvec"
        )
    box = BlackBox(shape, dtype, matvec, matmat)
    if symmetric:
        return box

    def refuse(x: Array) -> NoReturn:
        raise TypeError(f"{name} must be able to multiply by its transpose: give it an rmatvec")

    # The refusal waits for a product with the transpose, since `add_rows` never takes one.
    rmatvec, rmatmat = _callbacks(A, transposed=True)
    box.set_transpose(refuse if rmatvec is None else rmatvec, rmatmat)
    return box


def _callbacks(A: Any, transposed: bool) -> tuple[Product | None, Product | None]:
    """The methods that multiply a vector and a block by A or Aᵀ, or None for one not to be used."""
    prefix = "r" if transposed else ""
    on_vectors = getattr(A, f"{prefix}matvec", None)
    on_blocks = getattr(A, f"{prefix}matmat", None)
    if not isinstance(A, LinearOperator):
        return on_vectors, on_blocks
    parts = list(_written(A, transposed))
    if not all(part.vectors or part.blocks for part in parts):
        return None, None
    if all(part.vectors for part in parts) and not all(part.blocks for part in parts):
        return on_vectors, None
    return None, on_blocks


def _written(A: Any, transposed: bool) -> Iterator[_Written]:
    """What was written for A, or for each of the operators that SciPy has combined into A."""
    prefix = "r" if transposed else ""
    kind = type(A).__name__
    if kind in _TRANSPOSES:
        yield from _written(A.args[0], not transposed)
    elif kind in _COMBINATIONS:
        for part in A.args:
            if isinstance(part, LinearOperator):
                yield from _written(part, transposed)
    elif hasattr(A, "_CustomLinearOperator__matvec_impl"):  # LinearOperator(shape, matvec=...)
        vectors = getattr(A, f"_CustomLinearOperator__{prefix}matvec_impl")
        blocks = getattr(A, f"_CustomLinearOperator__{prefix}matmat_impl")
        yield _Written(vectors is not None, blocks is not None)
    elif not transposed:
        # SciPy makes a sound matvec from a matmat, and a subclass has to write one of the two.
        yield _Written(True, _overrides(A, "matmat"))
    else:
        yield from _written_for_transpose(A)


def _written_for_transpose(A: Any) -> Iterator[_Written]:
    """A subclass gives its transpose by rmatmat, by rmatvec, or as an operator of its own."""
    if _overrides(A, "rmatmat"):
        yield _Written(True, True)
    elif _overrides(A, "adjoint") and type(A.H).__name__ not in _TRANSPOSES:
        yield from _written(A.H, transposed=False)
    else:
        yield _Written(_overrides(A, "rmatvec"), False)


def _overrides(A: Any, method: str) -> bool:
    """Whether A has its own version of a LinearOperator's method, public or underscored."""
    return any(
        getattr(getattr(A, name), "__func__", None) is not getattr(LinearOperator, name)
        for name in (method, f"_{method}")
    )
