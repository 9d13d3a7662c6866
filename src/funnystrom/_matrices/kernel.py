"""Kernel matrices, computed a tile at a time."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np

from funnystrom._covariances import KINDS, Covariance
from funnystrom._covariances.matern import FACTORS
from funnystrom._matrices.base import Advice, Entries, Matrix, Sites
from funnystrom._matrices.compressed import Compressed
from funnystrom._matrices.forming import add_submatrices
from funnystrom._multipole import MOST_DIMENSIONS
from funnystrom._support import calls
from funnystrom_core import dispatch, kernel, panels, pool
from funnystrom_core.arrays import Array, DType, aligned_empty, as_block, epsilon

T = TypeVar("T")

_CENTRE_SAMPLE = 1024  # points, whose median is near enough to the middle of them all
_HARMLESS_REACH = 64  # lengthscales, up to which the bounds on rounding have room for that blur
_NEAR = 40  # lengthscales, beyond which an entry is below ε
_TILE = 1024  # points a side, for a covariance that is not compiled
_CROSS_TILE = 256  # points a side, so that a tile is still in cache for its product
_VECTOR_COLUMNS = 4  # a product with fewer columns takes as long

# A product is cut into tasks, one for each pair of blocks of points.
_SHORTEST_TASK = 2e7
_LONGEST_TASK = 1e9  # so that Ctrl-C gets through
_BALANCED_BLOCKS = 12  # give enough tasks to keep the threads evenly busy


def centre_of(X: Array) -> Array:
    """A point in the middle of X, which outliers do not move."""
    return np.asarray(np.median(X[:: 1 + len(X) // _CENTRE_SAMPLE], axis=0))


class KernelMatrix(Matrix):
    """k(X, X) without its noise. Each tile serves both its own place and its mirror image."""

    def __init__(self, covariance: Covariance, X: Array, dtype: DType) -> None:
        super().__init__(len(X), dtype)
        self.covariance = covariance
        self.trusted = covariance.trusted
        self.centre = centre_of(X)
        self.points = covariance.place(X, self.centre, dtype)
        self._X = X
        self._entry_cost = covariance.entry_cost(X.shape[1])

    @cached_property
    def eps(self) -> float:
        """Placing a point rounds it, which blurs its distance to near ones if it is far out."""
        own = epsilon(self.dtype)
        if max(self.points.max(), -self.points.min()) <= _HARMLESS_REACH:
            return own
        # Near points are about as far out. One that is alone, or only repeated, loses nothing.
        reaches = np.sort(np.abs(self.points).max(axis=1))
        gaps = np.diff(reaches)
        reach = float(reaches[1:][(gaps > 0) & (gaps < _NEAR)].max(initial=0))
        return max(own, epsilon(self.points.dtype) * reach / _HARMLESS_REACH)

    @property
    def data_eps(self) -> float:
        return epsilon(self.dtype)

    def product(self, x: Array, out: Array) -> None:
        out.fill(0)
        if (kind := self.covariance.compiled()) is None:
            add_tiles(self.covariance, self.points, slice(0, self.n), slice(0, self.n), x, out)
        else:
            self._compiled_product(kind, x, out)

    @cached_property
    def _packed(self) -> tuple[Array, Array]:
        return pack(self.points)

    def _compiled_product(self, kind: int, x: Array, out: Array) -> None:
        k, x = x.shape[1], padded(x, self.points.dtype)
        source = kind, self.covariance.variance, self.points, *self._packed
        pairs = list(combinations_with_replacement(self._blocks(k), 2))

        @np.errstate(over="ignore", invalid="ignore")
        def add(index: int, shares: tuple[Array, Array]) -> None:
            for rows, share in zip(pairs[index], shares, strict=True):
                out[rows] += share[:, :k]

        task = pool.in_turn(lambda index: kernel.product(*source, *pairs[index], x), add)
        calls.run_reporting(task, range(len(pairs)))

    def _blocks(self, k: int) -> list[slice]:
        count = min(math.sqrt(self.cost(k) / _SHORTEST_TASK), _BALANCED_BLOCKS)
        count = max(count, math.sqrt(self.cost(k) / _LONGEST_TASK), 1)
        size = math.ceil(self.n / count / kernel.ALIGNMENT) * kernel.ALIGNMENT
        return [slice(start, min(start + size, self.n)) for start in range(0, self.n, size)]

    def cost(self, k: int) -> float:
        flops = 4 * k if self.covariance.compiled() is None else 2 * max(k, _VECTOR_COLUMNS)
        return self.n**2 * (self._entry_cost / 2 + flops)

    @cached_property
    def diagonal(self) -> Array:
        return self._of_points(self.covariance.diagonal)

    def noise(self) -> Array | float:
        """What the covariance has on the diagonal beyond this matrix."""
        return self._of_points(self.covariance.noise)

    def _of_points(self, function: Callable[[Array], T]) -> T:
        return function(self.points)

    @property
    def entries(self) -> Entries:
        concurrent = self.covariance.concurrent
        return Entries(self._block, self._entry_cost, computed=True, concurrent=concurrent)

    def _block(self, rows: slice | Array, columns: slice | Array) -> Array:
        return self.covariance.tile(self.points[rows], self.points[columns])

    @cached_property
    def sites(self) -> Sites:
        scales = np.broadcast_to(1 / self.covariance.lengthscale, self._X.shape[1])
        return Sites(self._X, scales, self._add_submatrices)

    def _add_submatrices(self, weight: float, starts: Array, members: Array, out: Array) -> None:
        if (kind := self.covariance.compiled()) is None:
            add_submatrices(self, weight, starts, members, out)
        else:
            variance = weight * self.covariance.variance
            kernel.add_submatrices(kind, variance, self._wide_points, starts, members, out)

    @cached_property
    def _wide_points(self) -> Array:
        return self.points.astype(np.float64, copy=False)

    def compressed(self, tolerance: float) -> Compressed | None:
        fits = self.covariance.compiled() is not None and self._X.shape[1] <= MOST_DIMENSIONS
        return Compressed(self, tolerance) if tolerance and fits else None

    def like(self, covariance: Covariance) -> "KernelMatrix":
        """Another kernel on the same points."""
        return self._with(covariance, self.dtype)

    def _with(self, covariance: Covariance, dtype: DType) -> "KernelMatrix":
        return KernelMatrix(covariance, self._X, dtype)

    def widened(self) -> "KernelMatrix | None":
        wide = np.dtype(np.float64)
        return None if self.dtype == wide else self._with(self.covariance, wide)

    def advice(self) -> Advice:
        return Advice(not_symmetric="the kernel callback must give k(X1, X2) = k(X2, X1).T")


def pack(points: Array) -> tuple[Array, Array]:
    """The points as the compiled tiles read them, and their squared lengths."""
    packed = kernel.pack(points)
    return packed, np.einsum("ijk,ijk->ik", packed, packed).ravel()


def padded(x: Array, dtype: DType) -> Array:
    """A block as the compiled tiles read it, with whole vectors of columns."""
    n, k = x.shape
    out = aligned_empty((n, k + -k % dispatch.lanes(dtype.itemsize)), dtype)
    out[:, :k] = x
    out[:, k:] = 0
    return out


def add_tiles(
    covariance: Covariance, points: Array, rows: slice, columns: slice, x: Array, out: Array
) -> None:
    """Add what K[rows, columns] and its mirror image give to K·x. The two are equal or apart."""

    def add(pair: tuple[slice, slice]) -> None:
        own, other = pair
        tile = as_block(covariance.tile(points[own], points[other]), x.dtype)
        panels.product(tile, x[other], out[own], add=True)
        if own != other:
            panels.product(tile, x[own], out[other], transpose=True, add=True)

    def cut(span: slice) -> list[slice]:
        starts = range(span.start, span.stop, _TILE)
        return [slice(start, min(start + _TILE, span.stop)) for start in starts]

    pairs = [
        (own, other) for own in cut(rows) for other in cut(columns) if own.start <= other.start
    ]
    calls.run_reporting(add, pairs, workers=1)


def cross_product(covariance: Covariance, left: Array, right: Array, x: Array) -> Array:
    """Return k(left, right)·x, for placed points."""
    size = _CROSS_TILE if covariance.concurrent else _TILE
    out = np.zeros((len(left), x.shape[1]), x.dtype)

    def add(rows: slice) -> None:
        for columns in pool.split(len(right), 0, size):
            tile = as_block(covariance.tile(left[rows], right[columns]), x.dtype)
            panels.product(tile, x[columns], out[rows], add=True)

    if out.size:
        pool.run(add, pool.split(len(left), 0, size), None if covariance.concurrent else 1)
    return out


class Points:
    """The points in a `Kernel` that the first release pickled, scaled for the compiled tiles."""

    kind: int
    rows: Array

    def unscaled(self) -> tuple[Array, str]:
        """The points in lengthscales, and the name of their covariance."""
        factor = list(FACTORS.values())[self.kind]
        return self.rows.astype(np.float64) / factor, list(KINDS)[self.kind]
