"""The calibration's cases for spectra, posteriors, and traces from few products."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import funnystrom as fn
from bench.calibration_cases import (
    CONFIDENCES,
    MORE_SEEDS,
    PRECISIONS,
    SPECTRA,
    Case,
    N,
    awkward,
    kernel,
    mesh,
    rotated,
    uneven,
)

_BUDGET = 400  # well short of n, so that no route is exact
_PATH = np.geomspace(1e-2, 10, 7)
_QUANTILES = np.array([0, 0.02, 0.3, 0.7, 0.98, 1])


def from_spectrum(name: str, A: Any, dense: np.ndarray, **options: Any) -> tuple[Callable, Any]:
    """Counts run between the midpoints of gaps, at some quantiles of the eigenvalues."""
    values, budget = np.linalg.eigvalsh(dense).clip(0), options.pop("max_matvecs")
    if name == "counts":
        middles = np.concatenate([[0], (values[1:] + values[:-1]) / 2, [np.inf]])
        edges = middles[np.round(_QUANTILES * len(values)).astype(int)]
        low, high = edges[:-1], edges[1:]
        truth = ((low[:, None] <= values) & (values <= high[:, None])).sum(axis=1)
        return lambda rng: fn.spectrum(A, budget, rng=rng).count(low, high, **options), truth
    method, argument, truth = {
        "path of logdets": ("logdet", _PATH, np.log(values + _PATH[:, None]).sum(axis=1)),
        "path of dimensions": (
            "effective_dimension",
            _PATH,
            (values / (values + _PATH[:, None])).sum(axis=1),
        ),
        "entropy by spectrum": ("trace", fn.entropy, fn.entropy(values).sum()),
    }[name]
    return lambda rng: getattr(fn.spectrum(A, budget, rng=rng), method)(argument, **options), truth


def few_products(name: str, A: Any, dense: np.ndarray, **options: Any) -> tuple[Callable, Any]:
    return partial(fn.trace, A, **options), dense.trace()


def posterior(name: str, A: Any, dense: np.ndarray, **options: Any) -> tuple[Callable, Any]:
    """The matrix is H. The prior is that of a random walk that reverts to its mean."""
    n, rank = len(dense), options.pop("max_matvecs")
    precision = mesh(n, 1, 0.2)
    inverse = np.linalg.inv(dense + precision)
    call = partial(fn.posterior, A, prior_precision=precision, rank=rank)
    if name == "posterior variance":
        return lambda rng: call(rng=rng).variance(), inverse.diagonal()
    truth = -np.linalg.slogdet(precision @ inverse)[1] / 2
    return lambda rng: call(rng=rng).information_gain, truth


def step(rank: int) -> np.ndarray:
    """A sketch of this very rank may all but miss one direction, and must not be blind to that."""
    return np.diag(np.where(np.arange(N) < rank, 10.0, 1e-4))


def steep(ratio: float) -> np.ndarray:
    return np.diag(ratio ** np.arange(100.0))


def cases() -> Iterator[Case]:
    matrices = {name: partial(rotated, name) for name in [*SPECTRA, "one tiny", "one huge"]}
    others = {
        "graph": (partial(uneven, "graph"), "array"),
        "coupled pair": (partial(awkward, "coupled pair"), "array"),
        "3-D mesh": (mesh, "array"),
        "rbf kernel": (partial(kernel, "rbf"), "Kernel"),
    }
    forms = itertools.cycle(["array", "black box", "array"])
    inputs = {name: (build, next(forms)) for name, build in matrices.items()} | others
    questions = ["counts", "path of logdets", "path of dimensions", "entropy by spectrum"]
    for row, (matrix, (build, form)) in enumerate(inputs.items()):
        for name in questions[0], questions[1 + row % 3]:
            confidence = CONFIDENCES[row // 3 % 3 * (row % 3 == 0)]
            options = {"max_matvecs": _BUDGET, "confidence": confidence}
            arguments = from_spectrum, name, form, PRECISIONS[row % 2], options
            group = "counts" if name == "counts" else "paths and entropies"
            yield Case(group, matrix, build, *arguments, MORE_SEEDS[confidence] / 2)

    matrices = {name: matrices[name] for name in SPECTRA} | {"step at 30": partial(step, 30)}
    for row, (matrix, build) in enumerate(matrices.items()):
        for budget, confidence in (30, 0.95), (100, CONFIDENCES[row % 3]):
            options = {"rtol": 0, "max_matvecs": budget, "confidence": confidence}
            arguments = few_products, "tr A", "black box", PRECISIONS[row % 2], options
            yield Case("tr A from few products", matrix, build, *arguments, MORE_SEEDS[confidence])
        for name, seeds in ("information gain", 1), ("posterior variance", 0.25):
            arguments = posterior, name, "black box", PRECISIONS[row % 2], {"max_matvecs": 30}
            yield Case("posteriors", matrix, build, *arguments, seeds)
    for ratio, rank in (0.1, 8), (0.3, 16), (0.6, 10):
        arguments = posterior, "information gain", "array", "float64", {"max_matvecs": rank}
        yield Case("posteriors", f"powers of {ratio}", partial(steep, ratio), *arguments, 2)
