"""`Nystroem`."""

import copy
import math
import warnings
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn import kernel_approximation
from sklearn.gaussian_process import kernels
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils import check_array, check_random_state
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted, validate_data

from funnystrom._api.kernel import Kernel
from funnystrom._matrices import Matrix, as_matrix, faults
from funnystrom._matrices.derived import split_shift
from funnystrom._sketches import Pivoted
from funnystrom._support import calls, notices
from funnystrom_core import pool, tall
from funnystrom_core.arrays import Array
from funnystrom_core.threads import serial_blas

_INDEFINITE = "sigmoid", "additive_chi2"  # kernels that have no Cholesky factor
_FIRST_RANK = 64  # on the way to a tolerance
_CANDIDATES = 1.5  # pivots for each landmark; more would cost more than the landmarks they save
_ROWS_A_LANDMARK = 12
_LEAST_ROWS = 2000
_PANEL = 512  # rows, whose kernel is still in cache for its product
_TYPES = [np.float64, np.float32]


class Nystroem(kernel_approximation.Nystroem):  # type: ignore[misc]
    """Features whose inner products approximate a kernel, on landmarks that pivoted Cholesky picks.

    It takes the place of scikit-learn's class, which draws its landmarks evenly. For a given
    number it draws some spare pivots, and keeps those that explain most. An indefinite
    kernel, such as "sigmoid", has no Cholesky factor, and is left to that.

    Parameters
    ----------
    kernel, gamma, coef0, degree, kernel_params, n_jobs : as in scikit-learn
        "rbf" on dense data, and the kernels of `sklearn.gaussian_process`, are fastest. With
        "precomputed", `fit` takes k(X, X) and `transform` takes k(X_new, X).
    n_components : int or None
        The number of features. With `rtol` it is the most, and None sets no limit.
    random_state : None, int or RandomState
        For the pivots.
    rtol : float, optional
        Take only so many landmarks that tr(K − ΦΦᵀ) ≤ rtol·tr K on the training data.
    landmarks : array of shape (m, d), optional
        Your own landmarks, in place of any choice. There is then one feature for each.

    Attributes
    ----------
    components_ : array of shape (m, d)
        The landmarks.
    component_indices_ : array of shape (m,), or None for your own landmarks
        Their rows in the training data.
    normalization_ : array of shape (m, m)
        In float64. The features are ``k(X, components_) @ normalization_.T``. Those of landmarks
        that add nothing to the others are zero.

    Examples
    --------
    >>> from funnystrom.sklearn import Nystroem
    >>> X = np.random.default_rng(0).random((1000, 2))
    >>> features = Nystroem(gamma=1.0, rtol=1e-6, random_state=0).fit_transform(X)
    >>> features.shape[1] < 60, bool(np.isclose(features[0] @ features[0], 1))
    (True, True)
    """

    __module__ = "funnystrom.sklearn"

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **kernel_approximation.Nystroem._parameter_constraints,
        "n_components": [
            *kernel_approximation.Nystroem._parameter_constraints["n_components"],
            None,
        ],
        "rtol": [Interval(Real, 0, 1, closed="neither"), None],
        "landmarks": ["array-like", "sparse matrix", None],
    }

    def __init__(
        self,
        kernel: Any = "rbf",
        *,
        gamma: float | None = None,
        coef0: float | None = None,
        degree: float | None = None,
        kernel_params: dict[str, Any] | None = None,
        n_components: int | None = 100,
        random_state: Any = None,
        n_jobs: int | None = None,
        rtol: float | None = None,
        landmarks: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            kernel,
            gamma=gamma,
            coef0=coef0,
            degree=degree,
            kernel_params=kernel_params,
            n_components=n_components,
            random_state=random_state,
            n_jobs=n_jobs,
        )
        self.rtol = rtol
        self.landmarks = landmarks

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Choose the landmarks, and factor their kernel matrix.

        Parameters
        ----------
        X : array or sparse matrix of shape (n, d)
            The training data, of which only the landmarks are kept.
        y : ignored
        """
        self._validate_params()
        try:
            if self.kernel in _INDEFINITE:
                faults.refuse_indefinite("that is so by its nature")
            self._fit(X)
        except faults.IndefiniteError:
            if self.rtol or self.landmarks is not None or self.n_components is None:
                message = "this kernel is indefinite, so it takes only a number as n_components"
                raise ValueError(f"{message}, and no rtol or landmarks") from None
            super().fit(X)
        return self

    def _fit(self, X: ArrayLike) -> None:
        points = validate_data(self, X, accept_sparse="csr", dtype=_TYPES)
        if self.rtol and self.rtol < np.finfo(points.dtype).eps:
            notices.warn(f"rtol={self.rtol:g} is below the rounding of features in {points.dtype}")
        rng = check_random_state(self.random_state)
        if self.landmarks is not None:
            points = self._own_landmarks(points.dtype)
        rows = self._candidates(points.shape[0], rng)
        points = points if len(rows) == points.shape[0] else points[rows]
        with serial_blas(), calls.begin():
            sketch = Pivoted(self._matrix(points), int(rng.randint(2**31)))
            width = self._grow(sketch)
            sketch.check_residual()
            pivots, lower = sketch.best_pivots(width) if sketch.size > width else sketch.pivots()

        others = np.setdiff1d(np.arange(points.shape[0]), pivots, assume_unique=True)
        chosen = np.append(pivots, others[: width - len(pivots)])
        normalization = np.zeros((width, width))
        if len(pivots):
            normalization[: len(pivots), : len(pivots)] = scipy.linalg.lapack.dtrtri(
                lower, lower=True
            )[0]
        self.component_indices_ = rows[chosen] if self.landmarks is None else None
        self.components_ = points[chosen] if self.landmarks is None else points
        if self.landmarks is not None:
            normalization = normalization[:, np.argsort(chosen)]
        self.normalization_ = normalization
        self._n_features_out = width

    def _candidates(self, n: int, rng: Any) -> Array:
        """The rows to choose among. For a given rank, a sample does nearly as well as all."""
        size = max(_ROWS_A_LANDMARK * (self.n_components or n), _LEAST_ROWS)
        if self.rtol or self.landmarks is not None or self.kernel == "precomputed" or n <= size:
            return np.arange(n)
        return np.sort(rng.permutation(n)[:size])

    def _own_landmarks(self, dtype: Any) -> Any:
        if self.rtol or self.kernel == "precomputed":
            raise ValueError("landmarks= goes with neither rtol= nor kernel='precomputed'")
        points = check_array(
            self.landmarks, accept_sparse="csr", dtype=dtype, copy=True, input_name="landmarks"
        )
        if points.shape[1] != self.n_features_in_:
            raise ValueError(
                f"landmarks must have the {self.n_features_in_} columns of X, not {points.shape[1]}"
            )
        return points

    def _grow(self, sketch: Pivoted) -> int:
        """Take the pivots, and return the number of features."""
        n, trace = sketch.A.n, sketch.A.trace or 0.0
        most = n if self.landmarks is not None else min(self.n_components or n, n)
        if self.rtol is None:
            if self.landmarks is None and (self.n_components or 0) > n:
                warnings.warn(
                    f"n_components > n_samples, so there are only {n} features", stacklevel=3
                )
            sketch.grow(min(math.ceil(_CANDIDATES * most), n))
            return most

        allowed = self.rtol * trace

        def excess(residual: Array) -> float:
            return float(residual.sum()) / allowed if trace else 0.0

        while excess(sketch.residual_diagonal()) > 1 and sketch.size < most and not sketch.complete:
            sketch.grow(min(max(sketch.size, _FIRST_RANK), most - sketch.size), excess)
        if (error := self.rtol * excess(sketch.residual_diagonal())) > self.rtol:
            remedy = (
                "rounding allows no better"
                if sketch.complete
                else "raise n_components, or set it to None"
            )
            notices.warn(
                f"rtol={self.rtol:g} was not reached, and the error is {error:.2g}: {remedy}"
            )
        return max(sketch.size, 1)

    def _compiled(self, points: Any) -> Kernel | None:
        """The kernel matrix of dense points, where it is an RBF or a Gaussian process's kernel."""
        options = self._options()
        if scipy.sparse.issparse(points):
            return None
        if isinstance(self.kernel, kernels.Kernel):
            return Kernel(points, self.kernel)
        gamma = options.get("gamma", 1 / points.shape[1])
        return (
            Kernel(points, lengthscale=(2 * gamma) ** -0.5)
            if self.kernel == "rbf" and gamma
            else None
        )

    def _options(self) -> dict[str, Any]:
        """scikit-learn's own method writes into `kernel_params`."""
        other = copy.copy(self)
        other.kernel_params = dict(self.kernel_params or {})
        return dict(other._get_kernel_params())

    def _pairwise(self, left: Any, right: Any) -> Array:
        options = {"metric": self.kernel, "filter_params": True, "n_jobs": self.n_jobs}
        return np.asarray(pairwise_kernels(left, right, **options, **self._options()))

    def _matrix(self, points: Any) -> Matrix:
        """In double precision, since the factor of the landmarks is to be inverted."""
        points = points.astype(np.float64, copy=False)
        if self.kernel == "precomputed":
            return as_matrix(points, "X")
        if (K := self._compiled(points)) is None:
            K = Kernel(np.arange(points.shape[0]), partial(self._between_rows, points))
        return split_shift(K._matrix)[0]

    def _between_rows(self, points: Any, left: Array, right: Array) -> Array:
        return self._pairwise(*(points[rows[:, 0].astype(np.intp)] for rows in (left, right)))

    def transform(self, X: ArrayLike) -> Array:
        """The features of some points, in shape (n, m).

        Parameters
        ----------
        X : array or sparse matrix of shape (n, d)
            Any points.
        """
        check_is_fitted(self)
        points = validate_data(self, X, accept_sparse="csr", dtype=_TYPES, reset=False)
        factor = np.ascontiguousarray(self.normalization_.T, np.float64)
        features = np.empty((points.shape[0], len(factor)), points.dtype)
        landmarks = self.components_.astype(np.float64)
        K = (
            None
            if self.kernel == "precomputed" or scipy.sparse.issparse(points)
            else self._compiled(landmarks)
        )

        def block(rows: slice) -> Array:
            if self.kernel == "precomputed":
                chosen = points[rows][:, self.component_indices_]
                return np.asarray(chosen.toarray() if hasattr(chosen, "toarray") else chosen)
            part = points[rows].astype(np.float64, copy=False)
            return self._pairwise(part, landmarks) if K is None else K._between(part).toarray()

        def task(rows: slice) -> None:
            features[rows] = tall.times(np.ascontiguousarray(block(rows), np.float64), factor)

        threaded = K is not None and K._matrix.trusted
        with serial_blas():
            pool.run(
                task,
                pool.split(len(features), 0, _PANEL if threaded else 8 * _PANEL),
                None if threaded else 1,
            )
        return features

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = False
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags
