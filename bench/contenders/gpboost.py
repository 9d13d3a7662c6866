"""GPBoost's Vecchia approximation, with the fewest neighbours that meet the error."""

import numpy as np
from gpboost import GPModel

from bench.tasks import FIT

_NEIGHBOURS = 10, 15, 20, 30, 45, 70, 100, 150


def accepts(task):
    return task.is_kernel and (task.is_logdet or task.quantity == FIT) and not task.is_tight


def ladders(task):
    return [[{"neighbours": count} for count in _NEIGHBOURS]]


def prepare(task, neighbours):
    points, n = task.A, task.A.shape[0]
    options = {"gp_approx": "vecchia", "num_neighbors": neighbours, "gp_coords": points.X}
    lengthscale = points.lengthscale
    if points.nu == np.inf:  # its Gaussian covariance is exp(−r²)
        options, lengthscale = options | {"cov_function": "gaussian"}, lengthscale * 2**0.5
    else:
        each_axis = task.quantity == FIT and task.problem.each_axis
        options |= {"cov_function": "matern" + "_ard" * each_axis, "cov_fct_shape": points.nu}

    def run(seed):
        model = GPModel(seed=seed, **options)
        if task.quantity == FIT:
            model.fit(y=task.problem.y)
            noise, *others = np.atleast_2d(model.get_cov_pars(format_pandas=False))[0]
            return np.log([*others, noise])
        value = model.neg_log_likelihood(np.array([task.shift, 1, lengthscale]), np.zeros(n))
        return 2 * value - n * np.log(2 * np.pi)

    return run
