"""The cases of the calibration. The truth is that of each matrix as stored, in its precision."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse
from scipy.spatial.distance import cdist

import funnystrom as fn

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
ISOLATED = {
    "one tiny": np.append(np.linspace(2, 1, N - 1), 1e-5),
    "one huge": np.append(1e4, np.linspace(2, 1, N - 1)),
}
SHIFT = 0.1
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "sqrt": fn.sqrt,
    "log1p": fn.log1p,
    "ridge": fn.ridge(SHIFT),
    "logdet": lambda x: np.log(x + SHIFT),
    "logdet, no shift": np.log,
}
PRECISIONS = ["float64", "float32"]
CONFIDENCES = [0.95, 0.99, 0.999]
MORE_SEEDS = {0.95: 1, 0.99: 1.5, 0.999: 2.5}  # rarer misses take more runs to count
VECTOR_SEEDS = 0.25  # each run of a vector has hundreds of intervals


# The matrices.


@cache
def rotated(name: str) -> np.ndarray:
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]
    A = basis * (SPECTRA | ISOLATED)[name] @ basis.T
    return (A + A.T) / 2


@cache
def uneven(name: str) -> Any:
    """A graph Laplacian with log-normal weights, or a covariance with log-normal scales."""
    rng = np.random.default_rng(0)
    if name == "graph":
        edges = np.exp(2 * rng.standard_normal(2 * N)), rng.integers(N, size=(2, 2 * N))
        W = scipy.sparse.csr_array(edges, (N, N))
        return scipy.sparse.diags_array((W + W.T).sum(axis=1) + 0.05).tocsr() - (W + W.T)
    X = rng.standard_normal((2 * N, N)) * np.exp(0.7 * rng.standard_normal(N))
    return X.T @ X / len(X)


def line(n: int, diagonal: float = 1.4, coupling: float = -0.2) -> Any:
    bands = [coupling, diagonal, coupling]
    return scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n), format="csr")


@cache
def mesh(side: int = 12, dimensions: int = 3, shift: float = 0.05) -> Any:
    A = line(side, 2.0, -1.0)
    for _ in range(dimensions - 1):
        A = scipy.sparse.kronsum(A, line(side, 2.0, -1.0))
    return scipy.sparse.csr_array(A + shift * scipy.sparse.eye_array(A.shape[0]))


@cache
def awkward(name: str) -> Any:
    """Sparse matrices with a few rows that are unlike the rest."""
    if name in ("coupled pair", "coupled triple"):  # one tiny eigenvalue, on a few rows
        size = 2 if name == "coupled pair" else 3
        return scipy.sparse.block_diag([np.eye(size) - (1 - 1e-3) / size, line(2 * N)], "csr")
    if name == "penalty rows":
        A = mesh(40, 2, 0.5)
        return A + scipy.sparse.diags_array(1e8 * (np.arange(A.shape[0]) < 40), format="csr")
    units = scipy.sparse.diags_array(10 ** np.random.default_rng(0).uniform(-6, 6, 1600))
    return scipy.sparse.csr_array(units @ mesh(40, 2, 0.5) @ units)


@cache
def from_file(path: Path) -> Any:
    return scipy.sparse.csr_array(scipy.io.mmread(path))


@dataclass(frozen=True)
class Points:
    X: np.ndarray
    kind: str

    def astype(self, precision: str) -> "Points":
        return Points(self.X.astype(precision), self.kind)

    def toarray(self) -> np.ndarray:
        r = cdist(self.X, self.X) / np.sqrt(self.X.shape[1])
        return (
            np.exp(-(r**2) / 2) if self.kind == "rbf" else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
        )


@cache
def kernel(kind: str, path: Path | None = None) -> Points:
    if path is None:
        return Points(np.random.default_rng(0).standard_normal((1000, 5)), kind)
    X = np.loadtxt(path, delimiter=",")[:, :-1]
    return Points((X - X.mean(axis=0)) / X.std(axis=0), kind)


def cloud(n: int) -> Points:
    return Points(np.random.default_rng(0).standard_normal((n, 5)), "rbf")


@cache
def scattered(layout: str, n: int, data: Path | None) -> Points:
    """Points in the plane, over some 20 lengthscales."""
    rng = np.random.default_rng(0)
    if layout == "satellite":  # a strip of the image, with the holes that the clouds leave
        table = np.loadtxt(data / "satellite.csv.gz", delimiter=",", skiprows=1)
        return Points(10 * table[table[:, 3] == 1][:n, :2], "matern32")
    X = rng.random((n, 2))
    if layout == "clustered":
        cluster = rng.integers(40, size=n)
        X = X[cluster] + np.geomspace(0.005, 0.1, 40)[cluster, None] * rng.standard_normal((n, 2))
    return Points(30 * X, "matern32")


def in_form(source: Any, form: str, precision: str) -> tuple[Any, np.ndarray]:
    """The input of a call, and the array in float64 that it stands for."""
    if form == "Kernel":
        points = source.astype(precision)
        scale = np.sqrt(points.X.shape[1])
        return fn.Kernel(points.X, points.kind, lengthscale=scale), points.toarray()
    A = (source.toarray() if isinstance(source, Points) else source).astype(precision)
    dense = (A.toarray() if scipy.sparse.issparse(A) else A).astype(np.float64)
    if form == "black box":
        return fn.Operator(None, len(dense), matmat=A.__matmul__, dtype=precision), dense
    return A, dense


# The questions. Each gives a call that takes `rng`, and the truth.


def scaled_inverse(dense: np.ndarray) -> np.ndarray:
    """Accurate whatever the units of the rows."""
    scale = dense.diagonal() ** -0.5
    return np.linalg.inv(dense * scale * scale[:, None]) * scale * scale[:, None]


def inverse_diagonal(dense: np.ndarray) -> np.ndarray:
    """A Cholesky factor needs no scaling."""
    return np.square(scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(dense))[0]).sum(axis=1)


def scaled_logdet(dense: np.ndarray) -> float:
    scale = dense.diagonal() ** -0.5
    return np.linalg.slogdet(dense * scale * scale[:, None])[1] - 2 * np.log(scale).sum()


def trace(name: str, A: Any, dense: np.ndarray, **options: Any) -> tuple[Callable, Any]:
    eye = np.eye(len(dense))
    if name == "logdet":
        return partial(fn.logdet, A, shift=SHIFT, **options), scaled_logdet(dense + SHIFT * eye)
    if name == "logdet, no shift":
        return partial(fn.logdet, A, **options), scaled_logdet(dense)
    if name == "inverse":
        return partial(fn.trace, A, fn.power(-1), **options), scaled_inverse(dense).trace()
    f = FUNCTIONS[name]
    if name == "ridge":
        truth = len(dense) - SHIFT * inverse_diagonal(dense + SHIFT * eye).sum()
        return partial(fn.trace, A, f, **options), truth
    return partial(fn.trace, A, f, **options), f(np.maximum(np.linalg.eigvalsh(dense), 0)).sum()


def diagonal(name: str, A: Any, dense: np.ndarray, **options: Any) -> tuple[Callable, Any]:
    if name == "leverage_scores":
        variances = inverse_diagonal(dense + SHIFT * np.eye(len(dense)))
        return partial(fn.leverage_scores, A, SHIFT, **options), 1 - SHIFT * variances
    if name == "diagonal of inverse":
        return partial(fn.diagonal, A, fn.power(-1), **options), scaled_inverse(dense).diagonal()
    values, vectors = np.linalg.eigh(dense)
    return partial(fn.diagonal, A, fn.log1p, **options), vectors**2 @ np.log1p(values.clip(0))


def likelihood(name: str, K: Any, dense: np.ndarray, **options: Any) -> tuple[Callable, Any]:
    """The derivative in the lengthscale comes from the closed form of each kernel."""
    n, X = len(dense), K._X
    r = cdist(X, X) / np.sqrt(X.shape[1])
    smooth = np.allclose(dense[0], np.exp(-(r[0] ** 2) / 2))
    slope = dense * r**2 if smooth else 3 * r**2 * np.exp(-(3**0.5) * r)
    lower = np.linalg.cholesky(dense + SHIFT * np.eye(n))
    y = lower @ np.random.default_rng(1).standard_normal(n)
    inverse = scipy.linalg.cho_solve((lower, True), np.eye(n))
    weights = inverse @ y
    call = partial(fn.log_likelihood, K, y, shift=SHIFT, **options)
    if name == "likelihood":
        return call, -(y @ weights + n * np.log(2 * np.pi)) / 2 - np.log(lower.diagonal()).sum()
    T = (np.outer(weights, weights) - inverse) / 2
    truth = np.array([np.vdot(T, dense), np.vdot(T, slope), SHIFT * T.trace()])
    return lambda rng: call(gradient=True, rng=rng).gradient, truth


def prepared(name: str, A: Any, dense: np.ndarray, **options: Any) -> tuple[Callable, Any]:
    """A question to a `Factorization` by the named method, with a shift for each row."""
    method, question = name.split(" ")
    n, rng = len(dense), np.random.default_rng(1)
    shift = SHIFT * rng.uniform(0.5, 2, n)
    S = dense + np.diag(shift)
    B, columns = line(n, 1.0, 0.3), rng.standard_normal((n, 5))

    def call(rng: int) -> fn.Estimate:
        F = fn.factorize(A, shift=shift, method=method, rng=rng)
        if question == "inverse_forms":
            return F.inverse_forms(columns, **options)
        return getattr(F, question)(*[B] * (question == "inverse_trace"), **options)

    if question == "logdet":
        return call, scaled_logdet(S)
    inverse = scaled_inverse(S)
    return call, {
        "inverse_diagonal": inverse.diagonal(),
        "inverse_trace": (B @ inverse).trace(),
        "inverse_forms": np.sum(columns * (inverse @ columns), axis=0),
    }[question]


@dataclass
class Case:
    """One question about one matrix, in one form and precision."""

    group: str
    matrix: str
    build: Callable[[], Any]
    question: Callable
    name: str
    form: str
    precision: str
    options: dict[str, Any]
    seeds: float = 1
    """Its share of the seeds that are asked for."""

    def __str__(self) -> str:
        words = [self.matrix, self.name, self.form, self.precision]
        if "max_matvecs" in self.options:
            words.append(f"{self.options['max_matvecs']} products")
        if self.options.get("confidence", 0.95) != 0.95:
            words.append(f"{100 * self.options['confidence']:g}%")
        return ", ".join(words)

    def prepare(self) -> tuple[Callable, Any]:
        A, dense = in_form(self.build(), self.form, self.precision)
        return self.question(self.name, A, dense, **self.options)


def cases(data: Path | None) -> Iterator[Case]:
    yield from _spectra(data)
    yield from _kernels(data)
    yield from _rough_kernels(data)
    yield from _likelihoods()
    yield from _few_rows_apart()
    yield from _polynomial_controls()
    yield from _vectors()
    yield from _factorizations()


def _spectra(data: Path | None) -> Iterator[Case]:
    matrices = {name: partial(rotated, name) for name in SPECTRA}
    matrices |= {name: partial(uneven, name) for name in ("graph", "covariance")}
    if data:
        matrices |= {name: partial(from_file, data / f"{name}.mtx") for name in ("494_bus", "nos3")}
    # Each matrix and function comes in both forms and both precisions, paired alternately.
    for turn, (name, f) in enumerate(itertools.product(matrices, FUNCTIONS)):
        for form, precision in zip(
            ["array", "black box"], PRECISIONS[:: (-1) ** turn], strict=True
        ):
            yield Case("spectra", name, matrices[name], trace, f, form, precision, {"rtol": 0.03})
    # A budget brings in the sparse sign sketch, and intervals that no tolerance shapes.
    budget = {"rtol": 0, "max_matvecs": 300}
    for name, f in itertools.product(matrices, ["sqrt", "log1p"]):
        yield Case("budgets", name, matrices[name], trace, f, "array", "float64", budget)
    for name, confidence in itertools.product(["flat", "algebraic", "spiked"], CONFIDENCES[1:]):
        options = {"rtol": 0.05, "confidence": confidence, "max_matvecs": N - 1}
        seeds = MORE_SEEDS[confidence]
        yield Case(
            "spectra", name, matrices[name], trace, "log1p", "array", "float64", options, seeds
        )


def _kernels(data: Path | None) -> Iterator[Case]:
    shifted = ["sqrt", "log1p", "ridge", "logdet"]
    for turn, kind in enumerate(["rbf", "matern32"]):
        build = partial(kernel, kind)
        for f, precision in zip(shifted, 2 * PRECISIONS[:: (-1) ** turn], strict=True):
            yield Case(
                "kernels", f"{kind} kernel", build, trace, f, "Kernel", precision, {"rtol": 0.02}
            )
    if data:
        wine = partial(kernel, "rbf", data / "winequality-white.csv")
        for f, form, precision, rtol in [
            ("sqrt", "Kernel", "float64", 0.3),
            ("log1p", "black box", "float32", 0.05),
            ("ridge", "array", "float32", 0.05),
            ("logdet", "Kernel", "float64", 0.01),
        ]:
            yield Case("kernels", "wine", wine, trace, f, form, precision, {"rtol": rtol}, 0.5)


def _rough_kernels(data: Path | None) -> Iterator[Case]:
    """Vecchia's method. The planner compresses the products with the larger matrices."""
    layouts = ["uniform", "clustered"] + ["satellite"] * bool(data)
    for layout, (n, seeds) in itertools.product(layouts, [(3500, 1), (12_000, 0.25)]):
        group = "rough kernels" + ", compressed" * (seeds < 1)
        name, build = f"{layout} {n}", partial(scattered, layout, n, data)
        precision = PRECISIONS[layout == "clustered" and seeds == 1]
        yield Case(group, name, build, trace, "logdet", "Kernel", precision, {"rtol": 3e-4}, seeds)
        if layout != "clustered":
            arguments = trace, "ridge", "Kernel", precision, {"rtol": 3e-3}, seeds / 2
            yield Case(group, name, build, *arguments)
    arguments = diagonal, "leverage_scores", "Kernel", "float64", {"rtol": 0.03}, VECTOR_SEEDS / 2
    yield Case(
        "rough kernels", "uniform 3500", partial(scattered, "uniform", 3500, data), *arguments
    )


