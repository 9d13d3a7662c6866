"""A kernel matrix whose products take linear time, and are a little off."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from funnystrom._matrices.base import Entries, Matrix, Perturbation, Sites
from funnystrom._multipole import Multipole, forecast
from funnystrom._support import costs
from funnystrom._support.randomness import white_noise
from funnystrom_core import pool, tall
from funnystrom_core.arrays import Array

if TYPE_CHECKING:
    from funnystrom._matrices.kernel import KernelMatrix

_SAMPLED_ROWS = 256
_WITNESSES = 8  # of those rows, for a column; then some lie where its entries are interpolated
_UNSAMPLED = 3  # by which the error in all rows may exceed that in the sample
_PANEL = 512  # columns of those rows, which are still in cache for their product

_TRIAL_COLUMNS = 8  # fewer would take as long
_TRIALS = 4
_HOPE = 20  # the largest error in an entry, over the typical one that a product shows
_MARGIN = 2  # on the error of a trial, for another block and the other rows
_COARSEST = 1e-2  # as an rtol; a coarser one would save nothing more
_ROUNDINGS = 16  # in a product, below which no error can be measured


class Compressed(Matrix):
    """Its tree is built for the first product. All else is that of the exact matrix."""

    trusted = True

    def __init__(self, exact: "KernelMatrix", tolerance: float) -> None:
        super().__init__(exact.n, exact.dtype)
        self.exact = exact
        self.tolerance = tolerance

    @cached_property
    def _multipole(self) -> Multipole:
        return Multipole(self.exact.covariance, self.exact.points, self.tolerance)

    @property
    def eps(self) -> float:
        return self.exact.eps

    @property
    def data_eps(self) -> float:
        return self.exact.data_eps

    def product(self, x: Array, out: Array) -> None:
        self._multipole.product(x, out)

    def cost(self, k: int) -> float:
        linear = forecast(self.exact.covariance, self.exact.points.shape, self.tolerance, k)
        return min(linear, self.exact.cost(k))

    @property
    def perturbation(self) -> Perturbation:
        return Perturbation(*self._multipole.errors)

    @property
    def diagonal(self) -> Array:
        return self.exact.diagonal

    @property
    def entries(self) -> Entries:
        return self.exact.entries

    @property
    def sites(self) -> Sites:
        return self.exact.sites

    def compressed(self, tolerance: float) -> Matrix:
        return self.exact.compressed(tolerance) or self.exact

    def widened(self) -> "Compressed | None":
        wide = self.exact.widened()
        return Compressed(wide, self.tolerance) if wide else None


def building_cost(A: Matrix) -> float:
    """That of the trees of a compressed matrix."""
    return costs.MULTIPOLE_BUILD * A.cost(1)


def sampled_rows(A: Matrix, x: Array) -> tuple[Array, Array, Array]:
    """Some rows, drawn evenly, the exact A·x in them, and which columns they have in reach."""
    entries = A.entries
    assert entries is not None
    rows = np.sort(np.random.default_rng(0).choice(A.n, min(_SAMPLED_ROWS, A.n), replace=False))
    seen, faint = np.empty(A.n, bool), A.perturbation.frobenius / A.n

    def part(columns: slice) -> Array:
        block = np.asarray(entries.block(columns, rows), np.float64)
        seen[columns] = np.count_nonzero(block > faint, axis=1) >= _WITNESSES
        return tall.inner(block, np.asarray(x[columns], np.float64))

    panels = pool.split(A.n, 0, _PANEL)
    exact = pool.total(part, panels) if entries.concurrent else np.sum([*map(part, panels)], axis=0)
    return rows, exact, seen


def compression_errors(A: Matrix, x: Array, product: Array, harmless: Array) -> Array:
    """The length of each column's error in a product with A.

    It is a bound if that is `harmless`. The bound is for the worst x, so otherwise the error is
    measured in some rows, and the bound is kept for the part of x that is out of their reach.
    """
    if not A.perturbation.norm:
        return np.zeros(x.shape[1])
    bounds = A.perturbation.norm * tall.column_lengths(x)
    if (bounds <= harmless).all() or A.entries is None:
        return bounds
    rows, exact, seen = sampled_rows(A, x)
    measured = math.sqrt(A.n / len(rows)) * tall.column_lengths(product[rows] - exact)
    unseen = A.perturbation.norm * np.linalg.norm(x[~seen], axis=0)
    return np.asarray(np.minimum(bounds, _UNSAMPLED * measured + unseen))


def compress(A: Matrix, rtol: float) -> tuple[float, Matrix]:
    """A tolerance on the entries at which a random product has this error, and A compressed so."""
    x = white_noise(A.n, _TRIAL_COLUMNS, A.dtype)
    rows, exact, _ = sampled_rows(A, x)
    size = tall.root_mean_square(exact)
    allowed = max(rtol, _ROUNDINGS * A.eps) * size
    tolerance = _HOPE * min(rtol, _COARSEST) * size / math.sqrt(A.n)
    for _ in range(_TRIALS):
        other, product = A.compressed(tolerance) or A, np.empty_like(x)
        if other.perturbation.frobenius <= allowed * math.sqrt(A.n):
            return tolerance, other
        other.product(x, product)
        error = _MARGIN * tall.root_mean_square(product[rows] - exact)
        if error <= allowed:
            return tolerance, other
        tolerance *= allowed / error / 2
    return 0.0, A
