"""The cheapest dense factorisation that gives the answer, by SciPy's LAPACK."""

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from bench.ladders import ranks
from bench.tasks import FIT, LOW_RANK, MULTIPLY, PATH, TRACE

_LARGEST_CHOLESKY = 10_000  # SciPy 1.17.1's threaded one has crashed at n = 16,599


def _by_cholesky(task):
    return task.quantity == TRACE and task.function != "sqrt"


def accepts(task):
    largest = 20_000 if _by_cholesky(task) else 6000
    return task.quantity != FIT and task.A.shape[0] <= largest


def _cholesky(M):
    return scipy.linalg.cholesky(M, lower=True, overwrite_a=True, check_finite=False)


def _logdet(M):
    if len(M) <= _LARGEST_CHOLESKY:
        return 2 * np.log(_cholesky(M).diagonal()).sum()
    h = len(M) // 2
    L = _cholesky(M[:h, :h])
    below = blas.dtrsm(1, L, M[h:, :h], side=1, lower=1, trans_a=1)
    return 2 * np.log(L.diagonal()).sum() + _logdet(blas.dsyrk(-1, below, 1, M[h:, h:], lower=1))


def prepare(task):
    matrix, n, B = task.explicit(task.shift if _by_cholesky(task) else 0), task.A.shape[0], task.B
    rank = ranks(task)[0] if task.quantity == LOW_RANK else n
    options = {"overwrite_a": True, "check_finite": False}

    def run(seed):
        M = matrix()
        M = (M.toarray() if task.is_sparse else M if task.is_kernel else M.copy()).T
        if task.quantity == MULTIPLY:
            values, vectors = scipy.linalg.eigh(M, driver="evd", **options)
            return vectors @ (task.f(values)[:, None] * (vectors.T @ B))
        if task.quantity == LOW_RANK:
            return task.f(
                scipy.linalg.eigh(M, subset_by_index=(n - rank, n - 1), **options)[0]
            ).sum()
        if task.function == "sqrt" or task.quantity == PATH:
            return task.trace_from(scipy.linalg.eigvalsh(M, **options))
        if task.function == "log":
            return _logdet(M)
        inverse = lapack.dtrtri(_cholesky(M), lower=1, overwrite_c=1)[0]
        return n - task.shift * blas.dnrm2(inverse.ravel("K")) ** 2

    return run
