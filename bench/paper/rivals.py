"""The methods that the paper compares with, in plain NumPy.

`multiply` takes vectors as the rows of a block, and returns their products with A as rows.
"""

import math

import numpy as np
import scipy.linalg


def lanczos(multiply, f, rows, steps):
    """f(A) times each row, after each of the given numbers of steps.

    There is one three-term recurrence for each row, all side by side, and no reorthogonalisation.
    """
    count = max(steps)
    basis = np.empty((count, *rows.shape))
    alpha, beta = np.empty((2, count, len(rows), 1))
    w = rows
    for j in range(count):
        beta[j, :, 0] = np.sqrt(np.vecdot(w, w))
        np.divide(w, np.where(beta[j] > 0, beta[j], 1), out=basis[j])
        w = multiply(basis[j])
        if j:
            w -= beta[j] * basis[j - 1]
        alpha[j, :, 0] = np.vecdot(w, basis[j])
        w -= alpha[j] * basis[j]

    out = np.empty((len(steps), *rows.shape))
    for i in range(len(rows)):
        weights = np.zeros((len(steps), count))
        for weight, d in zip(weights, steps, strict=True):
            nodes, vectors = scipy.linalg.eigh_tridiagonal(
                alpha[:d, i, 0], beta[1:d, i, 0], lapack_driver="stev"
            )
            weight[:d] = vectors @ (f(np.maximum(nodes, 0)) * vectors[0]) * beta[0, i]
        out[:, i] = weights @ basis[:, i]
    return out


def nystrom(rows, products):
    """B, with BBᵀ the Nyström approximation of the matrix that gave these products.

    Inexact products leave the core slightly unsymmetric and indefinite. Like the authors, we
    then take its singular values, which are not pushed towards zero as its eigenvalues are.
    """
    vectors, values, _ = np.linalg.svd(rows @ products.T)
    kept = values > 5e-16 * values[0]
    return products.T @ (vectors[:, kept] / np.sqrt(values[kept]))


def subspace_iteration(multiply, f, rows):
    """tr f(QᵀAQ) for a basis Q of AΩ (Saibaba, Alexanderian and Ipsen): two products a row."""
    Q = scipy.linalg.qr(multiply(rows).T, mode="economic")[0]
    return f(np.maximum(np.linalg.eigvalsh(multiply(Q.T) @ Q), 0)).sum()


def subspace_iteration_bound(eigenvalues, k, p):
    """Their bound on its mean error for f = log1p and one pass, as the paper quotes it."""
    tail, gap = eigenvalues[k:], eigenvalues[k] / eigenvalues[k - 1]
    width = (math.sqrt(len(tail)) + math.sqrt(k + p) + math.sqrt(2)) ** 2
    C = math.e**2 * (k + p) / (p**2 - 1) * (2 * math.pi * (p + 1)) ** (-2 / (p + 1)) * width
    return np.log1p(tail).sum() + np.log1p(gap * C * tail).sum()


def nystrompp(rows, products):
    """Nyström++ (Persson, Cortinovis and Kressner): half the rows sketch, and half probe."""
    half = len(rows) // 2
    B, probes = nystrom(rows[:half], products[:half]), rows[half:]
    residual = np.vdot(probes, products[half:]) - np.linalg.norm(probes @ B) ** 2
    return np.vdot(B, B) + residual / len(probes)
