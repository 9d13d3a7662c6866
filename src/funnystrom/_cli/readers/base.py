"""What the readers are asked for, what they return, and the checks that they share."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import scipy.sparse

from funnystrom._support import checks

_SPARSE_BYTES = 32  # for each row and each entry, while a sparse matrix is read and converted
# The matrix in a file of the SuiteSparse collection. Other fields, such as Zeros, only describe it.
_COLLECTION_MATRIX = "Problem.A"


@dataclass(frozen=True)
class Options:
    """The command's options of the same names. Each settles what a file may leave open."""

    variable: str | None = None
    columns: str | tuple[str, ...] | None = None
    """A tuple holds headings, which are taken as they are."""
    header: bool | None = None
    skip: int = 0
    delimiter: str | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Contents:
    """The matrix in a file, and a note of everything in the file that is no part of it."""

    matrix: Any
    notes: Sequence[str] = ()
    headings: Sequence[str] = ()
    """Those of the matrix's columns, if the file has any."""


def is_sparse(matrix: object) -> bool:
    return scipy.sparse.issparse(matrix)


def require_room(shape: Sequence[int], entries: int | None = None) -> None:
    """Refuse a header's claim of a dense array, or of a sparse one with so many `entries`."""
    claim = " x ".join(f"{length:,}" for length in shape)
    if min([*shape, entries or 0]) < 0 or max([*shape, entries or 0]) >= 2**63:
        raise ValueError(f"its header claims the impossible size {claim}")
    if entries is None:
        size = 8 * math.prod(shape)
    else:
        claim, size = f"{claim} with {entries:,} entries", _SPARSE_BYTES * (max(shape) + entries)
    checks.fits_in_memory(f"its header claims {claim}, which", size, "the file may be damaged")


def sum_repeats(matrix: Any, symmetric: bool, remedy: str) -> Contents:
    """The CSR form of a COO matrix. If it was mirrored, a repeat would silently double an entry."""
    summed = matrix.tocsr()
    if summed.size == matrix.size:
        return Contents(summed)
    if symmetric:
        raise ValueError(
            "it is marked symmetric, but lists an entry twice or in both triangles; keep one "
            f"triangle, or {remedy}"
        )
    return Contents(summed, ["repeated entries summed"])


def choose_variable(shapes: Mapping[str, tuple[int, ...]], wanted: str | None) -> str:
    """The named array of a file that holds several, or else the only one that can be meant."""
    if not shapes:
        raise ValueError("it holds no array of numbers")
    listing = ", ".join(
        f"{name} ({' x '.join(map(str, shape)) or 'scalar'})" for name, shape in shapes.items()
    )
    if wanted is not None:
        if wanted not in shapes:
            raise ValueError(f"it has no array {wanted!r}; --variable may be {listing}")
        return wanted
    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    if _COLLECTION_MATRIX in shapes:
        structure = _COLLECTION_MATRIX.removesuffix("A")
        others = [name for name in matrices if not name.startswith(structure)]
        matrices = [_COLLECTION_MATRIX, *others]
    if len(candidates := matrices or list(shapes)) > 1:
        raise ValueError(f"it holds several arrays; choose one with --variable: {listing}")
    return candidates[0]


def lazily(parts: Iterable[Any], path: str, kind: str) -> Iterator[Any]:
    """The parts of a file that is read as it is used, and so may show its damage late."""
    try:
        with blaming_damage(kind):
            yield from parts
    except ValueError as error:
        raise ValueError(f"reading {path} failed: {error}") from None


@contextmanager
def blaming_damage(kind: str) -> Iterator[None]:
    """Surround another library's parser, which may raise anything at all on a damaged file."""
    try:
        yield
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise ValueError(f"it is damaged, or is not {kind}: {cause}") from None
