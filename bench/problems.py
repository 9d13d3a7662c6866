"""The matrices of all the speed benchmarks, each with its exact spectrum.

A problem has `given`, which is what a contender gets, `eigenvalues`, and where it is cheap
`apply(f, B)`, the exact f(A)·B. None of the truth comes from funnystrom.
"""

import hashlib
import math
import os
from collections.abc import Callable
from functools import cached_property, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.io
import scipy.linalg
import scipy.sparse

import funnystrom as fn

ROOT = Path(__file__).parent.parent
DATA_VARIABLE = "FUNNYSTROM_DATA"  # how the folder of real data reaches other processes

_KINDS = {0.5: "matern12", 1.5: "matern32", 2.5: "matern52", math.inf: "rbf"}
_CACHED_ROWS = 8


class NoData(Exception):
    """A file of real data is not at hand."""


def use_data(folder: Path | None) -> None:
    if folder is not None:
        if not folder.is_dir():
            raise SystemExit(f"--data must be a folder, and {folder} is not one")
        os.environ[DATA_VARIABLE] = str(folder.resolve())


def standardized(name: str) -> np.ndarray:
    """The columns of a table but the last, each with mean 0 and standard deviation 1."""
    X = np.loadtxt(data_file(name), delimiter=",")[:, :-1]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def data_file(name: str) -> Path:
    folder = os.environ.get(DATA_VARIABLE)
    if not folder or not Path(folder, name).exists():
        raise NoData(f"needs {name} in the folder given as --data")
    return Path(folder, name)


class Points(NamedTuple):
    """A Matérn kernel matrix, still to be formed. The order ∞ is the RBF."""

    X: np.ndarray
    lengthscale: float
    nu: float = math.inf

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.X), len(self.X)

    @property
    def gamma(self) -> float:
        return 0.5 / self.lengthscale**2

    def operator(self) -> fn.Kernel:
        return fn.Kernel(self.X, _KINDS[self.nu], lengthscale=self.lengthscale)

    def toarray(self) -> np.ndarray:
        """By one GEMM and one exp in place, which is quicker than scikit-learn's `rbf_kernel`."""
        X = self.X / self.lengthscale
        half, ones = -0.5 * np.square(X).sum(axis=1), np.ones(len(X), X.dtype)
        K = np.column_stack([X, half, ones]) @ np.column_stack([X, ones, half]).T
        if self.nu == math.inf:
            return np.exp(K, out=K)
        for rows in np.array_split(K, 1 + len(K) // _CACHED_ROWS):
            r = np.sqrt(np.maximum(-4 * self.nu * rows, 0))
            rows[:] = np.exp(-r)
            if self.nu > 0.5:
                rows *= 1 + r if self.nu == 1.5 else 1 + r * (1 + r / 3)
        np.fill_diagonal(K, 1)
        return K


def normal(*shape: int, dtype=np.float64) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape, dtype)


def cloud(n: int, d: int, dtype=np.float64) -> Points:
    """Gaussian points, with the lengthscale √d that the real data get."""
    return Points(normal(n, d, dtype=dtype), math.sqrt(d))


class Prescribed:
    """A dense matrix with given eigenvalues, shuffled over the vectors of the cosine transform."""

    def __init__(self, eigenvalues: np.ndarray) -> None:
        self.eigenvalues = np.random.default_rng(0).permutation(eigenvalues)

    @cached_property
    def given(self) -> np.ndarray:
        A = scipy.fft.idctn(np.diag(self.eigenvalues), norm="ortho", overwrite_x=True)
        return (A + A.T) / 2

    def apply(self, f, B: np.ndarray) -> np.ndarray:
        modes = scipy.fft.dct(B, axis=0, norm="ortho")
        return scipy.fft.idct(f(self.eigenvalues)[:, None] * modes, axis=0, norm="ortho")


def algebraic(n: int) -> Prescribed:
    return Prescribed(100 / np.arange(1.0, n + 1) ** 2)


