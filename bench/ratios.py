"""The speed and memory targets, each measured against its peer in one run.

Every case runs in a process of its own. The exit status is 1 if a figure misses its target or
a case fails.
"""

import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.special

import funnystrom as fn
from bench import cases, fits, hardware, problems, references, reuse, rough, scoreboard, tasks
from bench.cases import Case, Figures
from bench.contenders import EXACT, OURS
from bench.figures import Figure, amount
from bench.measure import Failed, clock, extra_memory, interrupt_latency, isolated, race, resident
from bench.options import parser_for
from bench.problems import Laplacian, Real, cloud, normal
from bench.tasks import TRACE, Task, grid
from funnystrom._matrices import as_matrix
from funnystrom_core.threads import serial_blas

CASES: dict[str, Case] = {}

_NOISE = 0.1  # the shift, where calls are compared with the plain one
_NOISE_SPREAD = 4  # the largest of a vector of noise variances, over the least
_ATOL_PER_ROW = 1e-3  # an rtol would not do, since scaling a matrix moves its logdet
_SEEDS = 3  # whose times are added up, since each leads to another plan
_REPEATS = 3  # of a pair of solves, of which the best count
_STRUCTURE_TARGET = 1.3
_SUBSTITUTION_TARGET = 0.25  # a second solve with an exact factor, over the first with its factor


def case(function: Case) -> Case:
    """Register a case."""
    CASES[function.__name__.replace("_", "-")] = function
    return function


def root(A, rank: int, **options) -> Callable:
    return lambda: fn.funnystrom(A, fn.sqrt, rank, rng=0, **options)


@case
def sparse_q1(scale):
    """Sparse n = 250,000, rank 100"""
    A = Laplacian(250_000 * scale).given
    ours, gaussian, printed, whole = race(
        root(A, 100),
        root(A, 100, method="gaussian"),
        lambda: references.line_by_line(A, np.sqrt, 100),
        lambda: references.whole_array(A, np.sqrt, 100),
    )
    yield Figure("time", ours, "line-by-line NumPy", printed, "≥", 20)
    yield Figure("time", ours, "whole-array NumPy", whole, "≥", 2.5)
    yield Figure('method="gaussian"', gaussian, "line-by-line NumPy", printed, "≥", 20)
    yield Figure('method="gaussian"', gaussian, "whole-array NumPy", whole, "≥", 2.5)


@case
def sparse_q2(scale):
    """Sparse n = 250,000, rank 100, q = 2"""
    A = Laplacian(250_000 * scale).given
    ours, printed = race(root(A, 100, q=2), lambda: references.line_by_line(A, np.sqrt, 100, q=2))
    yield Figure("time", ours, "line-by-line NumPy", printed, "≥", 10)


@case
def dense_gaussian(scale):
    """Dense n = 10,000, rank 200, Gaussian, with the input checks"""
    A = cloud(int(10_000 * scale**0.5), 8).toarray()
    omega = normal(len(A), 200)
    ours, bare = race(root(A, 200, method="gaussian"), lambda: A @ omega)
    yield Figure("time", ours, "the product AΩ", bare, "≤", 1.2)


@case
def dense_signs(scale):
    """Dense n = 16,000, rank 400, sparse signs"""
    A = cloud(int(16_000 * scale**0.5), 8).toarray()
    omega = normal(len(A), 400)
    ours, bare = race(root(A, 400, method="sparse"), lambda: A @ omega)
    yield Figure("time", ours, "the Gaussian product AΩ", bare, "≥", 3)
    diagonal = scipy.sparse.diags_array(problems.algebraic(len(A)).eigenvalues, format="csr")
    for what, M in ("trace error", A), ("trace error on a diagonal matrix", diagonal):
        signs, gaussian = (
            1 - fn.nystrom(M, 400, method=method, rng=0).trace() / M.trace()
            for method in ("sparse", "gaussian")
        )
        yield Figure(what, signs, "Gaussian", gaussian, "≤", 1.1, unit="")


@case
def krylov(scale):
    """Block Krylov with the same Ω and products: three spectra, q = 2 and 3, three Ω"""
    pairs = []
    for spectrum in problems.algebraic, problems.exponential, problems.flat:
        A = spectrum(1000).given
        for omega in np.split(normal(1000, 120), 3, axis=1):
            for q in 2, 3:
                found = (fn.nystrom(A, omega=omega, q=q, method=m) for m in ("krylov", "gaussian"))
                pairs.append([1 - each.trace() / A.trace() for each in found])
    ours, gaussian = max(pairs, key=lambda pair: pair[0] / pair[1])
    yield Figure("trace error, the closest case", ours, "Gaussian", gaussian, "≤", 1, unit="")


