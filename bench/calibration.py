"""Do the intervals hold? Many seeds on every kind of spectrum, function, input and precision.

    python -m bench.calibration [--data DIR] [--seeds 200] [--only WORD ...]

A case passes if the 95% interval covers the truth in at least 92% of the runs, the tolerance holds
in as many of those that converged, and the median half-width is within 4 times the RMS error.
The last is asked only where sampling makes up most of the interval.
"""

import argparse
import itertools
import multiprocessing
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.io
import scipy.sparse
from scipy.spatial.distance import cdist

import funnystrom as fn
from funnystrom._planning.driver import Driver

N = 700
INDEX = np.arange(1.0, N + 1)
SPECTRA = {
    "flat": np.linspace(2, 1, N),
    "algebraic": 100 / INDEX**2,
    "exponential": 10 * 0.97**INDEX + 1e-3,
    "stepped": np.where(INDEX <= 100, 10.0, np.where(INDEX <= 400, 0.3, 0.01)),
    "ill-conditioned": np.geomspace(1e2, 1e-4, N),
    "spiked": np.append([30.0, 8.0, 3.0], np.ones(N - 3)),
}
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "sqrt": fn.sqrt,
    "log1p": fn.log1p,
    "ridge": fn.ridge(0.1),
    "logdet": lambda x: np.log(x + 0.1),
    "logdet, no shift": np.log,
}


@dataclass
class Case:
    """One matrix in one form and precision, with one function."""

    matrix: str
    function: str
    form: str
    precision: str
    build: Callable[[], tuple[Any, np.ndarray]]
    options: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.matrix}, {self.function}, {self.form}, {self.precision}"


@dataclass
class Outcome:
    """What the runs of a case showed."""

    covered: float
    within: float
    padding: float
    sampled: bool
    converged: float
    method: str

    @property
    def holds(self) -> bool:
        return min(self.covered, self.within) >= 0.92 and (self.padding <= 4 or not self.sampled)


@cache
def rotated(name: str) -> tuple[np.ndarray, np.ndarray]:
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]
    A = basis * SPECTRA[name] @ basis.T
    return (A + A.T) / 2, SPECTRA[name]


@cache
def uneven(name: str) -> tuple[Any, np.ndarray]:
    """A graph Laplacian with log-normal weights, or a covariance with log-normal scales."""
    rng = np.random.default_rng(0)
    if name == "graph":
        edges = np.exp(2 * rng.standard_normal(2 * N)), rng.integers(N, size=(2, 2 * N))
        W = scipy.sparse.csr_array(edges, (N, N))
        A = scipy.sparse.diags_array((W + W.T).sum(axis=1) + 0.05).tocsr() - (W + W.T)
        return A, np.linalg.eigvalsh(A.toarray())
    X = rng.standard_normal((2 * N, N)) * np.exp(0.7 * rng.standard_normal(N))
    A = X.T @ X / len(X)
    return A, np.linalg.eigvalsh(A)


@cache
def from_file(path: Path) -> tuple[Any, np.ndarray]:
    A = scipy.io.mmread(path).tocsr()
    return A, np.linalg.eigvalsh(A.toarray())


@cache
def kernel(kind: str, path: Path | None = None) -> tuple[Any, np.ndarray]:
    """Points with their kernel, and its eigenvalues."""
    if path is None:
        X = np.random.default_rng(0).standard_normal((1000, 5))
    else:
        X = np.loadtxt(path, delimiter=",")[:, :-1]
        X = (X - X.mean(axis=0)) / X.std(axis=0)
    r = cdist(X, X) / np.sqrt(X.shape[1])
    K = np.exp(-(r**2) / 2) if kind == "rbf" else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    return (X, kind, K), np.maximum(np.linalg.eigvalsh(K), 0)


def in_form(A: Any, form: str, precision: str) -> Any:
    if isinstance(A, tuple):
        X, kind, A = A
        if form == "Kernel":
            return fn.Kernel(X.astype(precision), kind, lengthscale=np.sqrt(X.shape[1]))
    A = A.astype(precision)
    if form == "black box":
        return fn.Operator(None, A.shape[0], matmat=A.__matmul__, dtype=precision)
    return A


