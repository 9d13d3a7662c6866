"""The matrices of all the speed benchmarks, each with its exact spectrum.

A problem has `given`, which is what a contender gets, `eigenvalues`, and where it is cheap
`apply(f, B)`, the exact f(A)·B. None of the truth comes from funnystrom.
"""

import hashlib
import math
import os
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
    """An RBF kernel matrix, still to be formed."""

    X: np.ndarray
    lengthscale: float

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.X), len(self.X)

    @property
    def gamma(self) -> float:
        return 0.5 / self.lengthscale**2

    def operator(self) -> fn.Kernel:
        return fn.Kernel(self.X, lengthscale=self.lengthscale)

    def toarray(self) -> np.ndarray:
        """By one GEMM and one exp in place, which is quicker than scikit-learn's `rbf_kernel`."""
        X = self.X / self.lengthscale
        half, ones = -0.5 * np.square(X).sum(axis=1), np.ones(len(X), X.dtype)
        K = np.column_stack([X, half, ones]) @ np.column_stack([X, ones, half]).T
        return np.exp(K, out=K)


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


class Real:
    """A Matrix Market file, or the kernel of a table's standardised columns but the last."""

    def __init__(self, name: str) -> None:
        self.path = data_file(name)

    @cached_property
    def given(self):
        if ".mtx" in self.path.suffixes:
            return scipy.sparse.csr_array(scipy.io.mmread(self.path))
        X = standardized(self.path.name)
        return Points(X, math.sqrt(X.shape[1]))

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        digest = hashlib.sha256(self.path.read_bytes()).hexdigest()[:16]
        kept = ROOT / "build" / "spectra" / f"{digest}.npy"
        if not kept.exists():
            kept.parent.mkdir(parents=True, exist_ok=True)
            np.save(kept, scipy.linalg.eigvalsh(self.given.toarray(), overwrite_a=True))
        return np.maximum(np.load(kept), 0)
