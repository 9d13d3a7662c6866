"""The base of our public LinearOperators, and the sums and multiples of them."""

from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from funnystrom._matrices import faults, forming
from funnystrom._matrices.base import Matrix
from funnystrom._matrices.convert import MatrixLike, as_matrix, is_positive_number
from funnystrom._matrices.sums import Term, combine
from funnystrom._support import calls, checks
from funnystrom_core.arrays import Array, DType
from funnystrom_core.threads import serial_blas

if TYPE_CHECKING:
    _LinearOperator = LinearOperator[Any]
else:
    _LinearOperator = LinearOperator


class Symmetric(_LinearOperator):
    """A real symmetric LinearOperator whose products run on a `Matrix`."""

    def __init__(self, n: int, dtype: DType) -> None:
        super().__init__(dtype, (n, n))  # type: ignore[call-arg, unused-ignore]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle from any SciPy. From 1.18 on it has a field `_xp`, which it sets itself."""
        Symmetric.__init__(self, state["shape"][0], state["dtype"])
        vars(self).update({name: value for name, value in state.items() if name != "_xp"})

    def _as_matrix(self) -> Matrix:
        raise NotImplementedError

    @serial_blas()
    def _matmat(self, X: Any) -> Array:
        X = np.asarray(X.toarray() if hasattr(X, "toarray") else X)
        if X.ndim > 2:  # a stack of blocks, which SciPy passes on from version 1.18
            blocks = np.moveaxis(X, -2, 0)
            product = self._matmat(blocks.reshape(len(blocks), -1))
            return np.moveaxis(product.reshape(blocks.shape), 0, -2)
        if X.ndim != 2:
            raise ValueError(f"the block must have two dimensions, not the shape {X.shape}")
        if X.dtype.kind == "c":
            return self._matmat(X.real) + 1j * self._matmat(X.imag)
        with calls.begin():  # it may be taken inside a callback, whose call must not count it
            return self._as_matrix().multiply(np.require(X, self.dtype, ["C", "A"]))

    def _matvec(self, x: Any) -> Array:
        """From SciPy 1.18 on, x may be a stack of vectors."""
        product = self._matmat(np.reshape(x, (-1, self.shape[0])).T)
        return product.T.reshape(np.shape(x))

    def _adjoint(self) -> Self:
        return self

    _transpose = _adjoint

    def __mul__(self, other: Any) -> Any:
        return Combination([(other, self)]) if is_positive_number(other) else super().__mul__(other)

    def __rmul__(self, other: Any) -> Any:
        return self * other if is_positive_number(other) else super().__rmul__(other)

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other) if is_positive_number(other) else super().__truediv__(other)

    def __add__(self, other: Any) -> Any:
        """SciPy makes the sum if the other term is not known to be symmetric."""
        if not (isinstance(other, Symmetric | np.ndarray) or scipy.sparse.issparse(other)):
            return super().__add__(other)
        if (shape := getattr(other, "shape", ())) != self.shape:
            raise ValueError(f"cannot add matrices of the shapes {self.shape} and {shape}")
        if not isinstance(other, Symmetric) and _is_asymmetric(as_matrix(other)):
            return super().__add__(aslinearoperator(cast("Any", other)))
        return Combination([(1.0, self), (1.0, other)])

    def __radd__(self, other: Any) -> Any:
        return self if type(other) is int and not other else self.__add__(other)  # as `sum` starts


class Combination(Symmetric):
    """c * A or A + B. It has `diagonal`, `trace` and `toarray` where its terms allow."""

    def __init__(self, terms: list[tuple[float, MatrixLike]]) -> None:
        self._terms = [(float(weight), term) for weight, term in terms]
        matrix = self._as_matrix()
        super().__init__(matrix.n, matrix.dtype)

    @property
    def args(self) -> tuple[Any, Any]:
        """The two operands, as SciPy's own sums and multiples have them."""
        (weight, first), *others = self._terms
        return first, others[0][1] if others else weight

    def _as_matrix(self) -> Matrix:
        return combine([Term(weight, as_matrix(term)) for weight, term in self._terms])

    def diagonal(self) -> Array:
        """The diagonal, as a new array."""
        return diagonal_of(self._as_matrix())

    def trace(self) -> float:
        """The trace."""
        if (trace := self._as_matrix().trace) is None:
            raise ValueError("a term gives only products, so the trace is unknown; use fn.trace")
        return trace

    def toarray(self) -> Array:
        """This matrix as a new n × n array."""
        return array_of(self._as_matrix())


def _is_asymmetric(A: Matrix) -> bool:
    return faults.asymmetry(A) > faults.leeway(A)


def diagonal_of(A: Matrix) -> Array:
    """The diagonal of A, for a user."""
    if A.diagonal is None:
        raise ValueError("a term gives only products, so the diagonal is unknown; use fn.diagonal")
    return A.diagonal.astype(A.dtype)


@serial_blas()
def array_of(A: Matrix) -> Array:
    """The entries of A, for a user."""
    size = A.n**2 * (8 if A.dtype == np.float64 else 12)  # they are formed in double precision
    checks.fits_in_memory(f"toarray() for n = {A.n}", size, "use @, which forms nothing")
    return forming.toarray(A).astype(A.dtype, copy=False)
