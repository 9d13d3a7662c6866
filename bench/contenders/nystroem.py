"""scikit-learn's Nyström approximation from uniformly sampled columns."""

import numpy as np
from sklearn.kernel_approximation import Nystroem

from bench.ladders import ranks
from bench.tasks import LOW_RANK


def accepts(task):
    return task.by_low_rank and task.is_kernel and task.A.nu == np.inf


def ladders(task):
    return [[{"n_components": rank} for rank in ranks(task)]]


def prepare(task, **settings):
    points = task.A

    def run(seed):
        Z = Nystroem(gamma=points.gamma, random_state=seed, **settings).fit_transform(points.X)
        if task.function == "identity":  # Z·Zᵀ is the answer as it stands
            return np.vdot(Z, Z)
        if task.quantity != LOW_RANK:
            return task.trace_from(np.linalg.eigvalsh(Z.T @ Z))
        values, vectors = np.linalg.eigh(Z.T @ Z)
        _eigenvectors = Z @ (vectors / np.sqrt(np.maximum(values, 1e-300)))
        return task.trace_from(values)

    return run
