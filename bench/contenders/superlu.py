"""SciPy's `splu`, with a symmetric ordering and no pivoting."""

from bench.direct.matrices import Problem
from bench.direct.peers import SuperLU


def accepts(task):
    return task.is_sparse and task.is_logdet


def prepare(task):
    problem = Problem(task.explicit(task.shift)())
    return lambda seed: SuperLU(problem).logdet()
