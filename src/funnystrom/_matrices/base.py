"""The one operator type that the algorithms see."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from funnystrom._matrices.survey import Survey
from funnystrom._support import calls
from funnystrom._support.randomness import Basis, SparseSigns
from funnystrom_core.arrays import Array, DType, epsilon, new_block

if TYPE_CHECKING:
    from funnystrom._matrices.sparse import Sparse


class Entries(NamedTuple):
    """The means to read single entries of a matrix."""

    block: Callable[[slice | Array, Array], Array]
    """Gives A[rows][:, columns], as a new array."""
    cost: float
    """The cost of one entry."""
    computed: bool = False
    """Whether they are computed on demand, so that a product has to compute them all."""
    concurrent: bool = True
    """Whether several threads may read at once."""
    sign_cost: Callable[[int], float] | None = None
    """The cost of a sketch with k columns of sparse signs, if that gains from their zeros."""
    whole: float | None = None
    """The cost of reading them all in order, if that is less than each by itself."""


class Sites(NamedTuple):
    """A point for each row of a matrix, such that near points have rows that are alike."""

    X: Array
    scales: Array
    """The factor on each column of X that makes distances meaningful."""
    add_submatrices: Callable[[float, Array, Array, Array], None]
    """Takes a weight, and the `starts`, `members` and `out` of `kernel.add_submatrices`."""


class Perturbation(NamedTuple):
    """Bounds on a symmetric E, where products are with A + E in place of A."""

    norm: float = 0.0
    frobenius: float = 0.0

    def scaled(self, factor: float) -> "Perturbation":
        return Perturbation(factor * self.norm, factor * self.frobenius)


class Advice(NamedTuple):
    """What to tell a user whose matrix gave products that are not finite, or not symmetric."""

    not_finite: str = "a product with it overflowed or held NaN; check its entries, or scale it"
    not_symmetric: str = "use (A + A.T) / 2 if that is only rounding, or fn.Gram(A) for A.T @ A"


class Matrix:
    """A symmetric matrix. Nothing changes it once it is made, so it can serve many calls.

    A new kind overrides `product` and `cost`, and whichever of the optional parts it can offer.
    """

    trusted = False
    """Whether it is finite, symmetric and semi-definite by construction."""
    opaque = False
    """Whether its products come from a user's code, so that every one counts."""

    def __init__(self, n: int, dtype: DType) -> None:
        self.n = n
        self.dtype = dtype

    @property
    def eps(self) -> float:
        """The relative rounding error of the arithmetic in its products."""
        return epsilon(self.dtype)

    @property
    def data_eps(self) -> float:
        """The relative rounding error of its data, which widening does not take away."""
        return self.eps

    def product(self, x: Array, out: Array) -> None:
        """Write A·x to `out`, without counting it. Both are contiguous blocks of A's type."""
        raise NotImplementedError

    def cost(self, k: int) -> float:
        """The cost of a product with k columns."""
        raise NotImplementedError

    def multiply(self, x: Array, out: Array | None = None) -> Array:
        """Return A·x, and count its columns as products of the call in progress."""
        if out is None:
            out = new_block((self.n, x.shape[1]), self.dtype)
        with calls.counted(x.shape[1]):
            if out.size:
                self.product(x, out)
        return out

    def sketch(self, omega: Basis | SparseSigns) -> Array:
        """Return A·Ω, as `multiply` would. Some kinds gain from knowing what Ω is."""
        return self.multiply(omega.toarray())

    # What may be known without products.

    @property
    def diagonal(self) -> Array | None:
        """The diagonal, in double precision."""
        return None

    @cached_property
    def trace(self) -> float | None:
        """The trace, which may be known where the diagonal is not."""
        with np.errstate(over="ignore", invalid="ignore"):
            return None if self.diagonal is None else float(self.diagonal.sum())

    @property
    def entries(self) -> Entries | None:
        """The means to read its entries."""
        return None

    @property
    def sparse(self) -> "Sparse | None":
        """Its sparse form, which has fused products and can be factored."""
        return None

    @cached_property
    def survey(self) -> Survey:
        """What a look at every stored entry tells. That look refuses a faulty matrix."""
        return Survey()

    def widened(self) -> "Matrix | None":
        """The same matrix with products in float64, if they are now in float32 and need not be."""
        return None

    @property
    def sites(self) -> Sites | None:
        """Its points, if it is a kernel matrix. It then has `entries` too."""
        return None

    def compressed(self, tolerance: float) -> "Matrix | None":
        """The same with quicker products, in which an entry is off by about this much at most.

        A tolerance of 0 asks for exact products. None stands for this matrix itself.
        """
        return None

    @property
    def perturbation(self) -> Perturbation:
        """What compression has done to its products. Its entries are exact."""
        return Perturbation()

    def advice(self) -> Advice:
        """What may be the cause of a fault in its products."""
        return Advice()
