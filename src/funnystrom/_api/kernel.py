"""The public matrix `Kernel`."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from funnystrom._covariances import KernelFunction, as_covariances
from funnystrom._matrices import Matrix, dask_kernel
from funnystrom._matrices.compressed import compress
from funnystrom._matrices.convert import without_labels
from funnystrom._matrices.dask import is_dask_array
from funnystrom._matrices.dask_kernel import RemoteDerivatives, RemoteKernel
from funnystrom._matrices.derivatives import Chained, Derivatives, OfNoise, of_kernel
from funnystrom._matrices.derived import Shift, Shifted
from funnystrom._matrices.kernel import KernelMatrix, cross_product
from funnystrom._matrices.operator import Symmetric, array_of, diagonal_of
from funnystrom._matrices.sums import Term, combine
from funnystrom._multipole import MOST_DIMENSIONS
from funnystrom._support import checks
from funnystrom_core.arrays import Array
from funnystrom_core.threads import serial_blas

if TYPE_CHECKING:
    _LinearOperator = LinearOperator[Any]
else:
    _LinearOperator = LinearOperator


class Kernel(Symmetric):
    """The kernel matrix of a set of points.

    Products compute it a tile at a time, and store none. A call forms it whole only if it takes
    the exact route, which it does where that is fastest and fits in memory.

    Parameters
    ----------
    X : array of shape (n, d) or (n,)
        The points, which are copied. float32 points give a float32 matrix. Those of a Dask array
        are computed once, and every tile is then computed on the workers.
    kind : {"rbf", "matern12", "matern32", "matern52"}, scikit-learn kernel or callable
        With r the distance in lengthscales, "rbf" is exp(−r²/2), and the Matérn kernels are
        scaled as in scikit-learn. A scikit-learn kernel k gives ``k(X)``, with any `WhiteKernel`;
        sums of constant multiples of `RBF` and those `Matern` are as fast as the names. A callable
        takes two sets of points, already divided by the lengthscale, and returns the block between.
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

    _chunks = 0  # those of a Dask array of points, along its rows

    def __init__(
        self,
        X: ArrayLike,
        kind: str | KernelFunction = "rbf",
        *,
        lengthscale: ArrayLike = 1.0,
        variance: float = 1.0,
    ) -> None:
        if is_dask_array(X := without_labels(X)):
            self._chunks = (*X.numblocks, 1)[0]
        points = _points("X", X)
        n, d = points.shape
        super().__init__(n, checks.working_dtype("X", points.dtype))
        self._X = np.array(points, self.dtype, order="C")
        self._covariances, self._noise = as_covariances(
            kind, _lengthscales(lengthscale, d), checks.positive("variance", variance), d
        )
        self._knows_points = True
        self._as_matrix()  # which refuses points that are too far apart

    def __getstate__(self) -> dict[str, Any]:
        caches = "_terms", "_matrix", "_xp"
        return {name: value for name, value in vars(self).items() if name not in caches}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release kept only the points divided by the lengthscale, in `_source`."""
        if "_source" in state:
            state = dict(state)
            source, variance = state.pop("_source"), state.pop("_variance")
            points, kind = source if isinstance(source, tuple) else source.unscaled()
            covariances, noise = as_covariances(kind, np.ones(()), variance, points.shape[1])
            state |= {"_X": points, "_covariances": covariances, "_noise": noise}
            state["_knows_points"] = False
        super().__setstate__(state)

    @cached_property
    def _terms(self) -> list[KernelMatrix]:
        kind = partial(RemoteKernel, chunks=self._chunks) if self._chunks else KernelMatrix
        return [kind(covariance, self._X, self.dtype) for covariance in self._covariances]

    @cached_property
    def _matrix(self) -> Matrix:
        noise = self._noise + sum(term.noise() for term in self._terms)
        smooth = combine([Term(1.0, term) for term in self._terms])
        return Shifted(smooth, noise) if np.any(noise) else smooth

    def _as_matrix(self) -> Matrix:
        return self._matrix

    def _derivatives(self, shift: Shift) -> Derivatives:
        """Of this matrix plus a shift, in the logarithms of variance, lengthscales and shift."""
        n, d = self._X.shape
        if self._chunks:
            return RemoteDerivatives(
                partial(_derivatives_on, self._local(), shift), n, self._chunks
            )
        by_axis = any(covariance.lengthscale.size > 1 for covariance in self._covariances)
        parts = [of_kernel(term.widened() or term, by_axis) for term in self._terms]
        count = 2 + (d if by_axis else 1)
        columns = [np.eye(count, count - 1)] * len(parts) + [np.eye(count)[:, [0, -1]]]
        return Chained([*parts, OfNoise(self._noise, n), OfNoise(shift, n)], np.hstack(columns))

    def diagonal(self) -> Array:
        """The diagonal, as a new array."""
        return diagonal_of(self._matrix)

    def toarray(self) -> Array:
        """This matrix as a new n × n array."""
        return array_of(self._matrix)

    def cross(self, X_new: ArrayLike) -> "LinearOperator[Any]":
        """The (m, n) LinearOperator of k(X_new, X), which is never formed. It has no white noise.

        Parameters
        ----------
        X_new : array of shape (m, d), or (m,) for d = 1
            Points in the units of X.

        Examples
        --------
        >>> K = fn.Kernel([0.0, 2.0], "matern12", lengthscale=2.0)
        >>> (K.cross([2.0, 4.0, 6.0]) @ np.array([0.0, 1.0])).round(4)
        array([1.    , 0.3679, 0.1353])
        """
        if not self._knows_points:
            raise ValueError(
                "this Kernel comes from a pickle that did not keep its lengthscale and centre; "
                "build it again from its points"
            )
        points = _points("X_new", X_new)
        if points.shape[1] != self._X.shape[1]:
            raise ValueError(
                f"X_new must have the {self._X.shape[1]} columns of X, not {points.shape[1]}"
            )
        return self._between(points)

    def _on(self, points: Array) -> "Kernel":
        """The same kernel on other points."""
        other = object.__new__(Kernel)
        other.__setstate__(self.__getstate__() | {"shape": (len(points),) * 2, "_X": points})
        return other

    def _local(self) -> "Kernel":
        """The same, with its tiles computed in this process."""
        if not self._chunks:
            return self
        other = self._on(self._X)
        other._chunks = 0
        return other

    def _between(self, points: Array) -> "_Cross":
        blocks = [
            (term.covariance, term.covariance.place(points, term.centre, self.dtype), term.points)
            for term in self._terms
        ]
        return _Cross(blocks, self.dtype, self._chunks)

    def compress(self, rtol: float = 1e-8) -> Symmetric:
        """This matrix as an operator whose products take O(n), for points in 1 to 3 dimensions.

        Calls that take a tolerance compress by themselves. This is for your own products, and for
        sketches at a given rank. The result is symmetric, but only nearly semi-definite. Its
        products run in this process, also for Dask's points.

        Parameters
        ----------
        rtol : float
            The relative error of a product with a random block, which is measured on a sample of
            rows. Below about 1e-13, or 1e-7 in three dimensions, products are exact and no faster.

        Examples
        --------
        >>> K = fn.Kernel(np.random.default_rng(0).random((5000, 2)), "matern32", lengthscale=0.1)
        >>> v = np.ones(5000)
        >>> bool(np.allclose(K.compress(rtol=1e-8) @ v, K @ v, rtol=1e-7))
        True
        """
        rtol = checks.positive("rtol", rtol)
        if (d := self._X.shape[1]) > MOST_DIMENSIONS:
            raise ValueError(f"compress needs points in 1 to 3 dimensions, not {d}; use K itself")
        if any(covariance.compiled() is None for covariance in self._covariances):
            raise ValueError(
                "compress needs a built-in kind, or a sum of multiples of scikit-learn's RBF and "
                "Matern with nu = 0.5, 1.5 or 2.5; for any other kernel, use K itself"
            )
        with serial_blas():
            local = self._local()
            return _Compressed(local, *compress(local._matrix, rtol))


def _derivatives_on(K: Kernel, shift: Shift, rows: Any) -> Derivatives:
    return K._on(K._X[rows])._derivatives(np.broadcast_to(shift, len(K._X))[rows])


class _Compressed(Symmetric):
    """A `Kernel` with quick products. A pickle holds the kernel, and builds the tree again."""

    def __init__(self, kernel: Kernel, tolerance: float, matrix: Matrix) -> None:
        super().__init__(matrix.n, matrix.dtype)
        self._kernel = kernel
        self._tolerance = tolerance
        self._matrix: Matrix | None = matrix

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_xp"} | {
            "_matrix": None
        }

    def _as_matrix(self) -> Matrix:
        exact = self._kernel._as_matrix()
        self._matrix = self._matrix or exact.compressed(self._tolerance) or exact
        return self._matrix

    def diagonal(self) -> Array:
        """The diagonal of the kernel matrix, as a new array."""
        return self._kernel.diagonal()


class _Cross(_LinearOperator):
    """A sum of blocks, each given by a covariance and its two sets of placed points."""

    def __init__(self, blocks: list[tuple[Any, Array, Array]], dtype: Any, chunks: int) -> None:
        _, left, right = blocks[0]
        super().__init__(dtype, (len(left), len(right)))  # type: ignore[call-arg, unused-ignore]
        self._blocks = blocks
        self._chunks = chunks

    @serial_blas()
    def _matmat(self, X: Any) -> Array:
        X = np.asarray(X.toarray() if hasattr(X, "toarray") else X)
        if X.dtype.kind == "c":
            return self._matmat(X.real) + 1j * self._matmat(X.imag)
        if X.ndim > 2:  # a stack of blocks, which SciPy passes on from version 1.18
            return np.stack([self._matmat(block) for block in X])
        x = np.require(X, self.dtype, ["C", "A"])
        remote = partial(dask_kernel.cross_product, chunks=self._chunks)
        product = remote if self._chunks and x.size else cross_product
        return np.asarray(sum(product(*block, x) for block in self._blocks))

    def toarray(self) -> Array:
        """This matrix as a new array."""
        size = 2 * self.shape[0] * self.shape[1] * self.dtype.itemsize
        checks.fits_in_memory(f"toarray() for the shape {self.shape}", size, "use fewer points")
        tiles = (
            dask_kernel.tile(kind, left, right, self._chunks)
            if self._chunks
            else kind.tile(left, right)
            for kind, left, right in self._blocks
        )
        return np.asarray(sum(tiles), self.dtype)

    def _adjoint(self) -> "_Cross":
        mirrored = [(kind, right, left) for kind, left, right in self._blocks]
        return _Cross(mirrored, self.dtype, self._chunks)

    _transpose = _adjoint


def _points(name: str, X: ArrayLike) -> Array:
    points = checks.finite_array(name, X)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"{name} must hold points in shape (n, d) or (n,), not {points.shape}")
    return points.reshape(len(points), -1)


def _lengthscales(lengthscale: ArrayLike, d: int) -> Array:
    lengthscale = checks.unwrapped(lengthscale)
    scales = checks.finite_array("lengthscale", lengthscale).astype(np.float64)
    if scales.shape in ((1, 1), (1, d)):  # as GPyTorch keeps them
        scales = scales[0]
    if scales.shape not in ((), (1,), (d,)) or scales.min() <= 0:
        raise ValueError(
            f"lengthscale must be one positive number, or {d} for the columns of X, "
            f"not {lengthscale!r}"
        )
    return scales
