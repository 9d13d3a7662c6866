"""The result of a low-rank approximation."""

from typing import Any

import numpy as np

from funnystrom._matrices import Matrix, faults
from funnystrom._matrices.factored import Factored
from funnystrom._matrices.operator import Symmetric
from funnystrom._sketches.enclosure import Enclosure
from funnystrom._support import archive, calls, checks
from funnystrom._support.functions import (
    Function,
    FunctionLike,
    as_function,
    identity,
    increasing_values,
    require_zero_at_zero,
)
from funnystrom_core import tall
from funnystrom_core.arrays import Array, as_block
from funnystrom_core.eigenpairs import Eigenpairs
from funnystrom_core.factor import NOISE
from funnystrom_core.threads import serial_blas

_KEPT_SHARE = 0.2  # of a block; fewer eigenvectors are copied, so that it can be freed


class LowRank(Symmetric):
    """U·diag(λ)·Uᵀ, as a LinearOperator. `nystrom`, `funnystrom` and `load` make it.

    Attributes
    ----------
    eigenvalues : ndarray of shape (rank,)
        λ, in descending order.
    eigenvectors : ndarray of shape (n, rank)
        U, with orthonormal columns. The results of `apply` share it.
    matvecs : int
        The products with A that it counts as. A column that was read counts as one.
    method : str
        The method that made it.

    Examples
    --------
    >>> A = fn.nystrom(np.diag([9.0, 4.0, 0.0]), 3, rng=0)
    >>> A.rank, A.apply(fn.sqrt).eigenvalues.round(10)
    (2, array([3., 2.]))
    """

    def __init__(
        self,
        eigenvalues: Array,
        eigenvectors: Array,
        *,
        _enclosure: Enclosure,
        _matvecs: int,
        _method: str,
    ) -> None:
        super().__init__(len(eigenvectors), eigenvectors.dtype)
        self.eigenvalues, self.eigenvectors = eigenvalues.astype(self.dtype), eigenvectors
        self.matvecs, self.method, self._enclosure = _matvecs, _method, _enclosure

    def _with(self, eigenvalues: Array, eigenvectors: Array, enclosure: Enclosure) -> "LowRank":
        return LowRank(
            eigenvalues, eigenvectors, _enclosure=enclosure, _matvecs=self.matvecs,
            _method=self.method,
        )  # fmt: skip

    def _as_matrix(self) -> Matrix:
        return Factored(self.eigenvalues, as_block(self.eigenvectors, self.dtype))

    @property
    def rank(self) -> int:
        """The number of eigenvalues kept."""
        return len(self.eigenvalues)

    def apply(self, f: FunctionLike) -> "LowRank":
        """f of this matrix, without new products. f must be increasing, with f(0) = 0."""
        function = as_function(f)
        require_zero_at_zero(function)
        values = increasing_values(function, self.eigenvalues.astype(np.float64), self.dtype)
        return self._with(values, self.eigenvectors, self._enclosure.apply(function))

    def truncate(self, r: int) -> "LowRank":
        """The r largest eigenpairs. The trace bounds, which are about A, stay as tight."""
        r = checks.integer("r", r, 0)
        return self._with(self.eigenvalues[:r], self.eigenvectors[:, :r].copy(), self._enclosure)

    def trace(self) -> float:
        """The trace of this approximation, which lies below that of f(A)."""
        return float(self.eigenvalues.sum(dtype=np.float64))

    def trace_bounds(self) -> tuple[float, float]:
        """A pair that surely encloses tr f(A), rounding included.

        The upper end needs tr A and an operator monotone built-in f, and is otherwise ``inf``.
        """
        return self._enclosure.bounds()

    @serial_blas()
    def diagonal(self) -> Array:
        """The diagonal of this approximation."""
        return tall.row_squares(self.eigenvectors, self.eigenvalues)

    def toarray(self) -> Array:
        """This approximation as an n × n array."""
        size = self.shape[0] ** 2 * self.dtype.itemsize
        checks.fits_in_memory("toarray()", size, "use its eigenvalues and eigenvectors, or @")
        root = self.eigenvectors * np.sqrt(self.eigenvalues)
        return np.asarray(root @ root.T)

    def save(self, path: archive.PathLike) -> None:
        """Write an .npz file, under exactly this name, for `load`. The write is atomic."""
        fields = {
            "eigenvalues": self.eigenvalues,
            "eigenvectors": self.eigenvectors,
            "floor": self._enclosure.floor,
            "ceiling": self._enclosure.ceiling,
            "matvecs": np.int64(self.matvecs),
            "method": np.str_(self.method),
        }
        archive.write(path, "LowRank", fields)

    @classmethod
    def _restore(cls, file: archive.Archive) -> "LowRank":
        vectors = file.array("eigenvectors", (None, None))
        n, rank = vectors.shape
        floor = file.array("floor", (None,))
        file.require(rank < len(floor) <= n + 1, "its spectra do not match its eigenvectors")
        return cls(
            file.array("eigenvalues", (rank,)),
            vectors,
            _enclosure=Enclosure(n, floor, file.array("ceiling", floor.shape, infinite=True)),
            _matvecs=file.integer("matvecs"),
            _method=file.text("method"),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        state = self._enclosure.floor, self._enclosure.ceiling, self.matvecs, self.method
        return _unpickle, (self.eigenvalues, self.eigenvectors, *state)

    def __repr__(self) -> str:
        return (
            f"<LowRank {self.shape[0]}x{self.shape[0]} of rank {self.rank}, {self.dtype}, "
            f"from {self.matvecs} products by method {self.method!r}>"
        )


def assemble(
    A: Matrix, low_rank: Eigenpairs, method: str, complete: bool, f: Function = identity
) -> LowRank:
    """Line 12 of Algorithm 1: f(Â), with its eigenvectors formed over the block of the sketch."""
    faults.judge_diagonal(A)
    faults.judge_trace(A, float((low_rank.values - low_rank.slack).sum()))
    trace = A.trace
    if trace is None and complete:
        dropped = (A.n - len(low_rank.values)) * 4 * NOISE * A.eps * low_rank.values.max(initial=0)
        trace = float((low_rank.values + low_rank.slack).sum() + dropped)
    vectors = low_rank.take_vectors()
    owner = vectors if vectors.base is None else vectors.base
    if vectors.nbytes < _KEPT_SHARE * owner.nbytes:
        vectors = vectors.copy()
    return LowRank(
        increasing_values(f, low_rank.values, A.dtype),
        vectors,
        _enclosure=Enclosure.of(A.n, low_rank, trace, A.eps).apply(f),
        _matvecs=calls.current().products,
        _method=method,
    )


def _unpickle(
    values: Array, vectors: Array, floor: Array, ceiling: Array, matvecs: int, method: str
) -> LowRank:
    enclosure = Enclosure(len(vectors), floor, ceiling)
    return LowRank(values, vectors, _enclosure=enclosure, _matvecs=matvecs, _method=method)
