"""The matrices that may be rectangular, as the X of a `Gram` and a stream's updates are."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from funnystrom._matrices import scanning
from funnystrom._matrices.base import Matrix
from funnystrom._matrices.survey import Survey
from funnystrom._support.randomness import Gaussian
from funnystrom_core.arrays import Array, DType, epsilon

_INNER_ENTRIES = 1 << 24  # of A·x in a product with AᵀA, which may be far taller than x


class Table(Matrix):
    """An m × n matrix. Where it is square and stands for A, it is taken to be symmetric."""

    def __init__(self, shape: tuple[int, int], dtype: DType) -> None:
        super().__init__(shape[0], dtype)
        self.shape = shape

    def transpose(self) -> "Table":
        """Aᵀ."""
        raise NotImplementedError

    def multiply_transposed(self, x: Array, out: Array) -> None:
        """Write Aᵀ·x to `out`, without counting it."""
        out[:] = self.transpose().times(x)

    def times(self, x: Array) -> Array:
        """Return A·x, without counting it."""
        out = np.empty((self.n, x.shape[1]), self.dtype)
        self.product(np.ascontiguousarray(x), out)
        return out

    def gram_multiply(self, x: Array, out: Array) -> None:
        """Write AᵀA·x to `out`, a few columns at a time if A·x would dwarf x."""
        step = max(x.size // self.n, _INNER_ENTRIES // self.n, 1)
        for start in range(0, x.shape[1], step):
            part = slice(start, start + step)
            self.multiply_transposed(self.times(x[:, part]), out[:, part])

    def column_squares(self) -> Array | None:
        """diag(AᵀA), if it can be had without products."""
        return None

    def is_zero(self) -> bool:
        """Whether every entry is, which squares that may underflow cannot tell."""
        return not self.times(Gaussian(0, self.shape[1], 1, self.dtype).toarray()).any()

    def widened(self) -> "Table | None":
        return None


class Stored(Table):
    """A table whose entries are held somewhere, so that every one of them can be checked."""

    _narrow_data = False

    @property
    def data_eps(self) -> float:
        return epsilon(np.dtype(np.float32)) if self._narrow_data else self.eps

    def widened(self) -> "Stored | None":
        if self.dtype == np.float64:
            return None
        wide = self._in_float64()
        wide._narrow_data = True
        return wide

    def _in_float64(self) -> "Stored":
        raise NotImplementedError

    def scan(self) -> scanning.Scan:
        """Make the pass over all entries, unless an earlier one has done that on its way."""
        raise NotImplementedError

    def lines(self, i: int) -> tuple[Array, Array]:
        """Row i and column i, in double precision."""
        raise NotImplementedError

    @cached_property
    def survey(self) -> Survey:
        return scanning.judge(self, self.scan(), self.lines)


def why_not_finite(rows: Iterable[Array]) -> str:
    """The cause of a product that is not finite, for a matrix with these stored entries."""
    for row in rows:
        if not np.isfinite(row).all():
            return f"it has an entry that is {'NaN' if np.isnan(row).any() else 'infinite'}"
    return "a product with it overflowed; scale it down"
