"""Matrices with known spectra, and independent references."""

import warnings

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

import funnystrom as fn
from funnystrom._api.session import Session
from funnystrom._planning import neighbours
from funnystrom._preconditioners import KINDS

PRECISIONS = [np.float64, np.float32]


def spectrum(name, n):
    i = np.arange(1.0, n + 1)
    return {
        "flat": np.linspace(2, 1, n),
        "algebraic": 100 / i**2,
        "exponential": 10 * 0.8**i,
        "stepped": np.where(i <= n // 8, 10.0, 0.01),
        "ill-conditioned": np.geomspace(1e2, 1e-4, n),
        "low-rank": np.where(i <= 7, 1 / i, 0),
    }[name]


def orthogonal(n, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]


def with_spectrum(values, seed=0):
    Q = orthogonal(len(values), seed)
    A = Q * values @ Q.T
    return (A + A.T) / 2


def exact(A, f):
    values, vectors = np.linalg.eigh(np.asarray(A, np.float64))
    return vectors * f(np.maximum(values, 0)) @ vectors.T


def nuclear(A):
    return np.abs(np.linalg.eigvalsh(A)).sum()


def distance(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def laplacian(side, shift=0.0):
    """The five-point Laplacian plus shift·I, and its eigenvalues."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    modes = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    A = scipy.sparse.kronsum(line, line) + shift * scipy.sparse.eye_array(side**2)
    return scipy.sparse.csr_array(A), np.add.outer(modes, modes).ravel() + shift


def rbf(X, lengthscale=1.0):
    return np.exp(-cdist(X, X, "sqeuclidean") / (2 * lengthscale**2))


def algorithm_1(A, f, omega, q):
    """Algorithm 1 of Persson and Kressner, line by line."""
    Q = np.linalg.qr(omega)[0]
    for _ in range(q - 1):
        Q = np.linalg.qr(A @ Q)[0]
    Y = A @ Q
    D, V = np.linalg.eigh(Q.T @ Y)
    kept = 5e-16 * D.max() < D
    B = Y @ (V[:, kept] / np.sqrt(D[kept]) @ V[:, kept].T)
    U, sigma, _ = np.linalg.svd(B, full_matrices=False)
    return U, f(sigma**2)


class Counted:
    """A black box that counts its products."""

    def __init__(self, A):
        self.A, self.shape, self.dtype, self.products = A, A.shape, A.dtype, 0

    def matmat(self, X):
        self.products += X.shape[1]
        return self.A @ X


def chain(n, diagonal=2.0):
    """The tridiagonal (−1, diagonal, −1). For a diagonal of 2, its determinant is n + 1."""
    return scipy.sparse.diags_array([-1, diagonal, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def graph_laplacian(side, dimensions):
    """That of a grid, whose rows sum to zero, and its eigenvalues."""
    line = chain(side) - scipy.sparse.diags_array(np.r_[1.0, np.zeros(side - 2), 1.0])
    modes = 4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2
    A, values = line, modes
    for _ in range(dimensions - 1):
        A, values = scipy.sparse.kronsum(A, line), np.add.outer(values, modes).ravel()
    return scipy.sparse.csr_array(A), values


def holds(estimate, truth):
    return (estimate.interval[0] <= truth) & (truth <= estimate.interval[1])


def warned(call, *arguments, **options):
    """The result, and the text of its `ConvergenceWarning`s. Any other warning is an error."""
    with warnings.catch_warnings(record=True, action="error") as caught:
        warnings.simplefilter("always", fn.ConvergenceWarning)
        return call(*arguments, **options), " ".join(str(each.message) for each in caught)


ROUTES = {"cholesky": "exact", "nystrom": "pivoted+lanczos", "vecchia": "vecchia+lanczos"}


def on_route(route, monkeypatch):
    """Hold every session to one kind of preconditioner, with few neighbours for Vecchia's."""
    kinds = [kind for kind in KINDS if kind.name == route]
    monkeypatch.setattr(Session.__init__, "__defaults__", (kinds, True))
    monkeypatch.setattr(neighbours, "_COUNTS", (24, 96))
