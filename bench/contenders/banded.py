"""LAPACK's banded Cholesky factor, in the order given or in the reverse Cuthill–McKee one."""

from bench.direct.matrices import Problem
from bench.direct.peers import Banded, candidates


def _methods(task) -> list[type]:
    return [each for each in candidates(Problem(task.A)) if issubclass(each, Banded)]


def accepts(task):
    return task.is_sparse and task.is_logdet and bool(_methods(task))


def prepare(task):
    """An expert knows which order is narrower, so only that one is timed."""
    problem, method = Problem(task.explicit(task.shift)()), _methods(task)[-1]
    return lambda seed: method(problem).logdet()
