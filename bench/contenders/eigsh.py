"""SciPy's ARPACK, tuned to the least rank that can meet the error and a loose tolerance."""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from bench.ladders import ranks
from bench.tasks import LOW_RANK


def accepts(task):
    return task.by_low_rank


def ladders(task):
    return [[{"k": k, "ncv": 3 * k // 2, "tol": 0.1} for k in ranks(task)[:3]]]


def prepare(task, **settings):
    matrix, vectors = task.explicit(), task.quantity == LOW_RANK

    def run(seed):
        A = M = matrix()
        if settings and not task.is_sparse:  # half the reading, and in the BLAS that ARPACK uses
            A = LinearOperator(M.shape, lambda x: scipy.linalg.blas.dsymv(1, M.T, x), dtype=float)
        start = np.random.default_rng(seed).standard_normal(A.shape[0])
        found = eigsh(A, v0=start, return_eigenvectors=vectors, **settings)
        return task.trace_from(found[0] if vectors else found)

    return run
