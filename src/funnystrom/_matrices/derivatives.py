"""The derivatives ∂S of a matrix in its parameters, known only through sums over their entries."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from funnystrom._covariances.matern import Matern, MaternSlope
from funnystrom._matrices.base import Matrix
from funnystrom._matrices.compressed import building_cost
from funnystrom._matrices.derived import Shift, on_diagonal
from funnystrom._matrices.kernel import KernelMatrix
from funnystrom._support import costs
from funnystrom_core import dispatch, kernel, pool, slopes, tall
from funnystrom_core.arrays import Array, aligned_empty, epsilon

T = TypeVar("T")

_EPS = epsilon(np.dtype(float))
_TILE = 384  # rows and columns of weights, which are then still in cache for their sum
_CALLBACK_TILE = 512  # the same where a tile is a call of a user's code
_WIDEST = 32  # columns of each of two blocks, in one sweep
_STEP = 1e-5  # of a central difference; its two errors are then about equal
_DIFFERENCE_ERROR = 1e-10


class Forms(NamedTuple):
    """uᵀ·∂S·v, in a row for each parameter and a column for each pair of columns."""

    values: Array
    errors: Array
    """What compression may have added."""

    @classmethod
    def exact(cls, sums: Array) -> "Forms":
        """A single column."""
        return cls(sums[:, None], np.zeros((len(sums), 1)))


class Derivatives:
    """Those in `count` parameters. Each sum has one entry for each, and blocks are in float64."""

    count: int
    eps = _EPS
    """The relative error of their entries."""
    concurrent = True

    def of_block(self, rows: slice, columns: slice, weights: Array) -> Array:
        """Σ weights ⊙ ∂S[rows, columns]."""
        raise NotImplementedError

    def of_sets(self, starts: Array, members: Array, weights: Array) -> Array:
        """The same over submatrices, laid out and folded as in `Groups.gram`."""
        raise NotImplementedError

    def forms(self, u: Array, v: Array, tolerance: float) -> Forms:
        """Compression may change an entry by the tolerance."""
        raise NotImplementedError

    def of_diagonal(self, weights: Array) -> Array:
        """Σ weights ⊙ diag ∂S."""
        raise NotImplementedError

    def of_square(self, Z: Array, tolerance: float) -> Forms:
        """tr ZᵀS′Z, as a single column."""
        pairs = list(itertools.combinations_with_replacement(pool.split(len(Z), 0, _TILE), 2))

        def tile(pair: tuple[slice, slice]) -> Array:
            rows, columns = pair
            return (1 + (rows != columns)) * self.of_block(rows, columns, Z[rows] @ Z[columns].T)

        return Forms.exact(self.total(tile, pairs))

    def of_strip(self, start: int, weights: Array) -> Array:
        """`of_block` for a tall block whose corner is on the diagonal."""
        height, width = weights.shape

        def part(rows: slice) -> Array:
            own = slice(start + rows.start, start + rows.stop)
            return self.of_block(own, slice(start, start + width), weights[rows])

        size = _TILE // 2 if self.concurrent else width
        return self.total(part, [slice(i, min(i + size, height)) for i in range(0, height, size)])

    def total(self, task: Callable[[T], Array], items: Sequence[T]) -> Array:
        """The sum of a task over some items, on all threads if the derivatives allow that."""
        return pool.total(task, items) if self.concurrent else np.sum([*map(task, items)], axis=0)


class OfNoise(Derivatives):
    """A factor on a diagonal matrix, whose derivative in its logarithm is that matrix."""

    count = 1

    def __init__(self, noise: Shift, n: int) -> None:
        self._noise = np.full(n, noise, np.float64)

    def of_block(self, rows: slice, columns: slice, weights: Array) -> Array:
        numbers = np.arange(columns.start, columns.stop)
        i, j = on_diagonal(rows, numbers, len(self._noise))
        return np.array([weights[i, j] @ self._noise[numbers[j]]])

    def of_sets(self, starts: Array, members: Array, weights: Array) -> Array:
        sizes = np.diff(starts)
        steps = np.repeat(sizes + 1, sizes)
        steps[starts[1:] - starts[0] - 1] = 1  # from the end of one matrix to the next
        places = steps.cumsum() - steps
        return np.array([weights[places] @ self._noise[members[starts[0] : starts[-1]]]])

    def forms(self, u: Array, v: Array, tolerance: float) -> Forms:
        values = tall.dots(u, tall.scale_rows(self._noise, v))[None]
        return Forms(values, np.zeros_like(values))

    def of_diagonal(self, weights: Array) -> Array:
        return np.array([weights @ self._noise])

    def of_square(self, Z: Array, tolerance: float) -> Forms:
        return _summed(self.forms(Z, Z, tolerance))


def _summed(forms: Forms) -> Forms:
    return Forms(*(part.sum(axis=1, keepdims=True) for part in forms))


class OfMatern(Derivatives):
    """In the logarithms of the variance, and of the lengthscale or one for each axis."""

    def __init__(self, K: KernelMatrix, covariance: Matern, by_axis: bool) -> None:
        self._K = K
        self._covariance = covariance
        self._by_axis = by_axis
        self._axes = range(K.points.shape[1]) if by_axis else [None]
        self.count = 1 + len(self._axes)
        self._compressed: dict[float, list[Matrix]] = {}

    def _sweep(self) -> slopes.Sweep:
        covariance = self._covariance
        return slopes.Sweep(
            covariance.compiled(), covariance.variance, self._K.points, self._by_axis
        )

    def of_block(self, rows: slice, columns: slice, weights: Array) -> Array:
        return self._sweep().of_block(rows.start, columns.start, np.ascontiguousarray(weights))

    def of_sets(self, starts: Array, members: Array, weights: Array) -> Array:
        return self._sweep().of_sets(starts, members, weights)

    def of_diagonal(self, weights: Array) -> Array:
        return np.asarray(np.eye(self.count)[0] * self._covariance.variance * float(weights.sum()))

    def forms(self, u: Array, v: Array, tolerance: float) -> Forms:
        if matrices := self._if_quicker(tolerance, u.shape[1], 2 * u.shape[1] * self.count):
            lengths = tall.column_lengths(u) * tall.column_lengths(v)
            errors = np.outer([A.perturbation.norm for A in matrices], lengths)
            return Forms(np.array([tall.dots(u, _times(A, v)) for A in matrices]), errors)
        parts = pool.split(u.shape[1], 0, _WIDEST)
        values = np.hstack([self._swept(u[:, part], v[:, part]) for part in parts])
        return Forms(values, np.zeros_like(values))

    def of_square(self, Z: Array, tolerance: float) -> Forms:
        if self._if_quicker(tolerance, Z.shape[1], Z.shape[1]):
            return _summed(self.forms(Z, Z, tolerance))
        return super().of_square(Z, tolerance)

    def _pays(self, quick: Matrix, built: bool, k: int, flops: int) -> bool:
        """Whether compressed products with k columns beat a sweep of so many flops an entry."""
        product = quick.cost(k) + (0.0 if built else building_cost(quick))
        return self.count * product + costs.UNNOTICED < quick.n**2 * (self._K.entries.cost + flops)

    def _if_quicker(self, tolerance: float, k: int, flops: int) -> list[Matrix] | None:
        """Each derivative as a compressed matrix, if that pays."""
        K, quick = self._K, self._K.compressed(tolerance)
        if quick is None or not self._pays(quick, tolerance in self._compressed, k, flops):
            return None
        if tolerance not in self._compressed:
            others = (K.like(MaternSlope.of(self._covariance, axis)) for axis in self._axes)
            self._compressed = {tolerance: [quick, *(A.compressed(tolerance) or A for A in others)]}
        return self._compressed[tolerance]

    def _swept(self, u: Array, v: Array) -> Array:
        """A tile below the diagonal gives its mirror image's share too, with u and v exchanged."""
        n, k = u.shape
        left, right = aligned_empty((2, n, 2 * k + -2 * k % dispatch.lanes(8)), np.dtype(float))
        left[:, 2 * k :] = right[:, 2 * k :] = 0
        left[:, :k] = right[:, k : 2 * k] = u
        right[:, :k] = left[:, k : 2 * k] = v
        size = kernel.ALIGNMENT
        panels = [slice(start, min(start + size, n)) for start in range(0, n, size)]
        sums = pool.total(lambda rows: self._sweep().forms(rows, left, right), panels, blas=False)
        return np.asarray(sums[:, :k] + sums[:, k : 2 * k])


