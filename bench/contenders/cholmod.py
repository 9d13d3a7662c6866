"""CHOLMOD, through scikit-sparse. The shifts of a path share one analysis."""

import ctypes
from ctypes.util import find_library
from functools import partial

import numpy as np
import scipy.sparse
from sksparse import cholmod

from bench.tasks import PATH

_ROW_MAJOR, _PLAIN = 101, 111  # constants of CBLAS


def accepts(task):
    return task.is_sparse and (task.is_logdet or task.quantity == PATH)


def prepare(task):
    A = scipy.sparse.csc_matrix(task.A)

    def run(seed):
        factor, values = cholmod.analyze(A), []
        for shift in task.shifts if task.quantity == PATH else [task.shift]:
            factor.cholesky_inplace(A, beta=shift)
            values.append(factor.logdet())
        return np.squeeze(values)

    return run


def gemm(square):
    """That of the system's BLAS, which SuiteSparse is linked to."""
    n, out, number = len(square), np.empty_like(square), ctypes.c_double
    given, dgemm = square.ctypes, ctypes.CDLL(find_library("blas")).cblas_dgemm
    shape = _ROW_MAJOR, _PLAIN, _PLAIN, n, n, n
    return partial(dgemm, *shape, number(1), given, n, given, n, number(0), out.ctypes, n)