def _likelihoods() -> Iterator[Case]:
    """The gradient is judged as a vector, with no tolerance of its own."""
    matrices = {
        "uniform 3500": partial(scattered, "uniform", 3500, None),
        "clustered 3500": partial(scattered, "clustered", 3500, None),
        "rbf 3500": partial(cloud, 3500),
    }
    for matrix, name in itertools.product(matrices, ["likelihood", "gradient"]):
        arguments = likelihood, name, "Kernel", "float64", {"atol": 0.5}, VECTOR_SEEDS
        yield Case("likelihoods and gradients", matrix, matrices[matrix], *arguments)


def _few_rows_apart() -> Iterator[Case]:
    """A budget below n shuts the exact route, which would answer most of these."""
    questions = [
        ("isolated eigenvalues", "one tiny", rotated, "logdet, no shift", 0.02),
        ("isolated eigenvalues", "one tiny", rotated, "inverse", 0.5),
        ("isolated eigenvalues", "one huge", rotated, "sqrt", 0.02),
        ("isolated eigenvalues", "one huge", rotated, "logdet", 0.02),
        ("coupled rows", "coupled pair", awkward, "inverse", 0.2),
        ("coupled rows", "coupled triple", awkward, "inverse", 0.2),
        ("coupled rows", "coupled triple", awkward, "logdet, no shift", 0.01),
        ("penalty rows and mixed units", "penalty rows", awkward, "log1p", 0.01),
        ("penalty rows and mixed units", "mixed units", awkward, "logdet, no shift", 0.01),
    ]
    for (group, name, build, f, rtol), confidence in itertools.product(questions, CONFIDENCES):
        options = {"rtol": rtol, "confidence": confidence, "max_matvecs": N - 1}
        for precision in PRECISIONS if confidence == 0.95 else PRECISIONS[:1]:
            arguments = trace, f, "array", precision, options, MORE_SEEDS[confidence]
            yield Case(group, name, partial(build, name), *arguments)
        if confidence == 0.95 and build is awkward:
            for precision in PRECISIONS:
                arguments = trace, f, "array", precision, {"rtol": 1e-6}, 0.01
                yield Case("exact routes", name, partial(build, name), *arguments)


