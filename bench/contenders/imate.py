"""imate's stochastic Lanczos quadrature, which shares the probes among its threads."""

import os
from dataclasses import replace
from functools import partial

import imate
import scipy.sparse

from bench.ladders import lanczos
from bench.tasks import PATH, TRACE


def accepts(task):
    return task.quantity in (TRACE, PATH) and task.by_lanczos


def ladders(task):
    return [lanczos(replace(task, quantity=TRACE))]  # a path is hardest at its least shift


def prepare(task, probes=None, steps=None, reorthogonalize=False):
    options = {"method": "slq", "num_threads": int(os.environ["OMP_NUM_THREADS"])}
    if probes:
        options |= {"min_num_samples": probes, "max_num_samples": probes, "lanczos_degree": steps}
        options |= {"orthogonalize": -1 if reorthogonalize else 0, "error_rtol": 0.0}
    convert = scipy.sparse.csr_matrix if task.is_sparse else lambda A: A
    if task.quantity == PATH:  # it shifts the nodes of one run
        matrix, options = task.explicit(), options | {"parameters": task.shifts}
        return lambda seed: imate.logdet(
            imate.AffineMatrixFunction(convert(matrix())), seed=seed + 1, **options
        )
    estimate = {
        "log": imate.logdet,
        "sqrt": partial(imate.trace, p=0.5),
        "ridge": partial(imate.trlinfrac, coeff=[1.0, 0.0, 1.0, task.shift]),
    }[task.function]
    # Where A is singular, rounding makes some Ritz values negative and their roots NaN.
    jitter = 1e-14 * task.problem.eigenvalues.max() if task.function == "sqrt" else 0.0
    matrix = task.explicit(task.shift if task.function == "log" else jitter)
    return lambda seed: estimate(convert(matrix()), seed=seed + 1, **options)
