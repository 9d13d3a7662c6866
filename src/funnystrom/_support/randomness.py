"""Random blocks, described by a key and a position so that anyone can draw them again."""

import enum
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from funnystrom._support import checks
from funnystrom_core import draw, pool, sparse, tall
from funnystrom_core.arrays import Array, DType, new_block

Draw: TypeAlias = Callable[[int, int, int, int, Array], None]

DRAW_COST = 64  # of one entry
_FOLDED_ROWS = 64  # of a narrow block are drawn as one long row, which is several times as fast


class Stream(enum.IntEnum):
    """Independent sequences under one key. Saved sketches rely on these numbers."""

    GAUSSIAN = 0
    SPARSE = 1
    REFILL = 2
    PROBES = 3
    COMPANIONS = 4
    SAMPLES = 5
    LATENT = 6


def key_from(rng: Any) -> int:
    """A 64-bit key, from raw bits: NumPy keeps those fixed from version to version."""
    if rng is None:
        return int.from_bytes(os.urandom(8))
    rng = checks.unwrapped(rng)
    try:
        is_seed = isinstance(rng, int)
        source = np.random.PCG64(rng) if is_seed else np.random.default_rng(rng).bit_generator
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer seed or a Generator, not {rng!r}"
        ) from None
    high, low = source.random_raw() & 0xFFFFFFFF, source.random_raw() & 0xFFFFFFFF
    return high << 32 | low


def fill(out: Array, kernel: Draw, key: int, stream: Stream, column: int = 0) -> Array:
    """Fill a block from `draw.normals` or `draw.signs`, starting at the given column."""
    n, k = out.shape
    if out.size:
        pool.run(
            lambda rows: kernel(key, stream, rows.start, column, out[rows]),
            pool.split(n, k * DRAW_COST),
        )
    return out


def block(
    shape: tuple[int, int], dtype: DType, kernel: Draw, key: int, stream: Stream, column: int = 0
) -> Array:
    """`fill`, on a new block."""
    return fill(new_block(shape, dtype), kernel, key, stream, column)


def white_noise(n: int, k: int, dtype: DType) -> Array:
    """A fixed Gaussian block of a few columns, for checks that must not depend on the seed."""
    rows = -(-n // _FOLDED_ROWS)
    return Gaussian(0, rows, _FOLDED_ROWS * k, dtype).toarray().reshape(-1, k)[:n]


@dataclass(frozen=True)
class Gaussian:
    """Columns start … start + k of the Gaussian test matrix Ω for a key."""

    key: int
    n: int
    k: int
    dtype: DType
    start: int = 0

    def rows(self, first: int, stop: int) -> Array:
        """Some rows, without drawing the others."""
        out = np.empty((stop - first, self.k), self.dtype)
        draw.normals(self.key, Stream.GAUSSIAN, first, self.start, out)
        return out

    def toarray(self) -> Array:
        shape = self.n, self.k
        return block(shape, self.dtype, draw.normals, self.key, Stream.GAUSSIAN, self.start)


@dataclass(frozen=True)
class Basis:
    """A test matrix that is held as an array, and whose columns are well-conditioned."""

    array: Array
    orthonormal: bool
    """If not, its entries have variance 1."""
    source: Gaussian | None = None
    """Its description, if it is as it was drawn. Dask's workers can draw it from that."""

    @classmethod
    def drawn(cls, omega: Gaussian) -> "Basis":
        return cls(omega.toarray(), False, omega)

    def inner(self, y: Array) -> Array:
        """Ωᵀy, in double precision."""
        return tall.inner(self.array, y)

    def core(self, y: Array) -> Array:
        """Ωᵀy for y = AΩ, which is symmetric and so takes half the time."""
        return tall.core(self.array, y)

    def toarray(self) -> Array:
        return self.array


@dataclass(frozen=True)
class SparseSigns:
    """A test matrix whose k columns form a few groups, with one random sign a row in each."""

    key: int
    n: int
    k: int
    dtype: DType
    start: int = 0

    GROUPS = 8
    orthonormal = False

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The columns and the values of each row's entries."""
        shape = self.n, min(self.GROUPS, self.k)
        columns, values = np.empty(shape, np.int32), np.empty(shape, self.dtype)

        def task(rows: slice) -> None:
            position = rows.start, self.start, self.k
            draw.sparse_signs(self.key, Stream.SPARSE, *position, columns[rows], values[rows])

        pool.run(task, pool.split(self.n, 2 * self.GROUPS * DRAW_COST))
        return columns, values

    def inner(self, y: Array) -> Array:
        """Ωᵀy, in double precision."""
        columns, values = self.entries
        cost = y.shape[1] * (8 * self.GROUPS + pool.MEMORY_COST)

        def task(rows: slice) -> Array:
            indices, data = columns[rows].ravel(), values[rows].ravel()
            indptr = np.arange(0, len(data) + 1, columns.shape[1], dtype=np.int32)
            out = np.zeros((self.k, y.shape[1]), y.dtype)
            sparse.transposed_product(indptr, indices, data, y[rows], 0, out)
            return out

        return pool.total(task, pool.split(self.n, cost, tall.SUMMED_ROWS))

    core = inner

    def toarray(self) -> Array:
        out = np.zeros((self.n, self.k), self.dtype)
        np.put_along_axis(out, *self.entries, axis=1)
        return out