def _polynomial_controls() -> Iterator[Case]:
    """A budget that allows more than one batch on a sparse matrix raises the degree."""
    matrices = {
        "3-D mesh": mesh,
        "2-D mesh": partial(mesh, 45, 2, 0.02),
        "coupled pair": partial(awkward, "coupled pair"),
        "penalty rows": partial(awkward, "penalty rows"),
    }
    names = ["sqrt", "logdet", "ridge", "logdet, no shift"]
    for turn, (matrix, name) in enumerate(itertools.product(matrices, names)):
        options = {"rtol": 0, "max_matvecs": 1200}
        arguments = trace, name, "array", PRECISIONS[turn % 3 == 0], options, 0.5
        yield Case("polynomial controls", matrix, matrices[matrix], *arguments)


def _vectors() -> Iterator[Case]:
    matrices = {
        "flat": (partial(rotated, "flat"), "array"),
        "algebraic": (partial(rotated, "algebraic"), "black box"),
        "graph": (partial(uneven, "graph"), "array"),
        "penalty rows": (partial(awkward, "penalty rows"), "array"),
        "rbf kernel": (partial(kernel, "rbf"), "Kernel"),
    }
    names = ["diagonal of log1p", "leverage_scores"]
    for turn, (matrix, name, precision) in enumerate(
        itertools.product(matrices, names, PRECISIONS)
    ):
        build, form = matrices[matrix]
        options = {"rtol": 0.1, "max_matvecs": N - 1, "confidence": CONFIDENCES[turn % 3]}
        yield Case(
            "diagonals", matrix, build, diagonal, name, form, precision, options, VECTOR_SEEDS
        )
        yield Case(
            "exact routes", matrix, build, diagonal, name, form, precision, {"rtol": 1e-5}, 0.01
        )
    for precision in PRECISIONS:
        name, options = "diagonal of inverse", {"rtol": 0.1, "max_matvecs": 1700}
        yield Case(
            "diagonals", "3-D mesh", mesh, diagonal, name, "array", precision, options, VECTOR_SEEDS
        )


