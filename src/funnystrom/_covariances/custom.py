"""A user's own covariance function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from funnystrom._covariances.base import Covariance
from funnystrom._support import checks, costs
from funnystrom_core import pool, threads
from funnystrom_core.arrays import Array

KernelFunction: TypeAlias = Callable[[Array, Array], Any]

_DIAGONAL_TILE = 64  # points; a larger tile wastes entries, and a smaller one calls
_NOISE_IN_EPS = 4  # a smaller difference between two ways to the diagonal is rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class Custom(Covariance):
    """A callable that takes two sets of points. It gets copies, and is called from one thread."""

    function: KernelFunction

    trusted = False
    concurrent = False

    def tile(self, left: Array, right: Array) -> Array:
        with threads.threaded_blas():
            result = self.function(left.copy(), right.copy())
        block = checks.finite_array("the kernel callback's result", result)
        if block.shape != (len(left), len(right)):
            raise ValueError(
                f"the kernel callback must return shape {len(left), len(right)} for {len(left)} "
                f"and {len(right)} points, not {block.shape}"
            )
        return np.multiply(block, self.variance, dtype=left.dtype)

    def diagonal(self, points: Array) -> Array:
        parts = (points[rows] for rows in pool.split(len(points), 0, _DIAGONAL_TILE))
        return np.concatenate([self.tile(part, part).diagonal() for part in parts], dtype=float)

    def noise(self, points: Array) -> Array | float:
        """A kernel with a `diag` method, as scikit-learn's have, may put noise only there."""
        if not callable(own := getattr(self.function, "diag", None)):
            return 0.0
        whole = self.variance * checks.finite_array("the kernel's diag", own(points.copy())).ravel()
        noise = whole - self.diagonal(points)
        return np.where(noise > _NOISE_IN_EPS * np.finfo(points.dtype).eps * whole, noise, 0)

    def entry_cost(self, d: int) -> float:
        return costs.CALLABLE_ENTRY + costs.CALLABLE_COORDINATE * d
