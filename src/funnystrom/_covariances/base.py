"""What every covariance can do."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from funnystrom_core.arrays import Array, DType


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariance:
    """variance·ρ(x/lengthscale, x′/lengthscale), for a correlation ρ that a subclass gives."""

    lengthscale: Array
    """One for all coordinates, or one for each."""
    variance: float

    trusted: ClassVar[bool] = True
    """Whether its matrices are surely symmetric and semi-definite."""
    concurrent: ClassVar[bool] = True
    """Whether several threads may ask for tiles at once."""

    def place(self, X: Array, centre: Array, dtype: DType) -> Array:
        """The points of X as `tile` takes them. All sets that meet in a tile share one centre."""
        return np.ascontiguousarray(X / self.lengthscale, dtype)

    def tile(self, left: Array, right: Array) -> Array:
        """The covariances between two sets of placed points, as a new array."""
        raise NotImplementedError

    def diagonal(self, points: Array) -> Array:
        """The covariance of each placed point with itself, in double precision."""
        return np.full(len(points), self.variance)

    def noise(self, points: Array) -> Array | float:
        """The variance that each placed point has beyond `diagonal`, and shares with no other."""
        return 0.0

    def entry_cost(self, d: int) -> float:
        """The cost of one entry of a tile, for points with d coordinates."""
        raise NotImplementedError

    def along_a_line(self) -> "Covariance":
        """One that depends on distance alone, and is as large and as rough in every direction."""
        return self

    def compiled(self) -> int | None:
        """Its number in the compiled tiles, whose products with a block never store a tile."""
        return None
