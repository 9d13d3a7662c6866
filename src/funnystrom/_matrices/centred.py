"""A table less its column means, which its Gram matrix needs in the same pass that finds them.

XᵀX − m·μμᵀ would lose twice the digits by which the mean exceeds the spread. So each group of rows
is centred by itself, and groups are joined by the formula of Chan, Golub and LeVeque:

    S = S₁ + S₂ + m₁m₂/(m₁ + m₂)·δδᵀ,  δ = μ₂ − μ₁.
"""

import math
from collections.abc import Iterator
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
from funnystrom_core.arrays import Array, converted, epsilon
from funnystrom_core.threads import serial_blas


class Group(NamedTuple):
    """Some samples: the sum of their weights, and their mean in double precision."""

    weight: float
    mean: Array

    @np.errstate(all="ignore")
    def joined(self, other: "Group") -> "Group":
        weight = self.weight + other.weight
        return Group(weight, self.mean + other.weight / weight * (other.mean - self.mean))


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
    def mean(self) -> Array:
        total = np.empty((self.shape[1], 1), self._wide.dtype)
        self._wide.multiply_transposed(np.ones((self.n, 1), self._wide.dtype), total)
        return total[:, 0].astype(np.float64) / self.n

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
        stored = np.bincount(csr.indices, (csr.data - self.mean[csr.indices]) ** 2, n)
        return np.asarray(stored + (self.n - np.bincount(csr.indices, None, n)) * self.mean**2)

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

    _found: tuple[Array, Array] | None = None
    """The mean, and the sums of squares about it."""

    @property
    def eps(self) -> float:
        return self.X.eps

    def _scatter(self, x: Array, out: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def gram_multiply(self, x: Array, out: Array) -> None:
        self._found = self._scatter(x, out)

    def _moments(self) -> tuple[Array, Array]:
        if self._found is None:
            self.gram_multiply(*np.zeros((2, self.shape[1], 1), self.dtype))
        assert self._found is not None
        return self._found

    @property
    def mean(self) -> Array:
        return self._moments()[0]

    def column_squares(self) -> Array:
        return self._moments()[1]


class _CentredSlabs(_InOnePass):
    """For an array, in memory or in a file."""

    X: Dense | Slabbed

    def slabs(self) -> Iterator[Array]:
        """Slabs whose Gram matrices add up to the scatter matrix. Each overwrites the last.

        About the point μ₂ − √(m₁/(m₁ + m₂))·δ, a slab's Gram matrix holds the term in δδᵀ as well.
        """
        seen = Group(0.0, np.zeros(self.shape[1]))
        buffer: Array = np.empty(0)
        for slab in self.X.slabs():
            buffer = buffer if len(buffer) >= len(slab) else np.empty(slab.shape, self.dtype)
            with np.errstate(all="ignore"):
                own = Group(len(slab), slab.mean(axis=0, dtype=np.float64))
                share = math.sqrt(seen.weight / (seen.weight + own.weight))
                origin = own.mean - share * (own.mean - seen.mean)
            tall.entrywise(np.subtract, slab, origin, buffer[: len(slab)])
            yield buffer[: len(slab)]
            seen = seen.joined(own)
        self._mean = seen.mean

    def _scatter(self, x: Array, out: Array) -> tuple[Array, Array]:
        squares = slabs.total_gram_product(self.slabs(), x, out)
        return self._mean, squares


class _CentredChunks(_InOnePass):
    """For a Dask array. The workers centre each row of chunks, and the client joins them."""

    X: Chunked

    def _scatter(self, x: Array, out: Array) -> tuple[Array, Array]:
        counts, means, squares = self.X.scatter_within_chunks(x, out)
        with np.errstate(all="ignore"):
            mean = means[0] + counts @ (means - means[0]) / self.n
            between = (means - mean) * np.sqrt(counts)[:, None]
            out += between.T @ (between @ x)
            return mean, squares + np.square(between).sum(axis=0)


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
    double = np.dtype(np.float64)
    wide = Dense(X.array, "X", double) if isinstance(X, Dense) else Slabbed(X.source, "X", double)
    total = np.zeros((X.shape[1],) * 2)
    for slab in (_CentredSlabs(wide) if center else wide).slabs():
        total += tall.gram(np.require(slab, np.float64, ["C", "A"]))
    return total
