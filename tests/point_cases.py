"""Awkward sets of points, and the kernel matrices that scikit-learn gives for them."""

import numpy as np
from sklearn.gaussian_process.kernels import Matern

ORDERS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "rbf": np.inf}
LAYOUTS = ["uniform", "clustered", "repeated", "collinear", "gridded", "outliers", "far away"]


def points(layout, n, d, seed=0):
    """Most of them lie in a cube of side 1."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, d))
    if layout == "clustered":
        sizes = 10 ** rng.uniform(-5, -1, (8, 1))
        cluster = rng.integers(8, size=n)
        return rng.random((8, d))[cluster] + sizes[cluster] * rng.standard_normal((n, d))
    if layout == "repeated":
        return X[np.maximum(rng.integers(-n // 8, n // 4, n), 0)]
    if layout == "collinear":  # along an axis, and so on the faces of boxes
        return X * np.eye(d)[0]
    if layout == "gridded":
        side = int(np.ceil(n ** (1 / d)))
        return np.column_stack(np.unravel_index(np.arange(n), [side] * d)) / side
    if layout == "outliers":
        X[:3] *= np.array([[30.0], [-1e4], [1e9]])
    return X + (1e7 if layout == "far away" else 0)


def dense(X, kind, lengthscale):
    """The points are centred first, which loses no digit of their distances."""
    return Matern(lengthscale, nu=ORDERS[kind])(X - np.median(X, axis=0))