@case
def memory(scale):
    """Sparse n = 1,000,000, rank 100"""
    A = Laplacian(1e6 * scale).given
    for method in "auto", "gaussian":
        what, peak = (
            f'memory beyond A, method="{method}"',
            extra_memory(root(A, 100, method=method)),
        )
        yield Figure(what, peak, "an n × rank array", A.shape[0] * 800, "≤", 2.2, "B")


@case
def tenfold(scale):
    """Sparse n = 1,000,000, rank 100"""
    large, tenth = race(*(root(Laplacian(n * scale).given, 100) for n in (1e6, 1e5)))
    yield Figure("time", large, "a tenth of the n", tenth, "≤", 12)


@case
def overhead(scale):
    """Sparse n = 1,000,000, rank 64, Gaussian"""
    A = Laplacian(1e6 * scale).given
    X, T = normal(A.shape[0], 64), normal(64, 64)
    Y = X.copy()
    product = partial(serial_blas()(as_matrix(A).multiply), X, Y)
    sketch = root(A, 64, method="gaussian")
    whole, products, gemm = race(sketch, product, lambda: np.matmul(X, T, out=Y))
    note = f"the product took {amount(products)}; it and the GEMM write into an existing array"
    peer = "a GEMM (n × k)(k × k)"
    yield Figure("all but the product with A", whole - products, peer, gemm, "≤", 5, note=note)


@case
def sparse_product(scale):
    """Sparse n = 250,000 times 64 columns"""
    grid = Laplacian(250_000 * scale).given
    n, X = grid.shape[0], normal(grid.shape[0], 64)
    order = np.random.default_rng(0).permutation(n)
    for name, A in (
        ("five-point stencil", grid),
        ("the same in random order", grid[order][:, order]),
    ):
        product = partial(serial_blas()(as_matrix(A).multiply), X)
        ours, theirs = race(partial(product, product()), partial(A.dot, X), rounds=10)
        yield Figure(f"{name}, into an existing block", ours, "SciPy", theirs, "≥", 3)


@case
def kernel_product(scale):
    """RBF kernel, n = 16,384, 8 features, times 16 columns"""
    points = cloud(int(16_384 * scale**0.5), 8)
    B = normal(len(points.X), 16)
    heights = 64, 512
    ours, *theirs = race(
        lambda: points.operator() @ B,
        *(partial(references.blocked_kernel_product, points, B, rows) for rows in heights),
        slow=4,
    )
    note = f"blocks of {heights[np.argmin(theirs)]} rows, the better of {heights}"
    yield Figure("time", ours, "scikit-learn's rbf_kernel", min(theirs), "≥", 8, note=note)


@case
def kernel_memory(scale):
    """√K at rank 500 for 1,000,000 points in 3 dimensions, with its trace bounds"""
    points = cloud(int(1e6 * scale), 3)._replace(lengthscale=0.5)
    found = []

    def run():
        result = root(points.operator(), 500)()
        found.extend([result.rank, *result.trace_bounds()])

    seconds, peak = clock(lambda: extra_memory(run))
    note = "{}, rank {}, bounds {:.0f} and {:.0f}".format(amount(seconds), *found)
    yield Figure("memory", peak, "an n × rank array", len(points.X) * 4000, "≤", 1.3, "B", note)


def _tuned(task: Task) -> dict:
    task.source.require_data()
    found = scoreboard.stored_settings().get(task.name, {}).get(tasks.DUELS[task], {})
    if "settings" not in found:
        raise Failed(f"the peer has no settings; run python -m bench.tune --tasks {task.name}")
    return found["settings"]


def _duel(task: Task, settings: dict, peer: str, its_settings: dict, target: float):
    """A task timed as on the scoreboard."""
    task.source.require_data()
    ours, theirs = {"settings": settings}, {"settings": its_settings}
    with scoreboard.Field([OURS, peer]) as field:
        field.time(task, {OURS: ours, peer: theirs})
    for name, entry in (OURS, ours), (peer, theirs):
        if "seconds" not in entry:
            raise Failed(f"{name}: {scoreboard.describe(entry, task.error)}")
    peer = "forming K and a dense Cholesky" if peer == EXACT else peer
    figure = Figure("time", ours["seconds"], peer, theirs["seconds"], "≥", target)
    note = f"relative errors {ours['error']:.2g} and {theirs['error']:.2g}"
    return figure._replace(note=note, valid=scoreboard.meets(ours, task.error))


@case
def imate_budget(scale):
    """logdet of the Laplacian + 0.1·I on a 1000 × 1000 grid, 16 probes and 20 steps"""
    task, budget = Task(grid(1e6 * scale), TRACE, "log", 1e-2), {"probes": 16, "steps": 20}
    yield _duel(task, budget, "imate", budget, 2)


