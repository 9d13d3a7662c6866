"""A matrix given by its eigenpairs."""

from functools import cached_property

import numpy as np

from funnystrom._matrices.base import Matrix
from funnystrom._support import costs
from funnystrom_core import tall
from funnystrom_core.arrays import Array


class Factored(Matrix):
    """U·diag(values)·Uᵀ."""

    trusted = True

    def __init__(self, values: Array, vectors: Array) -> None:
        super().__init__(len(vectors), vectors.dtype)
        self.values, self.vectors = values, vectors

    def product(self, x: Array, out: Array) -> None:
        out.fill(0)
        tall.times(self.vectors, self.values[:, None] * tall.inner(self.vectors, x), add_to=out)

    def cost(self, k: int) -> float:
        return (self.vectors.size + self.n) * (4 * k + costs.MEMORY)

    def widened(self) -> "Factored | None":
        if self.dtype == np.float64:
            return None
        return Factored(self.values.astype(float), self.vectors.astype(float))

    @cached_property
    def diagonal(self) -> Array:
        return tall.row_squares(self.vectors, self.values).astype(np.float64)