def cases(data: Path | None) -> Iterator[Case]:
    precisions, forms = ["float64", "float32"], ["array", "black box"]
    matrices = {name: partial(rotated, name) for name in SPECTRA}
    matrices |= {name: partial(uneven, name) for name in ("graph", "covariance")}
    if data:
        matrices |= {name: partial(from_file, data / f"{name}.mtx") for name in ("494_bus", "nos3")}
    # Each matrix and function comes in both forms and both precisions, paired alternately.
    for turn, (name, f) in enumerate(itertools.product(matrices, FUNCTIONS)):
        for form, precision in zip(forms, precisions[:: (-1) ** turn], strict=True):
            yield Case(name, f, form, precision, matrices[name], {"rtol": 0.03})

    # A budget brings in the sparse sign sketch, and intervals that no tolerance shapes.
    budget = {"rtol": 0, "max_matvecs": 300}
    for name, f in itertools.product(matrices, ["sqrt", "log1p"]):
        yield Case(name, f, "300 products", "float64", matrices[name], budget)

    shifted = ["sqrt", "log1p", "ridge", "logdet"]
    for turn, kind in enumerate(["rbf", "matern32"]):
        for f, precision in zip(shifted, 2 * precisions[:: (-1) ** turn], strict=True):
            yield Case(
                f"{kind} kernel", f, "Kernel", precision, partial(kernel, kind), {"rtol": 0.02}
            )
    if data:
        wine = partial(kernel, "rbf", data / "winequality-white.csv")
        for f, form, precision, rtol in [
            ("sqrt", "Kernel", "float64", 0.3),
            ("log1p", "black box", "float32", 0.05),
            ("ridge", "array", "float32", 0.05),
            ("logdet", "Kernel", "float64", 0.01),
        ]:
            yield Case("wine", f, form, precision, wine, {"rtol": rtol})


def run(case: Case, seeds: range) -> Outcome:
    source, values = case.build()
    A, f = in_form(source, case.form, case.precision), FUNCTIONS[case.function]
    truth = f(values).sum()
    call = (
        partial(fn.logdet, A, shift=0.1) if case.function == "logdet" else partial(fn.trace, A, f)
    )
    # The driver's last reading tells what share of each interval is due to sampling.
    readings, finish = [], Driver.finish

    def recording(driver: Driver, reading: Any, method: str) -> Any:
        readings.append(reading)
        return finish(driver, reading, method)

    with (
        mock.patch.object(Driver, "finish", recording),
        warnings.catch_warnings(action="ignore", category=fn.ConvergenceWarning),
    ):
        runs = [call(rng=seed, **case.options) for seed in seeds]
    errors = np.array([each.value for each in runs]) - truth
    low, high = np.array([each.interval for each in runs]).T
    converged = np.array([each.converged for each in runs])
    missed = converged & (np.abs(errors) > (case.options["rtol"] or np.inf) * abs(truth))
    sampled = np.mean([2 * each.sampling > each.error for each in readings]) > 0.5
    return Outcome(
        covered=np.mean((low <= truth) & (truth <= high)),
        within=1 - missed.sum() / max(converged.sum(), 1),
        padding=np.median(high - low) / 2 / (np.sqrt(np.mean(errors**2)) or np.nan),
        sampled=sampled,
        converged=converged.mean(),
        method=Counter(each.method for each in runs).most_common(1)[0][0],
    )


def run_named(data: Path | None, seeds: int, name: str) -> tuple[Outcome, float]:
    """One case on one thread, as a worker runs it, and its processor time."""
    start = time.process_time()
    with fn.threads(1):
        outcome = run(next(case for case in cases(data) if str(case) == name), range(seeds))
    return outcome, time.process_time() - start


def summary(results: list[tuple[str, Outcome]]) -> Iterator[str]:
    """A Markdown table with the worst case of each matrix."""
    yield "| Matrix | Cases | Least covered | Least within tolerance | Most half-width / RMS |"
    yield "|---|---|---|---|---|"
    for name in dict.fromkeys(matrix for matrix, _ in results):
        group = [outcome for matrix, outcome in results if matrix == name]
        paddings = [each.padding for each in group if each.sampled]
        yield (
            f"| {name} | {len(group)} | {min(each.covered for each in group):.1%} | "
            f"{min(each.within for each in group):.1%} | "
            f"{f'{max(paddings):.1f}' if paddings else 'none sampled'} |"
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, help="the folder of the real matrices")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", nargs="+", default=[], help="words that a case's name must hold")
    arguments = parser.parse_args()
    names = [str(case) for case in cases(arguments.data)]
    chosen = [name for name in names if all(word in name for word in arguments.only)]
    results = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as executor:
        outcomes = executor.map(partial(run_named, arguments.data, arguments.seeds), chosen)
        for case, (outcome, seconds) in zip(chosen, outcomes, strict=True):
            results.append((case.partition(",")[0], outcome))
            print(
                f"{case:56} covered {outcome.covered:6.1%}  within {outcome.within:6.1%}  "
                f"padding {outcome.padding:6.1f}{'*' if outcome.sampled else ' '} "
                f"converged {outcome.converged:4.0%}  "
                f"{outcome.method:16} {seconds:5.1f} s"
                f"{'' if outcome.holds else '  FAILS'}",
                flush=True,
            )
    print("", *summary(results), sep="\n")
    return not all(outcome.holds for _, outcome in results)


if __name__ == "__main__":
    sys.exit(main())
