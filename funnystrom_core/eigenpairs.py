"""A low-rank matrix, held as the tall block that a sketch leaves and a small rotation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from funnystrom_core import tall
from funnystrom_core.arrays import Array


class Support(NamedTuple):
    """The rows, out of n, that a block holds. All others are zero."""

    rows: Array
    n: int


@dataclass
class Eigenpairs:
    """U·diag(values)·Uᵀ with U = block·rotation, and how far rounding may have moved each value."""

    values: Array
    slack: Array
    block: Array
    find_rotation: Callable[[], Array]
    gram: Array | None = None
    """blockᵀ·block, where the matrix is weight·block·blockᵀ and the rotation is yet to be found."""
    weight: float = 1.0
    support: Support | None = None

    @cached_property
    def rotation(self) -> Array:
        """The small matrix that takes the block to U. It is computed when first needed."""
        return self.find_rotation()

    def scaled(self, factor: float, more_slack: float = 0.0) -> "Eigenpairs":
        """Return this matrix times a factor, with `more_slack` added before the scaling."""
        return replace(
            self,
            values=self.values * factor,
            slack=(self.slack + more_slack) * factor,
            weight=self.weight * factor,
        )

    def root(self, unit: float) -> tuple[Array, Array]:
        """Return a matrix or number T for which F = block·T has FFᵀ = this matrix/unit, and FᵀF."""
        if self.gram is None:
            return self.rotation * np.sqrt(self.values / unit), np.diag(self.values / unit)
        return np.array(math.sqrt(self.weight / unit)), self.gram * (self.weight / unit)

    def inner(self, x: Array) -> Array:
        """Return blockᵀ·x."""
        return tall.inner(self.block, x if self.support is None else x[self.support.rows])

    def times(self, small: Array, add_to: Array | None = None) -> Array:
        """Return block·small, as a new block or added to a given one."""
        if self.support is None:
            return tall.times(self.block, small, add_to)
        rows, n = self.support
        part = tall.times(self.block, small)
        if add_to is None:
            return tall.spread(part, rows, n)
        add_to[rows] += part
        return add_to

    def project(self, x: Array) -> Array:
        """Return Uᵀx."""
        return self.rotation.T @ self.inner(x)

    def expand(self, small: Array, add_to: Array | None = None) -> Array:
        """Return U·small, as a new block or added to a given one."""
        return self.times(self.rotation @ small, add_to)

    def take_vectors(self) -> Array:
        """Return U, for which the block may be overwritten."""
        return self.times(self.rotation) if self.support else tall.rotate(self.block, self.rotation)