def exponential(n: int) -> Prescribed:
    return Prescribed(10 * 0.95 ** np.arange(n))


def cubic(n: int) -> Prescribed:
    return Prescribed(np.arange(1.0, n + 1) ** -3)


def slow(n: int) -> Prescribed:
    return Prescribed(30 * np.arange(1.0, n + 1) ** -1.5)


def stepped(n: int) -> Prescribed:
    return Prescribed(np.repeat([100, 3, 1e-3], [40, 160, n - 200]))


def geometric(n: int) -> Prescribed:
    return Prescribed(np.geomspace(1, 1e-2, n))


def flat(n: int) -> Prescribed:
    return Prescribed(np.linspace(10, 0.1, n))


class Laplacian:
    """The five-point Laplacian plus 0.1·I, on a square grid of about n points."""

    SHIFT = 0.1

    def __init__(self, n: float) -> None:
        self.side = round(math.sqrt(n))

    @cached_property
    def given(self) -> scipy.sparse.csr_array:
        side, n = self.side, self.side**2
        along = np.where(np.arange(1, n) % side, -1.0, 0.0)
        diagonals, offsets = [-1.0, along, 4 + self.SHIFT, along, -1.0], [-side, -1, 0, 1, side]
        return scipy.sparse.diags_array(diagonals, offsets=offsets, shape=(n, n), format="csr")

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        modes = 2 - 2 * np.cos(np.pi * np.arange(1, self.side + 1) / (self.side + 1))
        return np.add.outer(modes, modes).ravel() + self.SHIFT

    def apply(self, f, B: np.ndarray) -> np.ndarray:
        def transform(X):
            grid = X.reshape(self.side, self.side, -1)
            return scipy.fft.dstn(grid, type=1, axes=(0, 1), norm="ortho").reshape(X.shape)

        return transform(f(self.eigenvalues)[:, None] * transform(B))


class Squared:
    """The square of that Laplacian: the precision of a Matérn field."""

    def __init__(self, n: float) -> None:
        root = Laplacian(n)
        self.given, self.eigenvalues = root.given @ root.given, root.eigenvalues**2


class Cube:
    """The seven-point Laplacian plus 0.05·I, on a grid of side³ points."""

    def __init__(self, side: int) -> None:
        line = scipy.sparse.diags_array(
            [-1, 2 + 0.05 / 3, -1], offsets=[-1, 0, 1], shape=(side, side)
        )
        self.given = scipy.sparse.csr_array(reduce(scipy.sparse.kronsum, [line] * 3))
        modes = np.linalg.eigvalsh(line.toarray())
        self.eigenvalues = reduce(np.add.outer, [modes] * 3).ravel()

    def apply(self, f, B: np.ndarray) -> np.ndarray:
        side = round(len(B) ** (1 / 3))

        def transform(X):
            grid = X.reshape(side, side, side, -1)
            return scipy.fft.dstn(grid, type=1, axes=(0, 1, 2), norm="ortho").reshape(X.shape)

        return transform(f(self.eigenvalues)[:, None] * transform(B))


def _kronecker_spectrum(factors: list[np.ndarray]) -> np.ndarray:
    return reduce(np.kron, [np.maximum(np.linalg.eigvalsh(factor), 0) for factor in factors])


class Graded:
    """A nine-point stencil whose coefficients fall as (i·j)⁻³ across the grid."""

    def __init__(self, n: float) -> None:
        side = round(math.sqrt(n))
        scale = scipy.sparse.diags_array(np.arange(1.0, side + 1) ** -1.5)
        line = scipy.sparse.diags_array([-10.0, 20.0, -10.0], offsets=[-1, 0, 1], shape=scale.shape)
        line = scale @ line @ scale
        self.given = scipy.sparse.csr_array(scipy.sparse.kron(line, line, format="csr"))
        self.eigenvalues = _kronecker_spectrum([line.toarray()] * 2)


