"""A sparse Cholesky factor, and what can be computed from it."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from funnystrom._factors.analysis import Analysis
from funnystrom._factors.backend import LibraryFactor
from funnystrom._factors.blocks import by_panels, copied, permuted
from funnystrom._factors.inversion import selected_inverse
from funnystrom._factors.structure import Structure
from funnystrom_core import substitution, supernodal
from funnystrom_core.arrays import Array


class SparseFactor:
    """S = RRᵀ, where R = PᵀL for a permutation P and a lower triangular L.

    Blocks B are n × k and are left unchanged. L is copied into our supernodes when it is first
    needed, and the inverse on its pattern is computed once.
    """

    def __init__(self, structure: Structure, library: LibraryFactor) -> None:
        self._structure = structure
        self._library = library
        self.pivots: Array = library.pivots[structure.place]
        """The squared diagonal of L, in the order of S."""
        self.log_determinant = float(np.log(library.pivots).sum())

    def solve(self, B: Array) -> Array:
        """S⁻¹B."""
        if self._library.solve:
            return self._library.solve(B)
        structure = self._structure
        lower = self._lower

        def sweep(panel: Array) -> Array:
            X = permuted(panel, structure.order)
            substitution.solve_lower(structure.layout, lower, X)
            substitution.solve_upper(structure.layout, lower, X)
            return permuted(X, structure.place)

        return by_panels(sweep, B, 2 * structure.entries)

    def solve_lower(self, B: Array) -> Array:
        """R⁻¹B = L⁻¹PB."""
        structure = self._structure
        lower = self._lower

        def sweep(panel: Array) -> Array:
            X = permuted(panel, structure.order)
            substitution.solve_lower(structure.layout, lower, X)
            return X

        return by_panels(sweep, B, structure.entries)

    def solve_upper(self, B: Array) -> Array:
        """R⁻ᵀB = PᵀL⁻ᵀB, which has covariance S⁻¹ if B is white noise."""
        structure = self._structure
        lower = self._lower

        def sweep(panel: Array) -> Array:
            X = copied(panel)
            substitution.solve_upper(structure.layout, lower, X)
            return permuted(X, structure.place)

        return by_panels(sweep, B, structure.entries)

    def times_lower(self, B: Array) -> Array:
        """RB = PᵀLB, which has covariance S if B is white noise."""
        structure = self._structure
        lower = self._lower

        def sweep(panel: Array) -> Array:
            X = copied(panel)
            substitution.times_lower(structure.layout, lower, X)
            return permuted(X, structure.place)

        return by_panels(sweep, B, structure.entries)

    def inverse_diagonal(self) -> Array:
        """The diagonal of S⁻¹."""
        structure = self._structure
        return supernodal.diagonal(structure.layout, self._inverse)[structure.place]

    def inverse_entries(self, rows: Array, columns: Array) -> Array | None:
        """The entries S⁻¹[rows[e], columns[e]], or None if one lies outside the stored pattern.

        That pattern holds every stored entry of S, all the fill, and the zeros that pad supernodes.
        """
        if rows.shape != columns.shape:
            raise ValueError("there must be as many rows as columns")
        place = self._structure.place
        offsets = supernodal.offsets_of(self._structure.layout, place[rows], place[columns])
        return None if (offsets < 0).any() else self._inverse[offsets]

    @cached_property
    def _lower(self) -> Array:
        """The values of L in the structure's layout."""
        L = self._library.lower()
        return supernodal.from_columns(self._structure.layout, L.indptr, L.indices, L.data)

    @cached_property
    def _inverse(self) -> Array:
        """The values of PS⁻¹Pᵀ in the same layout."""
        return selected_inverse(self._structure, self._lower)


def factorize(S: csr_array, analysis: Analysis) -> SparseFactor | None:
    """The Cholesky factor of an S with the analysed pattern, or None if S is not positive definite.

    The caller compares `analysis.bytes` with the memory that it may use.
    """
    if math.isinf(analysis.bytes):
        raise MemoryError(
            f"a Cholesky factor of {analysis.entries:,} entries is beyond SciPy's SuperLU; "
            "for CHOLMOD, install scikit-sparse 0.4"
        )
    factor = analysis.library.factorize(S)
    if factor is None or not ((factor.pivots > 0) & (factor.pivots < math.inf)).all():
        return None
    return SparseFactor(analysis.library.structure, factor)
