"""The matrices of the comparison. Each recipe takes a scale, which is 1 for the stated size."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import blas
from scipy.sparse import csr_array
from scipy.spatial import KDTree

import funnystrom as fn
from bench import problems

_PANEL_ROWS = 64  # of a kernel, so that they stay in cache from the GEMM to the exponential
_WEIGHT_DECADES = 4  # over which the weights of a graph are spread
_NEIGHBOURS = 6  # that each point of a geometric graph is joined to
_RANDOM_EDGES = 4  # that each vertex of a random graph draws


class KernelPoints(NamedTuple):
    """A kernel matrix that is still to be formed. The points are in lengthscales."""

    X: np.ndarray
    kind: str

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.X), len(self.X)

    def upper_panels(self) -> Iterator[tuple[slice, np.ndarray]]:
        """K[rows, rows.start :] for each panel of rows, by SciPy's BLAS and NumPy alone."""
        squares, ones = np.square(self.X).sum(axis=1), np.ones(len(self.X))
        left = np.column_stack([-2 * self.X, squares, ones])
        right = np.column_stack([self.X, ones, squares])
        for start in range(0, len(self.X), _PANEL_ROWS):
            rows = slice(start, min(start + _PANEL_ROWS, len(self.X)))
            squared_distances = blas.dgemm(1, right[start:].T, left[rows].T, trans_a=1).T
            np.fill_diagonal(squared_distances, 0)
            yield rows, self._covariance(squared_distances)

    def _covariance(self, squared_distances: np.ndarray) -> np.ndarray:
        if self.kind == "rbf":
            return np.exp(-0.5 * squared_distances)
        if self.kind == "matern12":
            return np.exp(-np.sqrt(np.abs(squared_distances)))
        r = np.sqrt(3 * np.abs(squared_distances))
        return (1 + r) * np.exp(-r)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        product = np.zeros(len(x))
        for rows, panel in self.upper_panels():
            product[rows] += np.einsum("ij,j", panel, x[rows.start :])
            product[rows.stop :] += np.einsum("ij,i", panel[:, len(panel) :], x[rows])
        return product


class Problem(NamedTuple):
    """S = A + shift·I. Only a kernel has a shift: the others are given as S."""

    A: csr_array | np.ndarray | KernelPoints
    shift: float = 0.0

    @property
    def n(self) -> int:
        return self.A.shape[0]

    @property
    def b(self) -> np.ndarray:
        """The right-hand side."""
        return problems.normal(self.n)

    def operator(self):
        """A, as funnystrom takes it."""
        return fn.Kernel(*self.A) if isinstance(self.A, KernelPoints) else self.A

    def residual(self, x: np.ndarray) -> float:
        """‖Sx − b‖/‖b‖."""
        b = self.b
        return float(np.linalg.norm(self.A @ x + self.shift * x - b) / np.linalg.norm(b))


def mesh(side: int, weights: tuple[float, ...], shift: float, scale: float) -> Problem:
    """The Laplacian of a grid with a fixed boundary and a weight for each axis, plus shift·I."""
    side = round(side * scale ** (1 / len(weights)))
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = reduce(scipy.sparse.kronsum, [weight * line for weight in weights])
    return Problem(csr_array(laplacian + shift * scipy.sparse.eye_array(side ** len(weights))))


def squared_mesh(side: int, weights: tuple[float, ...], shift: float, scale: float) -> Problem:
    A = mesh(side, weights, shift, scale).A
    return Problem((A @ A).sorted_indices())


def _graph(n: int, tails: np.ndarray, heads: np.ndarray, decades: float, shift: float) -> Problem:
    """The Laplacian of these edges, with log-uniform weights around 1, plus shift·I."""
    weights = 10 ** (decades * (np.random.default_rng(0).random(len(tails)) - 0.5))
    W = csr_array((weights, (tails.astype(np.int32), heads.astype(np.int32))), shape=(n, n))
    W = W + W.T
    return Problem(csr_array(scipy.sparse.diags_array(W.sum(axis=1) + shift) - W))


def weighted_grid(side: int, shift: float, scale: float) -> Problem:
    edges = scipy.sparse.triu(mesh(side, SQUARE, 0, scale).A, 1)
    return _graph(edges.shape[0], *edges.nonzero(), _WEIGHT_DECADES, shift)


def geometric_graph(n: int, shift: float, scale: float) -> Problem:
    n = round(n * scale)
    points = np.random.default_rng(0).random((n, 2))
    nearest = KDTree(points).query(points, 1 + _NEIGHBOURS)[1][:, 1:]
    return _graph(n, np.arange(n).repeat(_NEIGHBOURS), nearest.ravel(), _WEIGHT_DECADES, shift)