def _times(A: Matrix, x: Array) -> Array:
    """A·x, which is not counted."""
    out = np.empty(x.shape)
    A.product(np.ascontiguousarray(x), out)
    return out


class OfCallback(Derivatives):
    """From a function that gives ∂S on some rows and the same columns, in shape (m, m, count)."""

    concurrent = False

    def __init__(
        self, on_rows: Callable[[Array], Array], count: int, n: int, eps: float = _EPS
    ) -> None:
        self._on_rows = on_rows
        self._panels = pool.split(n, 0, _CALLBACK_TILE)
        self.count = count
        self.eps = eps

    def _tile(self, rows: slice, columns: slice) -> Array:
        own, others = (np.arange(each.start, each.stop) for each in (rows, columns))
        both = np.union1d(own, others)
        i, j = np.searchsorted(both, [own[0], others[0]])
        return self._on_rows(both)[i : i + len(own), j : j + len(others)]

    def of_block(self, rows: slice, columns: slice, weights: Array) -> Array:
        return np.asarray(np.einsum("ij,ijk->k", weights, self._tile(rows, columns)))

    def of_sets(self, starts: Array, members: Array, weights: Array) -> Array:
        sums, place = np.zeros(self.count), 0
        for start, stop in itertools.pairwise(starts):
            entries = self._on_rows(members[start:stop]).reshape(-1, self.count)
            sums += weights[place : place + len(entries)] @ entries
            place += len(entries)
        return sums

    def forms(self, u: Array, v: Array, tolerance: float) -> Forms:
        values = np.zeros((self.count, u.shape[1]))
        for rows, columns in itertools.combinations_with_replacement(self._panels, 2):
            tiles = np.ascontiguousarray(np.moveaxis(self._tile(rows, columns), 2, 0))
            values += (u[rows] * (tiles @ v[columns])).sum(axis=1)
            if rows != columns:
                values += (v[rows] * (tiles @ u[columns])).sum(axis=1)
        return Forms(values, np.zeros_like(values))

    def of_diagonal(self, weights: Array) -> Array:
        return self.total(
            lambda rows: self._tile(rows, rows).diagonal() @ weights[rows], self._panels
        )


