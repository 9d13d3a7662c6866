"""HiGP: Lanczos quadrature after its AFN preconditioner, on H² products in up to three dimensions.

It has no log-determinant of its own, so that is taken from the likelihood of labels near zero.
"""

import os

import higp
import numpy as np

from bench.ladders import geometric

_KINDS = {np.inf: 1, 1.5: 2, 2.5: 3}
_TINY_LABEL = 1e-12


def accepts(task):
    return task.is_kernel and task.is_logdet and task.A.nu in _KINDS and not task.is_tight


def ladders(task):
    """The rank and the fill of the preconditioner, and the steps. The first is its default."""
    return [
        [{"rank": rank, "fill": fill, "steps": steps, "probes": m} for m in geometric(4, 64, 4)]
        for rank, fill, steps in ((50, 0, 10), (300, 20, 10))
    ]


def prepare(task, rank, fill, steps, probes):
    points, n = task.A, task.A.shape[0]
    data, labels = np.ascontiguousarray(points.X.T), np.full(n, _TINY_LABEL)
    parameters = np.log(np.expm1([points.lengthscale, 1.0, task.shift]))  # before its softplus
    options = {"afn_rank": rank, "afn_lfil": fill, "niter": steps, "nvec": probes}
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # it prints every set-up

    def run(seed):
        problem = higp.gprproblem.setup(data, labels, _KINDS[points.nu], seed=seed + 1, **options)
        return 2 * problem.loss(parameters) - n * np.log(2 * np.pi)

    return run
