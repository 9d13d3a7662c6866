"""Kernel matrices, computed a tile at a time."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import numpy as np

from funnystrom._matrices.base import Matrix
from funnystrom._support import checks
from funnystrom_core import dispatch, kernel, panels, pool, threads
from funnystrom_core.arrays import Array, DType, aligned_empty, as_block

KernelFunction: TypeAlias = Callable[[Array, Array], Any]

# In the order of the compiled kernels, each with the factor on r that it leaves to the points.
KINDS = {"rbf": math.sqrt(0.5), "matern12": 1.0, "matern32": math.sqrt(3), "matern52": math.sqrt(5)}

_FLOAT32_REACH = 64  # lengthscales from the centre, past which float32 blurs near points
_CALLABLE_BLOCK = 1024


class Points:
    """Points, centred and scaled for a built-in kernel."""

    def __init__(self, X: Array, kind: str, lengthscale: Array, dtype: DType) -> None:
        centred = np.subtract(X, np.median(X[:: 1 + len(X) // 1024], axis=0), dtype=np.float64)
        with np.errstate(over="ignore"):
            centred *= KINDS[kind] / lengthscale
        reach = max(centred.max(), -centred.min())
        if not reach < 1e150:
            raise ValueError("X / lengthscale is too large to square; use a longer lengthscale")
        self.kind = list(KINDS).index(kind)
        self.rows = np.ascontiguousarray(centred, dtype if reach < _FLOAT32_REACH else np.float64)

    @cached_property
    def packed(self) -> Array:
        return kernel.pack(self.rows)

    @cached_property
    def squares(self) -> Array:
        return np.asarray(np.einsum("ijk,ijk->ik", self.packed, self.packed).ravel())


class KernelMatrix(Matrix):
    """A built-in kernel. Each tile serves both its own place and its mirror image."""

    computed = trusted = True

    def __init__(self, points: Points, variance: float, dtype: DType) -> None:
        n, d = points.rows.shape
        super().__init__((n, n), dtype)
        self.points, self.variance = points, variance
        self.entry_cost: float = 2.5 * d + 56

    def _multiply(self, x: Array, out: Array) -> None:
        points, (n, k) = self.points, x.shape
        dtype, source = points.rows.dtype, (points.rows, points.packed, points.squares)
        padded = aligned_empty((n, k + -k % dispatch.lanes(dtype.itemsize)), dtype)
        padded[:, :k], padded[:, k:] = x, 0
        count = max(min(math.sqrt(self.cost(k) / 2e7), 12), math.sqrt(self.cost(k) / 1e9), 1)
        size = math.ceil(n / count / kernel.ALIGNMENT) * kernel.ALIGNMENT
        blocks = [slice(start, min(start + size, n)) for start in range(0, n, size)]
        pairs = list(combinations_with_replacement(blocks, 2))

        def shares(index: int) -> tuple[Array, Array]:
            return kernel.product(points.kind, self.variance, *source, *pairs[index], padded)

        @np.errstate(over="ignore", invalid="ignore")
        def add(index: int, parts: tuple[Array, Array]) -> None:
            for rows, part in zip(pairs[index], parts, strict=True):
                out[rows] += part[:, :k]

        out.fill(0)
        self._run(pool.in_turn(shares, add), range(len(pairs)), k)

    def cost(self, k: int) -> float:
        return self.n**2 * (self.entry_cost / 2 + 2 * max(k, 4))

    @cached_property
    def diagonal(self) -> Array:
        return np.full(self.n, self.variance)

    def submatrix(self, rows: slice | Array, columns: Array) -> Array:
        points = self.points.rows
        left = points[rows]
        out = np.empty((len(left), len(columns)), points.dtype)
        kernel.entries(self.points.kind, self.variance, left, kernel.pack(points[columns]), out)
        return out


class CallableKernel(Matrix):
    """A user's kernel, called on one block at a time and from one thread."""

    computed, concurrent = True, False

    def __init__(self, points: Array, function: KernelFunction, variance: float) -> None:
        n, d = points.shape
        super().__init__((n, n), points.dtype)
        self.points, self.function, self.variance = points, function, variance
        self.entry_cost: float = 4 * d + 600

    def submatrix(self, rows: slice | Array, columns: slice | Array) -> Array:
        left, right = self.points[rows].copy(), self.points[columns].copy()
        with threads.threaded_blas():
            block = checks.finite_array("the kernel callback's result", self.function(left, right))
        if block.shape != (len(left), len(right)):
            raise ValueError(
                f"the kernel callback must return shape {len(left), len(right)} for {len(left)} "
                f"and {len(right)} points, not {block.shape}"
            )
        return np.multiply(block, self.variance, dtype=self.dtype)

    def _multiply(self, x: Array, out: Array) -> None:
        def add(pair: tuple[slice, slice]) -> None:
            rows, columns = pair
            block = as_block(self.submatrix(rows, columns), self.dtype)
            panels.product(block, x[columns], out[rows], add=True)
            if rows != columns:
                panels.product(block, x[rows], out[columns], transpose=True, add=True)

        out.fill(0)
        pairs = list(combinations_with_replacement(pool.split(self.n, 0, _CALLABLE_BLOCK), 2))
        self._run(add, pairs, x.shape[1], workers=1)

    def cost(self, k: int) -> float:
        return self.n**2 * (self.entry_cost / 2 + 4 * k)

    @cached_property
    def diagonal(self) -> Array:
        blocks = pool.split(self.n, 0, 64)
        return np.concatenate([self.submatrix(b, b).diagonal() for b in blocks], dtype=np.float64)

    def why_not_symmetric(self) -> str:
        return "the kernel callback must give k(X1, X2) = k(X2, X1).T"
