"""What a user would write with NumPy and scikit-learn."""

import numpy as np

from bench.problems import Points


def line_by_line(A, f, rank: int, q: int = 1):
    """Algorithm 1 of Persson and Kressner, as printed."""
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((A.shape[0], rank)))[0]
    for _ in range(q - 1):
        Q = np.linalg.qr(A @ Q)[0]
    Y = A @ Q
    D, V = np.linalg.eigh(Q.T @ Y)
    kept = 5e-16 * D.max() < D
    B = Y @ (V[:, kept] / np.sqrt(D[kept]) @ V[:, kept].T)
    U, sigma, _ = np.linalg.svd(B, full_matrices=False)
    return U, f(sigma**2)


def whole_array(A, f, rank: int):
    """Our mathematics, with no tall QR or SVD, on whole arrays and in NumPy's BLAS alone."""
    omega = np.random.default_rng(0).standard_normal((A.shape[0], rank))
    Y = A @ omega
    D, V = np.linalg.eigh(omega.T @ Y)
    kept = 5e-16 * D.max() < D
    B = Y @ (V[:, kept] / np.sqrt(D[kept]))
    R = np.linalg.cholesky(B.T @ B).T
    W, sigma, _ = np.linalg.svd(R)
    return B @ np.linalg.solve(R, W), f(sigma**2)


def blocked_kernel_product(points: Points, B: np.ndarray, rows: int) -> np.ndarray:
    """K·B, with scikit-learn's `rbf_kernel` for some rows at a time."""
    from sklearn.metrics.pairwise import rbf_kernel

    X = points.X
    return np.vstack(
        [rbf_kernel(X[i : i + rows], X, gamma=points.gamma) @ B for i in range(0, len(X), rows)]
    )
