"""What a library must do to serve as a sparse Cholesky factorisation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from scipy.sparse import csc_array, csr_array

from funnystrom._factors.structure import Structure
from funnystrom_core.arrays import Array


@dataclass(frozen=True)
class LibraryFactor:
    """A factorisation S[order][:, order] = LLᵀ, as a library holds it."""

    pivots: Array
    """The squared diagonal of L. S is positive definite if all are positive and finite."""

    lower: Callable[[], csc_array]
    """Returns L."""

    solve: Callable[[Array], Array] | None
    """Returns S⁻¹B, if the library does that faster than L can be taken out of it."""


class Backend(Protocol):
    """A library that has ordered one graph, and factorises matrices that lie within it."""

    name: str
    structure: Structure

    def peak_bytes(self) -> float:
        """The most memory that `factorize` takes. It is infinite if the library cannot do it."""

    def kept_bytes(self) -> float:
        """The memory of the `LibraryFactor` that it returns."""

    def export_bytes(self) -> float:
        """The further memory that `LibraryFactor.lower` takes for a moment."""

    def factorize(self, S: csr_array) -> LibraryFactor | None:
        """The factor, or None if the library finds that S is not positive definite."""
