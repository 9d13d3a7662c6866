"""The public matrices: `Operator`, `Gram` and `Kernel`."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator

from funnystrom._matrices import Matrix, MatrixLike, as_matrix
from funnystrom._matrices.blackbox import BlackBox, Product
from funnystrom._matrices.gram import GramMatrix
from funnystrom._matrices.kernel import KINDS, CallableKernel, KernelFunction, KernelMatrix, Points
from funnystrom._support import checks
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
        return self._as_matrix().multiply(np.require(X, self.dtype, ["C", "A"]))

    def _matvec(self, x: Any) -> Array:
        """From SciPy 1.18 on, x may be a stack of vectors."""
        product = self._matmat(np.reshape(x, (-1, self.shape[0])).T)
        return product.T.reshape(np.shape(x))

    def _adjoint(self) -> Self:
        return self

    _transpose = _adjoint


class Operator(Symmetric):
    """A symmetric positive semi-definite matrix known only by its products.

    Parameters
    ----------
    matvec : callable
        Takes x of shape (n,) and returns A·x. It may change x, and may return one buffer every
        time, unless several workers share it. It may be left out if `matmat` is given.
    n : int
        The size of A, which must be given.
    matmat : callable, optional
        Takes a block of shape (n, k). If given, it is used in place of `matvec`.
    trace : float, optional
        tr A, if you know it. It gives `LowRank.trace_bounds` an upper end, and speeds up estimates.
    workers : int
        How many columns of a block go to `matvec` at once, each in a thread. This pays if
        `matvec` releases the GIL. BLAS runs on one thread meanwhile.
    dtype : float64 or float32
        The type of the vectors that the callbacks get, and of the results.

    Examples
    --------
    >>> d = 0.5 ** np.arange(1000)
    >>> A = fn.Operator(lambda x: d * x, 1000, trace=d.sum())
    >>> low, high = fn.funnystrom(A, fn.log1p, 30, rng=0).trace_bounds()
    >>> print(f"{low:.4f} {high:.4f}")
    1.5620 1.5620
    """

    def __init__(
        self,
        matvec: Product | None = None,
        n: int | None = None,
        *,
        matmat: Product | None = None,
        trace: float | None = None,
        workers: int = 1,
        dtype: DTypeLike = np.float64,
    ) -> None:
        if matvec is None and matmat is None:
            raise TypeError("matvec must be a function of a vector, unless matmat is given")
        if matvec is not None and not callable(matvec):
            raise TypeError(f"matvec must be a function of a vector, not {matvec!r}")
        if matmat is not None and not callable(matmat):
            raise TypeError(f"matmat must be a function of a block, or None, not {matmat!r}")
        super().__init__(checks.integer("n", n, 1), checks.working_dtype("dtype", dtype))
        self._callbacks = matvec, matmat
        self._trace = None if trace is None else checks.non_negative("trace", trace)
        self._workers = checks.integer("workers", workers, 1)

    def _as_matrix(self) -> Matrix:
        return BlackBox(
            self.shape, self.dtype, *self._callbacks, trace=self._trace, workers=self._workers
        )


class Gram(Symmetric):
    """XᵀX, never formed.

    Parameters
    ----------
    X : array, sparse array or LinearOperator, of shape (m, n)
        It is not copied. A LinearOperator needs an ``rmatvec``.

    Examples
    --------
    >>> fn.Gram([[1.0, 2.0], [0.0, 1.0], [1.0, 0.0]]) @ np.array([1.0, 0.0])
    array([2., 2.])
    """

    def __init__(self, X: MatrixLike) -> None:
        self._X = X
        matrix = self._as_matrix()
        super().__init__(matrix.n, matrix.dtype)

    def _as_matrix(self) -> Matrix:
        return GramMatrix(as_matrix(self._X, "X", symmetric=False))


class Kernel(Symmetric):
    """The kernel matrix of a set of points, never formed whole.

    Parameters
    ----------
    X : array of shape (n, d) or (n,)
        The points. float32 points give a float32 matrix.
    kind : {"rbf", "matern12", "matern32", "matern52"} or callable
        With r the distance in lengthscales, "rbf" is exp(−r²/2), and the Matérn kernels are
        scaled as in scikit-learn. A callable takes two sets of points, already divided by the
        lengthscale, and returns the block between them.
    lengthscale : float, or array of shape (d,) or (1, d)
        One for all columns, or one for each.
    variance : float
        A factor on every entry.

    Examples
    --------
    >>> K = fn.Kernel([[0.0], [2.0]], "matern12", lengthscale=2.0)
    >>> (K @ np.eye(2)).round(4)
    array([[1.    , 0.3679],
           [0.3679, 1.    ]])
    """

    def __init__(
        self,
        X: ArrayLike,
        kind: str | KernelFunction = "rbf",
        *,
        lengthscale: ArrayLike = 1.0,
        variance: float = 1.0,
    ) -> None:
        points = checks.finite_array("X", X)
        if points.ndim not in (1, 2) or not points.size:
            raise ValueError(f"X must hold points in shape (n, d) or (n,), not {points.shape}")
        points = points.reshape(len(points), -1)
        n, d = points.shape
        lengthscale = checks.unwrapped(lengthscale)
        scales = checks.finite_array("lengthscale", lengthscale).astype(np.float64)
        if scales.shape in ((1, 1), (1, d)):  # as GPyTorch keeps them
            scales = scales[0]
        if scales.shape not in ((), (1,), (d,)) or scales.min() <= 0:
            raise ValueError(
                f"lengthscale must be one positive number, or {d} for the columns of X, "
                f"not {lengthscale!r}"
            )
        super().__init__(n, checks.working_dtype("X", points.dtype))
        self._variance = checks.positive("variance", variance)
        self._source: Points | tuple[Array, KernelFunction]
        if callable(kind):
            self._source = np.ascontiguousarray(points / scales, self.dtype), kind
        else:
            self._source = Points(points, checks.choice("kind", kind, KINDS), scales, self.dtype)

    def _as_matrix(self) -> Matrix:
        if isinstance(self._source, Points):
            return KernelMatrix(self._source, self._variance, self.dtype)
        return CallableKernel(*self._source, self._variance)
