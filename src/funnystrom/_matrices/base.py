"""The one operator type that the algorithms see."""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from funnystrom._support.randomness import Gaussian, SparseSigns
from funnystrom_core import pool, tall
from funnystrom_core.arrays import Array, DType, epsilon, new_block

T = TypeVar("T")


class Survey(NamedTuple):
    """What one look at every entry tells."""

    floor: float = 0.0
    """No eigenvalue is below this."""
    ceiling: float = math.inf
    """Nor is any above this."""
    squares: float | None = None
    """‖A‖²_F."""
    coupling: float = math.inf
    """A is at most this many times its diagonal, in the semi-definite order."""

    @classmethod
    def of_rows(cls, absolute: Array, squares: Array, diagonal: Array) -> "Survey":
        """From each row's Σ|aᵢⱼ| and Σaᵢⱼ². The bounds are Gershgorin's."""
        with np.errstate(all="ignore"):
            floor = float(np.min(2 * diagonal - absolute * (1 + 1e-12)))
            total = float(squares.sum())
            ceiling = float(absolute.max() * (1 + 1e-12))
            coupling = float(np.fmax.reduce(absolute / diagonal))
        safe = 1e-280 < total < 1e280
        return cls(floor if floor > 0 else 0.0, ceiling, total if safe else None, coupling)


class Band(NamedTuple):
    """A matrix in an order that keeps its entries within `width` places of the diagonal."""

    width: int
    entries: Callable[[], Array]
    """A new array whose row j holds column j of the symmetric part, from the diagonal down."""


def why_not_finite(rows: Iterable[Array]) -> str:
    """For a matrix with these stored entries, and a product that is not finite."""
    for row in rows:
        if not np.isfinite(row).all():
            return f"it has an entry that is {'NaN' if np.isnan(row).any() else 'infinite'}"
    return "a product with it overflowed; scale it down"