class OfArray(Derivatives):
    """All their entries, in shape (n, n, count). It serves a dense factor only."""

    def __init__(self, entries: Array) -> None:
        self._entries = entries
        self.count = entries.shape[2]

    def of_block(self, rows: slice, columns: slice, weights: Array) -> Array:
        return np.asarray(np.tensordot(weights, self._entries[rows, columns]))


def of_kernel(K: KernelMatrix, by_axis: bool) -> Derivatives:
    """In the parameters of `OfMatern`. Any other covariance gets central differences."""
    covariance, d = K.covariance, K.points.shape[1]
    if isinstance(covariance, Matern):
        return OfMatern(K, covariance, by_axis)
    steps = _STEP * (np.eye(d) if by_axis else np.ones((1, d)))

    def entries(points: Array) -> Array:
        tile = covariance.tile(points, points)
        np.fill_diagonal(tile, tile.diagonal() + covariance.noise(points))
        return tile

    def on_rows(rows: Array) -> Array:
        points = K.points[rows]
        rises = (entries(points * np.exp(-step)) - entries(points * np.exp(step)) for step in steps)
        return np.dstack([entries(points), *(rise / (2 * _STEP) for rise in rises)])

    return OfCallback(on_rows, 1 + len(steps), K.n, _DIFFERENCE_ERROR)


class Chained(Derivatives):
    """Those of a sum of parts, in parameters of which the parts' own are linear functions."""

    def __init__(self, parts: Sequence[Derivatives], jacobian: Array) -> None:
        """The Jacobian has a row for each new parameter, and a column for each of the parts'."""
        ends = np.cumsum([part.count for part in parts], dtype=int)
        pairs = zip(parts, np.split(jacobian, ends, axis=1), strict=False)
        self._parts = [(part, block) for part, block in pairs if block.any()]
        self.count = len(jacobian)
        self.eps = max((part.eps for part in parts), default=_EPS)
        self.concurrent = all(part.concurrent for part in parts)

    def _sums(self, of: Callable[[Derivatives], Array]) -> Array:
        return sum((block @ of(part) for part, block in self._parts), np.zeros(self.count))

    def _forms(self, of: Callable[[Derivatives], Forms], k: int) -> Forms:
        values, errors = np.zeros((2, self.count, k))
        for part, block in self._parts:
            forms = of(part)
            values += block @ forms.values
            errors += np.abs(block) @ forms.errors
        return Forms(values, errors)

    def of_block(self, rows: slice, columns: slice, weights: Array) -> Array:
        return self._sums(lambda part: part.of_block(rows, columns, weights))

    def of_sets(self, starts: Array, members: Array, weights: Array) -> Array:
        return self._sums(lambda part: part.of_sets(starts, members, weights))

    def of_diagonal(self, weights: Array) -> Array:
        return self._sums(lambda part: part.of_diagonal(weights))

    def forms(self, u: Array, v: Array, tolerance: float) -> Forms:
        return self._forms(lambda part: part.forms(u, v, tolerance), u.shape[1])

    def of_square(self, Z: Array, tolerance: float) -> Forms:
        return self._forms(lambda part: part.of_square(Z, tolerance), 1)
