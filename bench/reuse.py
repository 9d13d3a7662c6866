"""One run for many answers: paths of shifts, posteriors, and what a stream's one pass gives."""

import math
import tempfile
import warnings
from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import splu

import funnystrom as fn
from bench import problems
from bench.figures import Figure, amount
from bench.ladders import geometric
from bench.measure import clock, isolated, resident
from bench.problems import NoData

_SHIFTS = 30
_PATH_SEEDS = range(5)
_SEEDS = range(20)
_PATH_RTOL = 1e-3
_VARIANCE_ERROR = 0.01
_FILE_BYTES, _FILE_COLUMNS, _FILE_RANK = 8e9, 2000, 100
_MEMORY_LIMIT = 1e9


def _rms(errors) -> float:
    return math.sqrt(np.mean(np.square(list(errors))))


def _black_box(problem) -> fn.Operator:
    """Its products are all that a call can count on, and a cosine transform makes them quick."""
    values = problem.eigenvalues
    return fn.Operator(None, len(values), matmat=lambda B: problem.apply(lambda x: x, B))


def _least(ladder: list[int], error_at: Callable[[int], float], error: float) -> tuple[int, float]:
    """The first rung that meets the error, by bisection, or else the last."""
    error_at = cache(error_at)
    rung = ladder[bisect_left(ladder, True, hi=len(ladder) - 1, key=lambda k: error_at(k) <= error)]
    return rung, error_at(rung)


def path(scale):
    """logdet at 30 shifts over three decades: `spectrum`, against 30 calls with rtol=1e-3"""
    n = int(20_000 * scale)
    algebraic, flat, mesh = problems.algebraic(n), problems.flat(n), problems.Laplacian(4.5 * n)
    for what, A, problem, low in (
        ("black box, λᵢ = 100/i²", _black_box(algebraic), algebraic, 1e-3),
        ("black box, λ from 0.1 to 10", _black_box(flat), flat, 1e-2),
        ("sparse Laplacian + 0.1·I", mesh.given, mesh, 1e-2),
    ):
        yield _path(what, A, problem.eigenvalues, np.geomspace(low, 1000 * low, _SHIFTS))


def _path(what: str, A, eigenvalues: np.ndarray, shifts: np.ndarray) -> Figure:
    truth = np.log(eigenvalues + shifts[:, None]).sum(axis=1)
    products, worst = [], []
    for seed in _PATH_SEEDS:
        rng = np.random.default_rng(seed)
        calls = [fn.logdet(A, shift=shift, rtol=_PATH_RTOL, rng=rng) for shift in shifts]
        products.append(sum(each.matvecs for each in calls))
        worst.append(np.abs([each.value for each in calls] / truth - 1).max())

    def error_at(budget: int) -> float:
        runs = (fn.spectrum(A, budget, rng=seed) for seed in _PATH_SEEDS)
        return _rms(np.abs(S.logdet(shifts).value / truth - 1).max() for S in runs)

    theirs, error = float(np.mean(products)), _rms(worst)
    ours, found = _least(geometric(100, theirs / 2, 1.2), error_at, error)
    note = f"worst relative errors {found:.2g} and {error:.2g}"
    return Figure(what, ours, "30 calls", theirs, "≥", 5, "products", note, found <= error)


def double_pass(H, precision, solve: Callable, k: int, seed: int) -> np.ndarray:
    """What the data take off the variances, from 2k products with H.

    This is the double-pass eigensolver of Villa, Petra and Ghattas, "hIPPYlib", ACM TOMS 47 (2021).
    All k pairs are kept, which is more accurate than to drop the oversampled ones.
    """
    Y = solve(H @ np.random.default_rng(seed).standard_normal((H.shape[0], k)))
    Z = np.linalg.qr(Y)[0]
    Q = scipy.linalg.solve_triangular(np.linalg.cholesky(Z.T @ (precision @ Z)), Z.T, lower=True).T
    values, vectors = np.linalg.eigh(Q.T @ (H @ Q))
    return np.square(Q @ vectors) @ (values / (1 + values))


def posterior(scale):
    """The gallery's inverse problem on a 64 × 64 grid: products with H for variances to 1%"""
    for noise in 1e-1, 1e-2, 1e-3:
        yield from _posterior(max(8 * round(8 * scale), 16), noise)


def _posterior(grid: int, noise: float):
    problem = fn.gallery.inverse_problem(grid)
    precision = problem.prior_precision
    F = (problem.forward.T @ np.eye(problem.forward.shape[0])).T / noise
    H, solve = fn.Gram(F), splu(precision.tocsc()).solve
    prior, CF = solve(np.eye(H.shape[0])).diagonal(), solve(F.T)
    truth = prior - np.sum(CF * np.linalg.solve(np.eye(len(F)) + F @ CF, CF.T).T, axis=1)

    def error(variances_by: Callable) -> Callable[[int], float]:
        def at(k: int) -> float:
            return _rms(np.abs(variances_by(k, seed) / truth - 1).max() for seed in _SEEDS[:8])

        return at

    def by_us(k: int, seed: int) -> np.ndarray:
        return fn.posterior(H, prior_precision=precision, rank=k, rng=seed).variance().value

    def by_them(k: int, seed: int) -> np.ndarray:
        return prior - double_pass(H, precision, solve, k, seed)

    ladder = geometric(4, len(F), 1.05)
    ours, found = _least(ladder, error(by_us), _VARIANCE_ERROR)
    theirs, _ = _least(ladder, error(by_them), _VARIANCE_ERROR)
    asked = fn.posterior(H, prior_precision=precision, rtol=_VARIANCE_ERROR, rng=0).matvecs
    note = f"each at its least rank for the worst point; `rtol=0.01` takes {asked}"
    valid = found <= _VARIANCE_ERROR
    yield Figure(
        f"noise {noise:g}", ours, "the double pass", 2 * theirs, "≥", 2, "products", note, valid
    )