@case
def imate_default(scale):
    """The same with rtol=1e-3, against imate's Lanczos method at its defaults"""
    yield _duel(Task(grid(1e6 * scale), TRACE, "log", 1e-3), {}, "imate", {}, 1)


@case
def funm_multiply(scale):
    """√A times 32 columns to 1e-6, sparse n = 250,000, against a tuned peer"""
    task = tasks.GRID_MULTIPLY
    peer = tasks.DUELS[task]
    yield _duel(replace(task, source=grid(250_000 * scale)), {}, peer, _tuned(task), 3)


@case
def elevators_cholesky(scale):
    """elevators, logdet(K + 0.1·I) with atol=10, from the points"""
    yield _duel(tasks.ELEVATORS_LOGDET, {"rtol": 0, "atol": 10}, EXACT, {}, 10)


@case
def elevators_gpytorch(scale):
    """The same, against GPyTorch tuned to that error"""
    task = tasks.ELEVATORS_LOGDET
    yield _duel(task, {"rtol": 0, "atol": 10}, "GPyTorch", _tuned(task), 10)


@case
def nystroem(scale):
    """Nyström of a kernel to a trace error of 1%, against the least rank that meets it"""
    for task in tasks.WINE_NYSTROM, tasks.ELEVATORS_NYSTROM:
        yield _duel(task, {}, "Nystroem", _tuned(task), 1)._replace(what=task.source.name)


@case
def kin40k(scale):
    """kin40k, logdet(K + 0.1·I) with atol=10"""
    points = Real("kin40k.csv.gz").given
    K = points._replace(X=points.X[: int(len(points.X) * scale)]).operator()
    seconds, estimate = clock(lambda: fn.logdet(K, shift=0.1, rtol=0, atol=10, rng=0))
    peak, note = resident("VmHWM"), f"{amount(seconds)}, value {estimate.value:.0f}"
    yield Figure("whole process", peak, "the limit", 1e9, "≤", 1, "B", note, estimate.converged)


def _noisy_matrices(scale: float) -> dict:
    """A smooth kernel, a rougher one and a sparse matrix, by name."""
    return {
        "RBF, n = 20,000": fn.Kernel(normal(int(20_000 * scale**0.5), 3), lengthscale=2),
        "Matérn 3/2, n = 6,000": fn.Kernel(
            normal(int(6000 * scale**0.5), 3), "matern32", lengthscale=2
        ),
        "sparse, n = 250,000": Laplacian(250_000 * scale).given,
    }


def _over_plain(name: str, A, variant: Callable, shift) -> Figures:
    """logdet and solve of variant(A) with this shift, over those of A with the plain one."""
    n = A.shape[0]
    calls = {
        "logdet": partial(fn.logdet, rtol=0, atol=_ATOL_PER_ROW * n),
        "solve": partial(fn.solve, B=normal(n)),
    }

    def every_seed(call: Callable, variant: Callable, shift) -> None:
        with warnings.catch_warnings(action="error"):
            for seed in range(_SEEDS):
                call(variant(A), shift=shift, rng=seed)

    for what, call in calls.items():
        totals = race(
            partial(every_seed, call, variant, shift),
            partial(every_seed, call, lambda A: A, _NOISE),
            lasting=0,
        )
        ours, plain = (total / _SEEDS for total in totals)
        yield Figure(f"{what}, {name}", ours, "the plain call", plain, "≤", _STRUCTURE_TARGET)


@case
def vector_shift(scale):
    """A noise variance for each row, from 0.05 to 0.2, against shift=0.1"""
    for name, A in _noisy_matrices(scale).items():
        exponents = np.random.default_rng(0).uniform(-0.5, 0.5, A.shape[0])
        yield from _over_plain(name, A, lambda A: A, _NOISE * _NOISE_SPREAD**exponents)


@case
def scaled_kernel(scale):
    """`2.0 * K` with shift=0.2, against K with shift=0.1"""
    for name, A in _noisy_matrices(scale).items():
        if isinstance(A, fn.Kernel):
            yield from _over_plain(name, A, lambda K: 2.0 * K, 2 * _NOISE)


def _two_solves(A, method: str) -> tuple[float, float, str]:
    """The seconds to factorise and solve, those of a second solve, and what F then holds."""
    first, second = normal(2, A.shape[0])
    with warnings.catch_warnings(action="error"):
        start = time.perf_counter()
        F = fn.factorize(A, shift=_NOISE, method=method, rng=0)
        F.solve(first)
        middle = time.perf_counter()
        F.solve(second)
    return middle - start, time.perf_counter() - middle, F.method