def random_graph(n: int, shift: float, scale: float) -> Problem:
    n = round(n * scale)
    tails = np.arange(n).repeat(_RANDOM_EDGES)
    return _graph(n, tails, np.random.default_rng(1).integers(n, size=len(tails)), 0, shift)


def dense(spectrum: Callable, n: int, scale: float) -> Problem:
    return Problem(spectrum(round(n * scale**0.5)).given)


def cube_kernel(kind: str, n: int, d: int, shift: float, scale: float) -> Problem:
    """Points in a cube whose side is four lengthscales."""
    X = np.random.default_rng(0).uniform(0, 4, (round(n * scale**0.5), d))
    return Problem(KernelPoints(X, kind), shift)


def real_kernel(file: str, kind: str, n: int, shift: float, scale: float) -> Problem:
    """The first n rows of a table of d features, with the lengthscale √d."""
    X = problems.standardized(file)[: round(n * scale**0.5)]
    return Problem(KernelPoints(X / math.sqrt(X.shape[1]), kind), shift)


def market(file: str, scale: float) -> Problem:
    """A Matrix Market file, which has only one size."""
    return Problem(problems.Real(file).given)


class Recipe(NamedTuple):
    title: str
    build: Callable[[float], Problem]


def _recipe(title: str, build: Callable, *arguments) -> Recipe:
    return Recipe(title, partial(build, *arguments))


LINE, SQUARE, CUBE = (1,), (1, 1), (1, 1, 1)
RECIPES = {
    "494_bus": _recipe("power network, n = 494", market, "494_bus.mtx"),
    "nos3": _recipe("finite elements, n = 960", market, "nos3.mtx"),
    "bcsstk15": _recipe("stiffness matrix, n = 3,948", market, "bcsstk15.mtx.gz"),
    "tridiagonal": _recipe("second differences + 1e-8·I, n = 100,000", mesh, 10**5, LINE, 1e-8),
    "mesh-2d-100": _recipe("100² grid + 0.1·I", mesh, 100, SQUARE, 0.1),
    "mesh-2d-320": _recipe("320² grid + 0.01·I", mesh, 320, SQUARE, 0.01),
    "mesh-2d-1000": _recipe("1000² grid + 0.001·I", mesh, 1000, SQUARE, 0.001),
    "mesh-3d-16": _recipe("16³ grid + 0.1·I", mesh, 16, CUBE, 0.1),
    "mesh-3d-32": _recipe("32³ grid + 0.01·I", mesh, 32, CUBE, 0.01),
    "anisotropic": _recipe("250² grid, weights 1 and 0.001", mesh, 250, (1, 0.001), 0),
    "squared-2d": _recipe("(320² grid + 0.01·I)²", squared_mesh, 320, SQUARE, 0.01),
    "squared-3d": _recipe("(20³ grid + 0.01·I)²", squared_mesh, 20, CUBE, 0.01),
    "graph-weighted": _recipe("250² grid, weights 0.01 to 100, + 0.01·I", weighted_grid, 250, 0.01),
    "graph-geometric": _recipe(
        "neighbours of 50,000 points, weights 0.01 to 100, + 0.01·I", geometric_graph, 50_000, 0.01
    ),
    "graph-random": _recipe("mean degree 8, + 0.01·I, n = 4,000", random_graph, 4000, 0.01),
    "dense-flat": _recipe("λ evenly from 0.1 to 10, n = 3,000", dense, problems.flat, 3000),
    "dense-algebraic": _recipe("λᵢ = 100/i², n = 3,000", dense, problems.algebraic, 3000),
    "kernel-smooth": _recipe("RBF in 3-D + 0.01·I, n = 5,000", cube_kernel, "rbf", 5000, 3, 0.01),
    "kernel-rough": _recipe(
        "Matérn 1/2 in 2-D + 0.001·I, n = 5,000", cube_kernel, "matern12", 5000, 2, 0.001
    ),
    "wine": _recipe(
        "RBF + 0.1·I, n = 4,898", real_kernel, "winequality-white.csv", "rbf", 4898, 0.1
    ),
    "kin40k": _recipe("RBF + 0.1·I, n = 6,000", real_kernel, "kin40k.csv.gz", "rbf", 6000, 0.1),
    "elevators": _recipe(
        "Matérn 3/2 + 0.1·I, n = 13,000", real_kernel, "elevators.csv.gz", "matern32", 13_000, 0.1
    ),
}


@lru_cache(1)
def build(name: str, scale: float) -> Problem:
    return RECIPES[name].build(scale)
