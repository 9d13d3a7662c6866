"""scikit-primate's Lanczos matrix function, alone or under its Hutchinson estimator."""

import numpy as np
from primate.operators import MatrixFunction
from primate.trace import hutch
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bench.ladders import lanczos
from bench.tasks import MULTIPLY, TRACE


def accepts(task):
    return task.quantity in (TRACE, MULTIPLY) and task.by_lanczos


def ladders(task):
    return [lanczos(task)]


def prepare(task, probes=None, steps=None, reorthogonalize=False):
    matrix, B = task.explicit(), task.B
    degree = {"deg": steps, "orth": steps if reorthogonalize else 0} if steps else {}
    stop = {"converge": "count", "count": probes} if probes else {}

    def run(seed):
        # A dense array is three times as fast when it is given as an operator.
        A = matrix() if task.is_sparse else aslinearoperator(matrix())
        function = MatrixFunction(A, task.f, **degree)
        if task.quantity == MULTIPLY:
            return np.column_stack([function @ b for b in B.T])
        if reorthogonalize:  # in 0.5.6 `quad` keeps the last probe's basis; `matvec` clears it
            function = LinearOperator(A.shape, function.matvec, dtype=float)
        return hutch(function, seed=seed, **stop)

    return run
