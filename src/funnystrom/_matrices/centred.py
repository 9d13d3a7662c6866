"""A table less its column means, which its Gram matrix needs in the same pass that finds them.

XᵀX − m·μμᵀ would lose twice the digits by which the mean exceeds the spread. So each group of rows
is centred by itself, and groups are joined by the formula of Chan, Golub and LeVeque:

    S = S₁ + S₂ + m₁m₂/(m₁ + m₂)·δδᵀ,  δ = μ₂ − μ₁.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from funnystrom._matrices import slabs
from funnystrom._matrices.base import Advice
from funnystrom._matrices.dask import Chunked
from funnystrom._matrices.dense import Dense
from funnystrom._matrices.slabbed import Slabbed
from funnystrom._matrices.sparse import Sparse
from funnystrom._matrices.table import Table
from funnystrom._support import costs
from funnystrom._support.randomness import white_noise
from funnystrom_core import tall
from funnystrom_core.arrays import Array, DType, converted, epsilon
from funnystrom_core.threads import serial_blas


class Group(NamedTuple):
    """Some samples: the sum of their weights, and their mean as the sum of two numbers.

    A large mean would lose in its rounding the digits by which it differs from the next one.
    """

    weight: float
    mean: Array
    remainder: Array

    @classmethod
    def empty(cls, n: int) -> "Group":
        return cls(0.0, np.zeros(n), np.zeros(n))

    @classmethod
    @np.errstate(all="ignore")
    def about(cls, weight: float, origin: Array, offset: Array) -> "Group":
        """For the mean origin + offset, by Knuth's exact sum."""
        mean = origin + offset
        part = mean - origin
        return cls(weight, mean, (origin - (mean - part)) + (offset - part))

    @np.errstate(all="ignore")
    def towards(self, other: "Group") -> Array:
        """δ."""
        return np.asarray((other.mean - self.mean) + (other.remainder - self.remainder))

    @np.errstate(all="ignore")
    def joined(self, other: "Group") -> "Group":
        weight = self.weight + other.weight
        if not self.weight:
            return other
        step = other.weight / weight * self.towards(other)
        return Group.about(weight, self.mean, self.remainder + step)


class Centred(Table):
    """X − 1·μᵀ, by products with X. They lose the digits of the mean once, so they are widened."""

    def __init__(self, X: Table) -> None:
        super().__init__(X.shape, X.dtype)
        self.X = X
        self.opaque = X.opaque

    @cached_property
    def _wide(self) -> Table:
        return self.X.widened() or self.X

    @cached_property
    def eps(self) -> float:
        y = self._wide.times(white_noise(self.shape[1], 1, self._wide.dtype))
        whole, spread = tall.root_mean_square(y), tall.root_mean_square(_less_mean(y))
        loss = min(self._wide.eps * whole / spread, 1.0) if spread > 0 else 0.0
        return max(epsilon(self.dtype), loss)

    @cached_property
    def group(self) -> Group:
        total = np.empty((self.shape[1], 1), self._wide.dtype)
        self._wide.multiply_transposed(np.ones((self.n, 1), self._wide.dtype), total)
        return Group(self.n, total[:, 0].astype(np.float64) / self.n, np.zeros(len(total)))

    def product(self, x: Array, out: Array) -> None:
        out[:] = _less_mean(self._wide.times(converted(x, self._wide.dtype)))

    def multiply_transposed(self, x: Array, out: Array) -> None:
        wide = np.empty(out.shape, self._wide.dtype)
        self._wide.multiply_transposed(_less_mean(x.astype(wide.dtype)), wide)
        out[:] = wide

    def column_squares(self) -> Array | None:
        if not isinstance(self.X, Sparse):
            return None
        csr, n = self.X.csr.copy(), self.shape[1]
        csr.sum_duplicates()
        mean = self.group.mean
        stored = np.bincount(csr.indices, (csr.data - mean[csr.indices]) ** 2, n)
        return np.asarray(stored + (self.n - np.bincount(csr.indices, None, n)) * mean**2)

    def is_zero(self) -> bool:
        return not np.any(self.column_squares())

    def cost(self, k: int) -> float:
        return self.X.cost(k) + self.n * k * costs.MEMORY

    def widened(self) -> "Centred | None":
        wide = self.X.widened()
        return type(self)(wide) if wide else None

    def advice(self) -> Advice:
        return self.X.advice()


