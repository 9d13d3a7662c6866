"""What one look at every entry of a matrix tells of its spectrum."""

import math
from typing import NamedTuple

import numpy as np

from funnystrom_core.arrays import Array

_SUM_ERROR = 1e-12  # covers the rounding in the sum of a row of any length that fits in memory
_SAFE_SQUARES = 1e-280, 1e280  # beyond these, a sum of squares has lost digits or soon overflows


class Witness(NamedTuple):
    """A random vector and its product with A. Every entry has left its trace in the product."""

    vector: Array
    product: Array


class Survey(NamedTuple):
    """Bounds on a spectrum. The defaults are what holds for any semi-definite matrix."""

    floor: float = 0.0
    """No eigenvalue is below this."""
    ceiling: float = math.inf
    """No eigenvalue is above this."""
    squares: float | None = None
    """‖A‖²_F."""
    radii: Array | None = None
    """The radii of Gershgorin's discs: each row's Σ|aᵢⱼ| off the diagonal."""
    witness: Witness | None = None
    symmetric: bool = False
    """Whether every stored entry has been checked against its mirror image."""

    @classmethod
    def of_discs(cls, diagonal: Array, radii: Array, squares: float) -> "Survey":
        """Gershgorin's bounds, given also the sum of the squares off the diagonal."""
        with np.errstate(all="ignore"):
            floor = float(np.min(diagonal - radii * (1 + _SUM_ERROR)))
            ceiling = float(np.max(diagonal + radii)) * (1 + _SUM_ERROR)
            squares += float(diagonal @ diagonal)
        safe = _SAFE_SQUARES[0] < squares < _SAFE_SQUARES[1]
        return cls(floor if floor > 0 else 0.0, ceiling, squares if safe else None, radii)
