"""Rough kernels: Vecchia's method and compressed products, from the points and at our defaults."""

import time
from collections.abc import Callable
from importlib import import_module

import numpy as np

import funnystrom as fn
from bench import problems
from bench.figures import Figure, amount
from bench.measure import clock, extra_memory, isolated, race
from bench.problems import NoData, normal

_RANGE, _NOISE = 0.03, 0.01  # of the Matérn 3/2 kernel in the unit square
_RANGE_IN_3D = 0.1
_SHAPES = {"matern12": 0.5, "matern32": 1.5}
_PEER_NEIGHBOURS = 20
_REFERENCE_ATOL = 0.05  # of our own estimate, which stands in where no exact value can be had
_GEMM_ORDER = 4000
_MEMORY_LIMIT = 8e9


def uniform(n: float, d: int = 2) -> np.ndarray:
    return np.random.default_rng(0).random((int(n), d))


def satellite() -> tuple[np.ndarray, ...]:
    """The coordinates and temperatures to train on, and then those to predict."""
    table = np.loadtxt(problems.data_file("satellite.csv.gz"), delimiter=",", skiprows=1)
    train, test = table[table[:, 3] == 1], table[table[:, 3] == 0]
    return train[:, :2], train[:, 2], test[:, :2], test[:, 2]


def gpboost():
    try:
        return import_module("gpboost")
    except ImportError:
        raise NoData("needs gpboost") from None


def _logdet(
    X, atol: float, kind="matern32", lengthscale=_RANGE, shift=_NOISE, rng=0
) -> fn.Estimate:
    K = fn.Kernel(X, kind, lengthscale=lengthscale)
    estimate = fn.logdet(K, shift=shift, atol=atol, rtol=0, rng=rng)
    assert estimate.converged
    return estimate


def _dense_logdet(n: int) -> tuple[float, float]:
    K = fn.Kernel(uniform(n), "matern32", lengthscale=_RANGE)
    seconds, estimate = clock(lambda: fn.factorize(K, shift=_NOISE, method="cholesky").logdet())
    return seconds, estimate.value


def rough_cholesky(scale):
    """logdet to ±1: 20,000 points in 2-D, Matérn 3/2 with lengthscale 0.03, shift 0.01"""
    X = uniform(20_000 * scale)
    (ours,) = race(lambda: _logdet(X, 1), lasting=2)
    theirs, truth = isolated(_dense_logdet, len(X))
    error = abs(_logdet(X, 1).value - truth)
    peer = "K and our own tiled Cholesky"
    yield Figure("time", ours, peer, theirs, "≥", 20, note=f"error {error:.2g}", valid=error <= 1)


def _by_gpboost(X, kind: str, lengthscale: float, shift: float) -> tuple[float, float]:
    """With y = 0, the negative log-likelihood is (log det S + n·log 2π)/2."""
    model_of, start = gpboost().GPModel, time.perf_counter()
    options = {"gp_approx": "vecchia", "num_neighbors": _PEER_NEIGHBOURS}
    model = model_of(gp_coords=X, cov_function="matern", cov_fct_shape=_SHAPES[kind], **options)
    value = model.neg_log_likelihood(np.array([shift, 1, lengthscale]), np.zeros(len(X)))
    return time.perf_counter() - start, 2 * value - len(X) * np.log(2 * np.pi)


def rough_gpboost(scale):
    """logdet to ±1, against GPBoost's set-up and first likelihood with 20 neighbours"""
    gpboost()
    for what, points, *model in (
        ("100,000 points, as above", lambda: uniform(100_000 * scale), "matern32", _RANGE, _NOISE),
        ("satellite, Matérn 1/2", lambda: satellite()[0], "matern12", 0.134, 1e-4),
    ):
        X = points()
        ours, estimate = clock(lambda X=X, model=model: _logdet(X, 1, *model))
        theirs, value = isolated(_by_gpboost, X, *model)
        truth = _logdet(X, _REFERENCE_ATOL, *model, rng=1).value
        errors = f"{abs(estimate.value - truth):.2g} and {abs(value - truth):,.0f}"
        note = f"errors {errors}, from our own value to ±{_REFERENCE_ATOL}"
        yield Figure(what, ours, "GPBoost", theirs, "≥", 1, note=note)


def _time_and_memory(question: str, n: float) -> tuple[float, int]:
    X, seconds = uniform(n), []
    calls: dict[str, Callable] = {
        "logdet": lambda: _logdet(X, 10),
        "solve": lambda: fn.solve(
            fn.Kernel(X, "matern32", lengthscale=_RANGE), normal(len(X), 1), shift=_NOISE, rng=0
        ),
    }
    memory = extra_memory(lambda: seconds.append(clock(calls[question])[0]))
    return seconds[0], memory


def rough_million(scale):
    """The same kernel on 1,000,000 points: logdet to ±10, and a solve"""
    for question in "logdet", "solve":
        (small, _), (large, memory) = (
            isolated(_time_and_memory, question, n * scale) for n in (1e5, 1e6)
        )
        yield Figure(f"{question}, time", large, "100,000 points", small, "≤", 15)
        yield Figure(f"{question}, memory", memory, "the limit", _MEMORY_LIMIT, "≤", 1, "B")


def rough_3d(scale):
    """logdet to ±10: 100,000 points in 3-D, Matérn 3/2 with lengthscale 0.1, shift 0.01"""
    X, square = uniform(100_000 * scale, 3), normal(_GEMM_ORDER, _GEMM_ORDER)
    ours, _ = clock(lambda: _logdet(X, 10, lengthscale=_RANGE_IN_3D))
    rate = 2 * _GEMM_ORDER**3 / race(lambda: square @ square, lasting=0)[0]
    peer = f"a Cholesky at GEMM's {amount(rate / 1e9, 'Gflop/s')}"
    yield Figure("time", ours, peer, len(X) ** 3 / 3 / rate, "≥", 20)


def compress(scale):
    """`K.compress(rtol) @ V` for those kernels: 200,000 points, 16 columns"""
    for d, lengthscale, rtol, target in (2, _RANGE, 1e-8, 20), (3, _RANGE_IN_3D, 1e-6, 5):
        X = uniform(200_000 * scale, d)
        K, V = fn.Kernel(X, "matern32", lengthscale=lengthscale), normal(len(X), 16)
        setup, C = clock(lambda K=K, rtol=rtol: K.compress(rtol))
        (ours,) = race(lambda C=C, V=V: C @ V, lasting=0)
        theirs, exact = clock(lambda K=K, V=V: K @ V)
        error = np.linalg.norm(C @ V - exact) / np.linalg.norm(exact)
        what, note = f"{d}-D, rtol={rtol:g}", f"error {error:.1g}, set-up {amount(setup)}"
        yield Figure(what, ours, "`K @ V`", theirs, "≥", target, note=note, valid=error <= rtol)


CASES = rough_cholesky, rough_gpboost, rough_million, rough_3d, compress