@np.errstate(all="ignore")
def _less_mean(y: Array) -> Array:
    y -= y.mean(axis=0, dtype=np.float64)
    return y


class _InOnePass(Centred):
    """Dense rows are centred before they are multiplied, which loses nothing."""

    _moments: tuple[Group, Array] | None = None
    """The mean, and the sums of squares about it."""

    @property
    def eps(self) -> float:
        return self.X.eps

    def _scatter(self, x: Array, out: Array) -> tuple[Group, Array]:
        raise NotImplementedError

    def gram_multiply(self, x: Array, out: Array) -> None:
        self._moments = self._scatter(x, out)

    def _after_a_pass(self) -> tuple[Group, Array]:
        if self._moments is None:
            self.gram_multiply(*np.zeros((2, self.shape[1], 1), self.dtype))
        assert self._moments is not None
        return self._moments

    @property
    def group(self) -> Group:
        return self._after_a_pass()[0]

    def column_squares(self) -> Array:
        return self._after_a_pass()[1]


class _Centring:
    """It shifts slabs, one after another, so that their Gram matrices add up to the scatter matrix.

    About the point μ₂ − √(m₁/(m₁ + m₂))·δ, a slab's Gram matrix holds the term in δδᵀ as well.
    """

    def __init__(self, n: int, dtype: DType) -> None:
        self.seen = Group.empty(n)
        self._buffer: Array = np.empty((0, n), dtype)

    @np.errstate(all="ignore")
    def shifted(self, slab: Array) -> Array:
        """The result is overwritten by the next."""
        if len(self._buffer) < len(slab):
            self._buffer = np.empty(slab.shape, self._buffer.dtype)
        out, first = self._buffer[: len(slab)], slab[0].astype(self._buffer.dtype)
        tall.entrywise(np.subtract, slab, first, out)  # which is exact where the mean is large
        offset = out.mean(axis=0, dtype=np.float64)
        own = Group.about(len(slab), first.astype(np.float64), offset)
        share = math.sqrt(self.seen.weight / (self.seen.weight + own.weight))
        origin = offset - share * self.seen.towards(own)
        tall.entrywise(np.subtract, out, origin.astype(out.dtype), out)
        self.seen = self.seen.joined(own)
        return out


class _CentredSlabs(_InOnePass):
    """For an array, in memory or in a file."""

    X: Dense | Slabbed

    def _scatter(self, x: Array, out: Array) -> tuple[Group, Array]:
        centring = _Centring(self.shape[1], self.dtype)
        squares = slabs.total_gram_product(map(centring.shifted, self.X.slabs()), x, out)
        return centring.seen, squares


class _CentredChunks(_InOnePass):
    """For a Dask array. The workers centre each row of chunks, and the client joins them."""

    X: Chunked

    @np.errstate(all="ignore")
    def _scatter(self, x: Array, out: Array) -> tuple[Group, Array]:
        counts, firsts, offsets, squares = self.X.scatter_within_chunks(x, out)
        means = (firsts - firsts[0]) + offsets
        offset = counts @ means / self.n
        between = (means - offset) * np.sqrt(counts)[:, None]
        out += between.T @ (between @ x)
        return Group.about(self.n, firsts[0], offset), squares + np.square(between).sum(axis=0)


def centred(X: Table) -> Centred:
    """X less its column means, in the way that suits its kind."""
    if isinstance(X, Dense | Slabbed):
        return _CentredSlabs(X)
    if isinstance(X, Chunked) and not scipy.sparse.issparse(X.array._meta):
        return _CentredChunks(X)
    return Centred(X)


@serial_blas()
@np.errstate(all="ignore")
def formed(X: Table, center: bool) -> Array:
    """The Gram matrix or scatter matrix of a dense X, in one pass and in double precision."""
    assert isinstance(X, Dense | Slabbed)
    n = X.shape[1]
    total, centring = np.zeros((n, n)), _Centring(n, np.dtype(np.float64))
    for slab in X.slabs():
        rows = centring.shifted(slab) if center else np.require(slab, np.float64, ["C", "A"])
        total += tall.gram(rows)
    return total
