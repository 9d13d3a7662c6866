"""funnystrom at its defaults. It is given the tolerance, and nothing else."""

import numpy as np

import funnystrom as fn
from bench.tasks import FIT, LOW_RANK, MULTIPLY, PATH

_FIRST_BUDGET, _GROWTH = 300, 3  # `spectrum` takes no tolerance, so its user tries again with more


def accepts(task):
    return True


def _path(A, task, seed):
    budget = _FIRST_BUDGET
    while True:
        path = fn.spectrum(A, budget, rng=seed).logdet(task.shifts)
        widths = np.ptp(path.interval, axis=0) / 2
        if np.linalg.norm(widths) <= task.error * np.linalg.norm(path.value):
            return path.value
        budget *= _GROWTH


def prepare(task, **settings):
    """Only the duels of bench.ratios give settings: an absolute tolerance, or a fixed budget."""
    if task.quantity == FIT:
        from funnystrom.sklearn import GaussianProcessRegressor

        return lambda seed: task.problem.fit(GaussianProcessRegressor, seed)
    given, is_kernel, options = task.A, task.is_kernel, settings or {"rtol": task.error}
    B = task.B if task.quantity == MULTIPLY else None
    f = {("sqrt", 0): fn.sqrt, ("log", 1): fn.log1p}.get((task.function, task.shift), task.f)

    def run(seed):
        A = given.operator() if is_kernel else given
        if task.quantity == MULTIPLY:
            return fn.funm_multiply(A, f, B, **options)
        if task.quantity == PATH:
            return _path(A, task, seed)
        if task.function == "identity":
            return fn.nystrom(A, rng=seed, **options).trace()
        if task.quantity == LOW_RANK:
            return fn.funnystrom(A, f, rng=seed, **options).trace()
        if "probes" in options:
            return fn.funnystrompp(A, f, 0, rng=seed, **options).value
        if task.function == "log":
            return fn.logdet(A, shift=task.shift, rng=seed, **options).value
        if task.function == "ridge":
            return fn.effective_dimension(A, task.shift, rng=seed, **options).value
        return fn.trace(A, f, rng=seed, **options).value

    return run