def _factorizations() -> Iterator[Case]:
    matrices = {
        "cholesky": [("3-D mesh", mesh, "array"), ("rbf kernel", partial(kernel, "rbf"), "Kernel")],
        "jacobi": [("graph", partial(uneven, "graph"), "array")],
        "vecchia": [("3-D mesh", mesh, "array")],
        "nystrom": [("rbf kernel", partial(kernel, "rbf"), "Kernel")],
    }
    questions = {
        "logdet": 2e-3,
        "inverse_diagonal": 0.1,
        "inverse_trace": 0.03,
        "inverse_forms": 1e-3,
    }
    for method, (turn, (question, rtol)) in itertools.product(
        matrices, enumerate(questions.items())
    ):
        for matrix, build, form in matrices[method]:
            # B has entries where A has none, or A is dense, so its trace takes probes even then.
            exact = method == "cholesky" and question != "inverse_trace"
            vector = question in ("inverse_diagonal", "inverse_forms")
            seeds = 0.01 if exact else VECTOR_SEEDS if vector else 1
            arguments = (
                prepared,
                f"{method} {question}",
                form,
                PRECISIONS[turn % 2],
                {"rtol": rtol},
                seeds,
            )
            yield Case("exact routes" if exact else "preconditioners", matrix, build, *arguments)