def stream_trace(scale):
    """`Sketch.trace` at rank 30 and 100, n = 4,000: the error. A power law is its best case"""
    n = int(4000 * scale)
    law = 100 / np.arange(1.0, n + 1) ** 2
    for what, values, target in (
        ("λᵢ = 100/i²", law, 3),
        ("the same, ending at i = 300", law * (np.arange(n) < 300), 1),
        ("λᵢ = 10·0.95ⁱ", problems.exponential(n).eigenvalues, 1),
    ):
        A = problems.Prescribed(values).given
        for rank in 30, 100:
            sketches = [fn.Sketch(n, rank, rng=seed) for seed in _SEEDS]
            for s in sketches:
                s.update(A)
            for f in fn.log1p, fn.sqrt:
                truth = f(values).sum()
                ours = _rms(s.trace(f).value - truth for s in sketches)
                theirs = _rms(s.nystrom().apply(f).trace() - truth for s in sketches)
                yield Figure(
                    f"{what}: {f!r}, rank {rank}", ours, "tr f(Â)", theirs, "≥", target, ""
                )


def _xnystrace(matrix: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """matfree's, on each of some blocks of probes."""
    import jax
    from matfree import stochtrace

    jax.config.update("jax_enable_x64", True)

    def run(block):
        integrand = stochtrace.leave_one_out_xnystrace()
        estimate = stochtrace.estimator_leave_one_out(integrand, lambda key: block.T)
        return estimate(lambda x: jax.numpy.asarray(matrix) @ x, jax.random.key(0))

    return np.array([*map(jax.jit(run), probes)])


def _from_products(matrix: np.ndarray, products: int, seed: int) -> tuple[float, np.ndarray]:
    """Our estimate, and the vectors that it took."""
    asked = []
    A = fn.Operator(None, len(matrix), matmat=lambda B: asked.append(B.copy()) or matrix @ B)
    return fn.trace(A, rtol=0, max_matvecs=products, rng=seed).value, np.hstack(asked)


def few_products(scale):
    """tr A of a black box, n = 1,000, from 30 and 100 products: the error, on the same probes"""
    if not find_spec("matfree"):
        raise NoData("needs matfree")
    for kind in problems.algebraic, problems.exponential, problems.flat:
        # Not a diagonal matrix, on which our sign probes would be exact.
        matrix = kind(max(int(1000 * scale), 200)).given
        for products in 30, 100:
            ours, probes = zip(*(_from_products(matrix, products, s) for s in _SEEDS), strict=True)
            found = np.array([ours, isolated(_xnystrace, matrix, np.array(probes))])
            ours, theirs = map(_rms, found / matrix.trace() - 1)
            yield Figure(f"{kind.__name__}, {products}", ours, "XNysTrace", theirs, "≤", 1.001, "")


def _bytes_read() -> int:
    return int(Path("/proc/self/io").read_text().split()[1])


def _covariance_of(path: Path) -> tuple[float, int, int, float]:
    """The seconds, the peak memory of the whole process, the bytes read, and the top variance."""
    import h5py

    with h5py.File(path) as file, warnings.catch_warnings(action="error"):
        X, before = file["X"], _bytes_read()
        scatter = fn.Gram(X, center=True)
        seconds, result = clock(lambda: fn.nystrom(scatter, _FILE_RANK, rng=0))
        top = float(result.eigenvalues[0]) / (len(X) - 1)
    return seconds, resident("VmHWM"), _bytes_read() - before, top


def hdf5(scale):
    """A centred covariance at rank 100, from an HDF5 file of 8 GB: float32, mean 1,000"""
    if not find_spec("h5py"):
        raise NoData("needs h5py")
    import h5py

    spreads = 1 / np.arange(1, _FILE_COLUMNS + 1)
    block = (1000 + problems.normal(20_000, _FILE_COLUMNS) * spreads).astype(np.float32)
    truth = np.linalg.eigvalsh(np.cov(block.T, bias=True, dtype=float))[-1]
    with tempfile.TemporaryDirectory() as folder:
        path, copies = Path(folder, "samples.h5"), math.ceil(_FILE_BYTES * scale / block.nbytes)
        with h5py.File(path, "w") as file:
            X = file.create_dataset("X", (copies * len(block), _FILE_COLUMNS), "f4", chunks=True)
            for start in range(0, len(X), len(block)):
                X[start : start + len(block)] = block
        seconds, memory, read, top = isolated(_covariance_of, path)
        size = path.stat().st_size
    note = f"{amount(seconds)}; the largest variance is off by {abs(top / truth - 1):.1g}"
    yield Figure("bytes read", read, "the file", size, "≤", 1.01, "B", note)
    yield Figure("whole process", memory, "the limit", _MEMORY_LIMIT, "≤", 1, "B")


CASES = path, posterior, stream_trace, few_products, hdf5