class Matrix:
    """A matrix for the length of one call, which counts the products taken with it.

    A new kind overrides `_multiply`, `cost`, and whatever else it can do. All are square and
    symmetric, except the X inside a `Gram`. Costs are in flops at GEMM speed.
    """

    entry_cost: float | None = None
    """Of reading one entry with `submatrix`, if that is possible."""
    computed = False
    """Whether entries are computed on demand, so that a product has to compute them all."""
    concurrent = True
    """Whether several threads may read entries at once."""
    trusted = False
    """Whether it is finite, symmetric and semi-definite by construction."""
    opaque = False
    """Whether products come from a user's code, so that every one counts."""

    scalable = False
    """Whether it offers `scaled`, which copies every entry."""

    def __init__(self, shape: tuple[int, int], dtype: DType) -> None:
        self.shape, self.n, self.dtype = shape, shape[0], dtype
        self.eps = epsilon(dtype)
        self.matvecs = 0
        self.inspected = False
        """Whether a product that reveals any fault in it has been checked."""
        self.watcher: Callable[[int], object] | None = None
        self._scratch: Array | None = None

    def multiply(self, x: Array, out: Array | None = None) -> Array:
        """A·x, for a contiguous block of this matrix's type."""
        if out is None:
            out = new_block((self.n, x.shape[1]), self.dtype)
        if out.size:
            self._multiply(x, out)
        self.count(x.shape[1])
        return out

    def sketch(self, omega: Gaussian, drawn: Array) -> Array:
        """A·Ω, where `drawn` is Ω as an array. Some kinds do better from its description."""
        return self.multiply(drawn)

    def sign_sketch(self, omega: SparseSigns) -> Array:
        """A·Ω. A kind that gains from the zeros in Ω overrides this and `sign_cost`."""
        return self.multiply(omega.toarray())

    def recur(self, a: Array, x: Array, b: Array, w: Array, y: Array) -> Array:
        """y ← A·x·diag(a) + w·diag(b). Returns diag(xᵀy); w may be y."""
        if self._scratch is None or self._scratch.shape != x.shape:
            self._scratch = np.empty_like(x)
        return tall.combine(a, self.multiply(x, self._scratch), b, w, y, x)

    def clenshaw(self, a: float, b: float, x: Array, c: float, v: Array, y: Array) -> None:
        """y ← a·A·x + b·x + c·v − y."""
        ones = np.ones(x.shape[1])
        self.recur(a * ones, x, -ones, y, y)
        tall.add_scaled([x, v], np.outer([b, c], ones), y)

    def _multiply(self, x: Array, out: Array) -> None:
        raise NotImplementedError

    def multiply_transposed(self, x: Array, out: Array) -> None:
        """out ← Aᵀ·x."""
        out[:] = self.transpose().multiply(x)

    def transpose(self) -> "Matrix":
        """Aᵀ. A kind that may be rectangular overrides this."""
        return self

    def gram_multiply(self, x: Array, out: Array) -> None:
        """out ← AᵀA·x, a few columns at a time if A·x would dwarf x."""
        step = max(x.size // self.n, (1 << 24) // self.n, 1)
        for start in range(0, x.shape[1], step):
            part = slice(start, start + step)
            self.multiply_transposed(self.multiply(np.ascontiguousarray(x[:, part])), out[:, part])

    def column_squares(self) -> Array | None:
        """diag(AᵀA), if it can be had without products."""
        return None

    def cost(self, k: int) -> float:
        """Of a product with k columns."""
        raise NotImplementedError

    def sign_cost(self, k: int) -> float:
        """Of `sign_sketch` with k columns; infinite if it gains nothing."""
        return math.inf

    @property
    def diagonal(self) -> Array | None:
        """The diagonal in double precision, if it can be had without products."""
        return None

    @cached_property
    def trace(self) -> float | None:
        with np.errstate(over="ignore", invalid="ignore"):
            return None if self.diagonal is None else float(self.diagonal.sum())

    @cached_property
    def survey(self) -> Survey:
        return Survey()

    @property
    def floor(self) -> float:
        """That of the survey."""
        return self.survey.floor

    def submatrix(self, rows: slice | Array, columns: Array) -> Array:
        """A[rows][:, columns] as a new array, where `entry_cost` is not None."""
        raise NotImplementedError

    def reach(self, k: int) -> int:
        """The most rows in which k columns are not zero. If fewer than n, override `support`."""
        return self.n

    def support(self, columns: Array) -> Array:
        """The rows in which these columns may not be zero."""
        raise NotImplementedError

    @property
    def ordering_cost(self) -> float:
        """Of `band`; infinite unless A is sparse."""
        return math.inf

    def band(self) -> Band:
        raise NotImplementedError

    def scaled(self, s: Array, shift: float) -> "Matrix":
        """diag(s)·(A + shift·I)·diag(s)."""
        raise NotImplementedError

    @property
    def array_cost(self) -> float:
        """Of `toarray`."""
        return self.cost(self.n) if self.entry_cost is None else self.n**2 * self.entry_cost

    def toarray(self) -> Array:
        """A new array of every entry, in double precision. It counts as n products."""
        out = np.empty(self.shape)
        for part in pool.split(self.n, self.cost(64) / 64, 512):
            indices = np.arange(part.start, part.stop)
            if self.entry_cost is None:
                units = np.zeros((self.n, len(indices)), self.dtype)
                units[indices, indices - part.start] = 1
                out[part] = self.multiply(units).T
            else:
                out[part] = self.submatrix(slice(0, self.n), indices).T
                self.count(len(indices))
        return out

    def why_not_finite(self) -> str:
        return "a product with it overflowed or held NaN; check its entries, or scale it down"

    def why_not_symmetric(self) -> str:
        return "use (A + A.T) / 2 if that is only rounding, or fn.Gram(A) for A.T @ A"

    def count(self, k: int) -> None:
        """Record k products."""
        self.matvecs += k
        if self.watcher:
            self.watcher(self.matvecs)

    def _run(
        self, task: Callable[[T], object], parts: Sequence[T], k: int, workers: int | None = None
    ) -> None:
        """`pool.run` for the parts of a product with k columns, reporting from this thread."""
        watcher, caller = self.watcher, threading.get_ident()

        def reported(index: int) -> None:
            task(parts[index])
            if watcher and threading.get_ident() == caller:
                watcher(self.matvecs + k * (index + 1) // len(parts))

        if watcher:
            pool.run(reported, range(len(parts)), workers)
        else:
            pool.run(task, parts, workers)
