"""Gaussian processes and Nyström features, against scikit-learn, GPyTorch and GPBoost.

A fit counts only if the exact likelihood at its result is within 0.5 of the best one known.
"""

import math
import time
import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np

import funnystrom as fn
from bench import problems, rough
from bench.figures import Figure
from bench.measure import clock, isolated, race
from bench.problems import NoData

_NEAR = 0.5  # in the exact log-likelihood
_NOISE = 0.01
_SMALL_FITS = (500, 1), (500, 3), (500, 20), (1500, 8), (2000, 2)  # points and dimensions
_GPYTORCH_TARGET = 5
_ADAM_RATE = 0.1  # as in GPyTorch's tutorials
_RANKS = 100, 400
_SEEDS = range(5)
_HELD_OUT = 1000  # points


def _classes(ours: bool):
    """The two estimators, and the module of kernels."""
    from sklearn import gaussian_process, kernel_approximation

    from funnystrom import sklearn

    first = sklearn if ours else gaussian_process
    second = sklearn if ours else kernel_approximation
    return first.GaussianProcessRegressor, second.Nystroem, gaussian_process.kernels


def _fit(ours: bool, X, y, lengthscale, nu: float, noise: float = 1.0, **options):
    """The seconds, and the fitted model."""
    regressor, _, kernels = _classes(ours)
    kernel = kernels.ConstantKernel() * kernels.Matern(lengthscale, nu=nu) + kernels.WhiteKernel(
        noise
    )
    with warnings.catch_warnings(action="ignore"):  # of parameters that end at a bound
        start = time.perf_counter()
        model = regressor(kernel, random_state=0, **options).fit(X, y)
    return time.perf_counter() - start, model


def _kernel_of(ours: bool, *arguments):
    seconds, model = _fit(ours, *arguments)
    return seconds, model.kernel_


def _exact(kernel, X, y) -> float:
    F = fn.factorize(fn.Kernel(X, kernel), method="cholesky")
    return -(y @ F.solve(y, rtol=1e-6) + F.logdet().value + len(y) * math.log(2 * math.pi)) / 2


def _against_scikit_learn(n: int, d: int, target: float) -> Figure:
    X = rough.uniform(n, d)
    truth = fn.Kernel(X, "matern32", lengthscale=0.05 * d)
    y = np.linalg.cholesky(truth.toarray() + _NOISE * np.eye(n)) @ problems.normal(n, 1)[:, 0]
    start = np.ones(d) if d > 2 else 1.0
    ours, kernel = isolated(_kernel_of, True, X, y, start, 1.5)
    runs = [
        isolated(_kernel_of, False, X, y, start, 1.5, spin=spin)
        for spin in (False, True)[: 1 + (n <= 500)]
    ]
    theirs, best = min(runs, key=lambda run: run[0])
    gap = _exact(kernel, X, y) - _exact(best, X, y)
    what, note = f"{n:,} points in {d}-D", f"our likelihood less theirs {gap:+.2f}"
    return Figure(what, ours, "scikit-learn", theirs, "≥", target, note=note, valid=gap > -_NEAR)


def fit_4000(scale):
    """Fit of variance, lengthscale and noise: Matérn 3/2, from scikit-learn's default values"""
    yield _against_scikit_learn(int(4000 * scale), 2, 20)


def fit_small(scale):
    """The same for fewer points, with a lengthscale for each of more than two dimensions"""
    for n, d in _SMALL_FITS:
        yield _against_scikit_learn(int(n * scale), d, 1)


def _elevators(scale: float) -> tuple[np.ndarray, np.ndarray]:
    X = problems.standardized("elevators.csv.gz")
    y = np.loadtxt(problems.data_file("elevators.csv.gz"), delimiter=",")[:, -1]
    rows = slice(int(len(y) * scale))
    return X[rows], ((y - y.mean()) / y.std())[rows]


def gradient(scale):
    """`log_likelihood` of elevators with 18 lengthscales, and shift=0.1"""
    X, y = _elevators(scale)
    K = fn.Kernel(X, lengthscale=np.full(X.shape[1], math.sqrt(X.shape[1])))
    call = partial(fn.log_likelihood, K, y, shift=0.1, rng=0)
    both, alone = race(partial(call, gradient=True), call, lasting=0)
    yield Figure(
        "value and gradient", both, "the value alone", alone, "≤", 3, note=f"by {call().method}"
    )


def _by_gpytorch(X, y, seconds: float) -> tuple[int, np.ndarray]:
    """Adam in float32, from our starting values. Returns its steps, and θ when time is up."""
    import gpytorch
    import torch

    class Model(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))

    start, d, steps = time.perf_counter(), X.shape[1], 0
    X, y = torch.tensor(X, dtype=torch.float32), torch.tensor(y, dtype=torch.float32)
    model = Model(X, y, gpytorch.likelihoods.GaussianLikelihood())
    model.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=d))
    model.kernel.outputscale, model.kernel.base_kernel.lengthscale = 1.0, math.sqrt(d)
    model.likelihood.noise = 0.1
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=_ADAM_RATE)
    while time.perf_counter() - start < seconds:
        optimizer.zero_grad()
        (-objective(model(X), y)).backward()
        optimizer.step()
        steps += 1
    found = model.kernel.outputscale, model.kernel.base_kernel.lengthscale, model.likelihood.noise
    return steps, np.log(np.concatenate([each.detach().numpy().ravel() for each in found]))


