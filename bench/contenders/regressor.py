"""scikit-learn's `GaussianProcessRegressor`."""

from sklearn.gaussian_process import GaussianProcessRegressor

from bench.tasks import FIT


def accepts(task):
    return task.quantity == FIT


def prepare(task):
    return lambda seed: task.problem.fit(GaussianProcessRegressor, seed)