class Lattice:
    """The kernel of side³ points on an uneven grid. No contender is told that it is a grid."""

    def __init__(self, side: int) -> None:
        axes = normal(3, side)
        X = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
        self.given = Points(np.random.default_rng(0).permutation(X), 1.0)
        self.eigenvalues = _kronecker_spectrum([Points(x[:, None], 1.0).toarray() for x in axes])


def kept(compute: Callable, *data: np.ndarray) -> np.ndarray:
    """A truth that takes long to compute, from a file that is named for the data that fix it."""
    digest = hashlib.sha256(b"".join(np.asarray(each).tobytes() for each in data)).hexdigest()
    path = ROOT / "build" / "truths" / f"{digest[:16]}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, compute())
    return np.load(path)


class Factorized:
    """A sparse matrix or a kernel, whose truth comes from LAPACK."""

    def __init__(self, given) -> None:
        self.given = given
        self._data = given if isinstance(given, Points) else (given.data, given.indices)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        found = kept(
            lambda: scipy.linalg.eigvalsh(self.given.toarray(), overwrite_a=True), *self._data
        )
        return np.maximum(found, 0)

    def logdet(self, shift: float) -> float:
        def compute() -> float:
            S = self.given.toarray()
            S.flat[:: len(S) + 1] += shift
            return 2 * np.log(scipy.linalg.cholesky(S.T, overwrite_a=True).diagonal()).sum()

        return float(kept(compute, *self._data, shift))


class Real(Factorized):
    """A Matrix Market file, or the kernel of a table's standardised columns but the last."""

    def __init__(self, name: str, rows: int | None = None, nu: float = math.inf) -> None:
        if ".mtx" in name:
            super().__init__(scipy.sparse.csr_array(scipy.io.mmread(data_file(name))))
        else:
            X = standardized(name)[:rows]
            super().__init__(Points(X, math.sqrt(X.shape[1]), nu))


def scattered(n: int, d: int, lengthscale: float, nu: float) -> Factorized:
    """Uniform points in the unit cube."""
    return Factorized(Points(np.random.default_rng([n, d]).random((n, d)), lengthscale, nu))


def satellite(name: str, n: int) -> Factorized:
    """A strip of the image, with the holes that the clouds leave."""
    table = np.loadtxt(data_file(name), delimiter=",", skiprows=1)
    return Factorized(Points(table[table[:, 3] == 1][:n, :2], 0.134, 0.5))


class Regression:
    """A draw from a Matérn 3/2 kernel with noise. Beyond two dimensions each has a lengthscale."""

    def __init__(self, n: int, d: int) -> None:
        self.given, self.each_axis = scattered(n, d, 0.05 * d * d / 2, 1.5).given, d > 2
        self._true = np.log([1, *[self.given.lengthscale] * (d if self.each_axis else 1), 0.01])
        self.y = np.linalg.cholesky(self.given.toarray() + 0.01 * np.eye(n)) @ normal(n)

    def _kernel(self):
        from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

        start = np.ones(self.given.X.shape[1]) if self.each_axis else 1.0
        return ConstantKernel() * Matern(start, nu=1.5) + WhiteKernel()

    def fit(self, regressor: type, seed: int, start: np.ndarray | None = None) -> np.ndarray:
        """The logarithms of the variance, the lengthscales and the noise, by default from ones."""
        kernel = self._kernel() if start is None else self._kernel().clone_with_theta(start)
        return regressor(kernel, random_state=seed).fit(self.given.X, self.y).kernel_.theta

    def shortfall(self, theta: np.ndarray) -> float:
        """That of the exact log-likelihood, from its value at scikit-learn's optimum."""
        from sklearn.gaussian_process import GaussianProcessRegressor

        best = kept(lambda: self.fit(GaussianProcessRegressor, 0, self._true), *self.given)
        model = GaussianProcessRegressor(self._kernel(), optimizer=None).fit(self.given.X, self.y)
        return max(model.log_marginal_likelihood(best) - model.log_marginal_likelihood(theta), 0)