def fit_elevators(scale):
    """Fit of elevators: RBF with a lengthscale for each column"""
    if not find_spec("gpytorch"):
        raise NoData("needs gpytorch")
    X, y = _elevators(scale)
    ours, model = _fit(True, X, y, np.full(X.shape[1], math.sqrt(X.shape[1])), np.inf, 0.1)
    kernel, allowed = model.kernel_, _GPYTORCH_TARGET * ours
    again = _classes(True)[0](kernel, random_state=1)
    with warnings.catch_warnings(action="ignore"):
        value, best = (_exact(each, X, y) for each in (kernel, again.fit(X, y).kernel_))
    steps, theta = isolated(_by_gpytorch, X, y, allowed)
    behind = value - _exact(kernel.clone_with_theta(theta.astype(float)), X, y)
    note = f"a second fit from ours gains {best - value:.2f}; "
    note += f"GPyTorch was stopped after {steps} steps, {behind:,.0f} below us"
    valid = best - value <= _NEAR < behind
    yield Figure(
        "time", ours, "GPyTorch, at least", allowed, "≥", _GPYTORCH_TARGET, note=note, valid=valid
    )


def _satellite_scores(ours: bool, scale: float) -> tuple[float, float, float]:
    """The seconds to fit and predict, the RMSE, and the coverage of 95% intervals."""
    X, y, new, truth = (each[:: round(1 / scale)] for each in rough.satellite())
    design, new_design = (np.column_stack([np.ones(len(each)), each]) for each in (X, new))
    trend = np.linalg.lstsq(design, y)[0]
    y, truth = y - design @ trend, truth - new_design @ trend
    if ours:
        fitting, model = _fit(True, X, y, 1.0, 0.5)
        predicting, (mean, deviations) = clock(lambda: model.predict(new, return_std=True))
    else:
        model_of, start = rough.gpboost().GPModel, time.perf_counter()
        model = model_of(gp_coords=X, cov_function="matern", cov_fct_shape=0.5, gp_approx="vecchia")
        model.fit(y=y)
        fitting = time.perf_counter() - start
        predicting, found = clock(lambda: model.predict(gp_coords_pred=new, predict_var=True))
        mean, deviations = found["mu"], np.sqrt(found["var"])
    errors = np.abs(mean - truth)
    return fitting + predicting, math.sqrt(np.mean(errors**2)), np.mean(errors <= 1.96 * deviations)


def fit_satellite(scale):
    """satellite, less a linear trend: fit a Matérn 1/2, and predict 42,740 points with variances"""
    rough.gpboost(), rough.satellite()
    ours, theirs = (isolated(_satellite_scores, each, scale) for each in (True, False))
    yield Figure("time", ours[0], "GPBoost", theirs[0], "≥", 1)
    note = f"95% intervals cover {ours[2]:.1%} and {theirs[2]:.1%}"
    yield Figure("RMSE", ours[1], "GPBoost", theirs[1], "≤", 1, "", note)


def _features(ours: bool, X, new, rank: int) -> tuple[float, float]:
    """The seconds for the features of X, and the mean of k(x, x) − ‖φ(x)‖² on new points."""
    times, errors = [], []
    for seed in _SEEDS:
        model = _classes(ours)[1](gamma=0.5 / X.shape[1], n_components=rank, random_state=seed)
        times.append(clock(partial(model.fit_transform, X))[0])
        errors.append(1 - np.square(model.transform(new)).sum(axis=1).mean())
    return float(np.median(times)), float(np.mean(errors))


def _to_error(X, new, rank: int, error: float) -> tuple[int, float]:
    """The rank and the seconds with which scikit-learn reaches an error."""
    while (found := _features(False, X, new, rank))[1] > error:
        rank = math.ceil(1.1 * rank)
    return rank, found[0]


def features(scale):
    """`Nystroem`: the trace error on 1,000 new points, and `fit_transform`'s time to our error"""
    for name, file in ("wine", "winequality-white.csv"), ("elevators", "elevators.csv.gz"):
        new, X = np.split(
            np.random.default_rng(0).permutation(problems.standardized(file)), [_HELD_OUT]
        )
        for rank in _RANKS:
            (ours, error), (_, theirs) = (_features(each, X, new, rank) for each in (True, False))
            yield Figure(f"{name}, rank {rank}, error", error, "scikit-learn", theirs, "≤", 1, "")
            needed, seconds = isolated(_to_error, X, new, rank, error, spin=False)
            yield Figure(f"{name}, rank {rank}, time", ours, f"its rank {needed}", seconds, "≥", 1)


CASES = gradient, fit_4000, fit_small, fit_elevators, fit_satellite, features