@case
def second_solve(scale):
    """A second `F.solve`, with shift=0.1. Without an exact factor it still has to iterate"""
    smooth, rough, sparse = _noisy_matrices(scale).items()
    for (name, A), method in (
        (smooth, "auto"),
        (rough, "auto"),
        (rough, "cholesky"),
        (sparse, "auto"),
        (sparse, "cholesky"),
    ):
        firsts, seconds, held = zip(*(_two_solves(A, method) for _ in range(_REPEATS)), strict=True)
        target = _SUBSTITUTION_TARGET if held[0] == "cholesky" else 1
        what, peer = f'{name}, method="{method}"', "`factorize` and the first"
        yield Figure(what, min(seconds), peer, min(firsts), "≤", target, note=f"by {held[0]}")


@case
def workers(scale):
    """A matvec that releases the GIL, with two workers"""
    weights, vectors = problems.algebraic(1 << 14).eigenvalues, normal(40, 1 << 14)

    def computing(x):  # about 10 ms in one compiled call, within a core's own cache
        out = np.lib.stride_tricks.as_strided(np.empty_like(x), (64, len(x)), (0, x.itemsize))
        scipy.special.j0(x, out=out)
        return weights * x

    def waiting(x):
        time.sleep(0.01)
        return weights * x

    def bare(matvec, workers):
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(matvec, vectors))

    for what, matvec in ("a matvec that computes", computing), ("a matvec that waits", waiting):
        two, one, bare_two, bare_one = race(
            *(root(fn.Operator(matvec, len(weights), workers=w), 40) for w in (2, 1)),
            *(partial(bare, matvec, w) for w in (2, 1)),
        )
        note = f"a bare thread pool gains {bare_one / bare_two:.2f}"
        yield Figure(what, two, "one worker", one, "≥", 1.7, note=note)


@case
def callback(scale):
    """Lanczos over a callback that uses NumPy's BLAS: dense n = 4,000, 16 columns, 30 steps"""
    A = problems.flat(int(4000 * scale**0.5)).given
    B, widths = normal(len(A), 16), []

    def matmat(X):
        widths.append(X.shape[1])
        return A @ X

    def ours():
        widths.clear()
        fn.funm_multiply(fn.Operator(None, len(A), matmat=matmat), fn.sqrt, B, steps=30)

    ours()
    blocks = [normal(len(A), width) for width in widths]
    inside, alone = race(ours, lambda: [A @ X for X in blocks])
    yield Figure("time", inside, "the callbacks alone", alone, "≤", 1.2)


@case
def single_precision(scale):
    """Compute-bound kernels in float32"""
    times = {name: row["seconds"] for name, row in hardware.measure(scale, hardware.GEMM).items()}
    gemm = times.pop(hardware.GEMM)
    note = f"{hardware.GEMM} gains {gemm['float64/2'] / gemm['float32/2']:.2f}"
    for name, row in times.items():
        yield Figure(name, row["float32/2"], "float64", row["float64/2"], "≥", 1.7, note=note)


def _long_call(name: str, scale: float) -> Callable:
    if name == "dense sketch":
        return root(cloud(int(8000 * scale**0.5), 8).toarray(), 2000, method="gaussian")
    if name in ("pivoted kernel", "kernel product"):
        K = cloud(int(200_000 * scale), 8).operator()
        return root(K, 1500) if name == "pivoted kernel" else root(K, 16, method="gaussian")
    A = Laplacian(1e6 * scale).given
    B = normal(A.shape[0], 32)
    return {
        "sparse sketch": root(A, 200, q=4),
        "logdet": lambda: fn.logdet(A, rtol=2e-5, rng=0),
        "funm_multiply": lambda: fn.funm_multiply(A, fn.sqrt, B, rtol=1e-12),
        "solve": lambda: fn.solve(A, B, shift=1e-3, rtol=1e-12, rng=0),
    }[name]


def _latencies(name: str, scale: float) -> list[float]:
    call = _long_call(name, scale)
    found = (interrupt_latency(call, after * scale) for after in (0.1, 0.7, 2.0))
    return [latency for latency in found if latency is not None]


@case
def ctrl_c(scale):
    """From Ctrl-C to the end of a long call: the worst of signals after 0.1, 0.7 and 2 s"""
    sketches = "sparse sketch", "dense sketch", "pivoted kernel", "kernel product"
    for name in (*sketches, "logdet", "funm_multiply", "solve"):
        yield Figure(name, max(isolated(_latencies, name, scale)), "the limit", 1, "≤", 1)


for function in *rough.CASES, *fits.CASES, *reuse.CASES:
    case(function)


def main() -> int:
    parser = parser_for("ratios", __doc__, CASES)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of real data")
    options = parser.parse_args()
    problems.use_data(options.data)
    records = {name: cases.run(name, CASES[name], options.scale) for name in options.names or CASES}
    missed = [name for name, record in records.items() if record and not cases.holds(record)]
    if missed:
        print(f"\nMissed or failed: {' '.join(missed)}")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
