"""SciPy's `funm_multiply_krylov`, column by column. Tuned, it is Lanczos without restarts."""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import funm_multiply_krylov

from bench.ladders import lanczos
from bench.tasks import MULTIPLY


def accepts(task):
    return task.quantity == MULTIPLY


def ladders(task):
    return [[{"steps": rung["steps"]} for rung in lanczos(task, can_reorthogonalize=False)]]


def prepare(task, steps=None):
    matrix, columns = task.explicit(), task.B.T.copy()

    def of_hessenberg(H):
        shifted = H + task.shift * np.eye(len(H))
        return {"sqrt": scipy.linalg.sqrtm, "log": scipy.linalg.logm}[task.function](shifted).real

    def of_tridiagonal(T):
        values, vectors = np.linalg.eigh(T)
        return vectors * task.f(values) @ vectors.T

    f = of_tridiagonal if steps else of_hessenberg
    options = {"assume_a": "her", "restart_every_m": steps, "max_restarts": 1} if steps else {}

    def run(seed):
        A = matrix()
        return np.array([funm_multiply_krylov(f, A, b, **options) for b in columns]).T

    return run
