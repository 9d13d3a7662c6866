"""Measure the planner's costs, and print each beside its value in the table.

The unit is the time of one flop in a large matrix product on all threads. Each piece of work is
timed as the planner prices it. Constants that share a formula are fitted to a few sizes, and a
zero means that the fit could not tell a term from the others.
"""

import argparse
import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from unittest import mock

import numpy as np
import scipy.optimize
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

import funnystrom as fn
from bench.blas import kernels as blas_kernels
from bench.direct import matrices
from bench.direct.matrices import CUBE, LINE, SQUARE
from bench.figures import amount
from bench.measure import SETTLE, isolated
from bench.problems import cloud, normal
from bench.rough import uniform
from funnystrom import _factors
from funnystrom._factors import cholmod, neighbourhoods, screening
from funnystrom._factors.banded import Band, BandFactor
from funnystrom._factors.graph import graph_of
from funnystrom._factors.grouped import GroupedFactor
from funnystrom._factors.superlu import SuperLU
from funnystrom._krylov import quadrature
from funnystrom._krylov.block import BlockAction
from funnystrom._krylov.lanczos import Lanczos
from funnystrom._krylov.recurrence import LanczosAction
from funnystrom._krylov.rounding import Domain
from funnystrom._matrices import Matrix, as_matrix, powers
from funnystrom._planning import planner
from funnystrom._preconditioners import System
from funnystrom._preconditioners.cholesky import DenseCholesky, SparseCholesky
from funnystrom._preconditioners.vecchia import Vecchia
from funnystrom._sketches import Pivoted, Products, SignProducts
from funnystrom._support import calls, costs
from funnystrom._support.functions import as_function
from funnystrom._support.randomness import SparseSigns
from funnystrom_core import axes, cholesky, pool, tall
from funnystrom_core.threads import serial_blas

ASSUMED = {
    "BLACK_BOX_ROW": "nothing is known of a user's products",
    "FILE_READ": "it depends on a user's disk and codec",
    "REMOTE_ENTRY": "it depends on a user's network",
    "UNNOTICED": "it is a judgement of a user's patience",
}
MEASURES: dict[tuple[str, ...], Callable] = {}

_CLOSE_ENOUGH = 2  # the factor by which a cost may be off
_GEMM_ORDER = 2500
_LEAST_RUNS = 2
_LEAST_SECONDS = 0.15  # for the runs of one piece of work
_SHIFT = 0.1  # of every mesh, which is then a floor under its spectrum
_TINY_SIDE = 8  # of a mesh so small that all the time is Python's
_PANEL_ROWS = 2048  # of the columns that a pivoted sketch reads at once
_DOMAIN = Domain(floor=_SHIFT, typical=4.0)
_ROOT = as_function(fn.sqrt)


def table() -> dict[str, float | tuple[float, ...]]:
    """The constants that the planner uses."""
    constants = {name: value for name, value in vars(costs).items() if name.isupper()}
    constants.pop("MEMORY_COST", None)  # the core's name for MEMORY
    return constants


def _best_seconds(work: Callable, prepare: Callable | None = None) -> float:
    """The least time of work(), or of work(prepare()) without that of the preparation."""
    times, end = [], time.perf_counter() + _LEAST_SECONDS
    while len(times) < _LEAST_RUNS or time.perf_counter() < end:
        arguments = [prepare()] if prepare else []
        start = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - start)
    return min(times)


class Meter:
    """A clock that reads in flops, and the costs that have been measured with it so far."""

    def __init__(self) -> None:
        square = normal(_GEMM_ORDER, _GEMM_ORDER)
        product = partial(np.matmul, square, square, np.empty_like(square))
        product()
        self.flop = _best_seconds(product) / (2 * _GEMM_ORDER**3)
        self.measured: dict = {}
        time.sleep(SETTLE)

    def cost(self, work: Callable, prepare: Callable | None = None) -> float:
        return _best_seconds(work, prepare) / self.flop

    def product(self, A: Matrix, k: int) -> float:
        """The cost of A times k columns, into an existing block."""
        x = normal(A.n, k)
        return self.cost(partial(A.multiply, x, x.copy()))


def measures(*names: str) -> Callable:
    """Register a function of a `Meter` that returns these costs, with None for any that it cannot.

    The functions run in the order of this file, so each may use what the earlier ones measured.
    """

    def register(function: Callable) -> Callable:
        MEASURES[names] = function
        return function

    return register


def _fit(samples: Sequence[tuple[Sequence[float], float]]) -> tuple[float, ...]:
    """The c ≥ 0 with terms·c ≈ cost for each (terms, cost), in the least relative squares."""
    rows = np.array([np.divide(terms, abs(cost)) for terms, cost in samples])
    lengths = np.linalg.norm(rows, axis=0)
    signs = np.sign([cost for _, cost in samples])
    return tuple(scipy.optimize.nnls(rows / lengths, signs)[0] / lengths)


def _mesh(side: int, weights: tuple[float, ...] = SQUARE) -> csr_array:
    return matrices.mesh(side, weights, _SHIFT, 1).A


def _checked(A) -> Matrix:
    """A as the algorithms see it, once its entries have been looked at."""
    matrix = as_matrix(A)
    matrix.survey  # noqa: B018
    return matrix


# Memory and products.


@measures("MEMORY", "FRESH_MEMORY")
def _memory(meter: Meter):
    """A copy moves each number twice."""
    x = normal(250_000, 100)
    move = meter.cost(partial(tall.copy, x, x.copy())) / (2 * x.size)
    return move, meter.cost(partial(tall.copy, x)) / x.size - move


@measures("DENSE_READ", "DENSE_GATHER", "DENSE_SIGNS")
def _dense(meter: Meter):
    n, k = 6000, 200
    A, rng = _checked(cloud(n, 8).toarray()), np.random.default_rng(0)

    def gather(columns: np.ndarray) -> None:
        panels = pool.split(n, 0, _PANEL_ROWS)
        pool.run(lambda rows: np.ascontiguousarray(A.entries.block(rows, columns)), panels)

    gathering = meter.cost(gather, lambda: rng.choice(n, k, replace=False))
    signs = meter.cost(partial(A.sketch, SparseSigns(0, n, k, A.dtype)))
    return meter.product(A, 1) / n**2, gathering / (n * k), signs / n**2


@measures("SPARSE_READ", "SPARSE_COLUMN", "SPARSE_GATHER")
def _sparse(meter: Meter):
    """The rows are long, so that the entries cost more than the block does."""
    S = matrices.squared_mesh(50, CUBE, _SHIFT, 1).A
    A, memory = _checked(S), meter.measured["MEMORY"]
    read, column = _fit(
        [((S.nnz, S.nnz * k), meter.product(A, k) - A.n * k * memory) for k in (1, 8, 32)]
    )
    columns = np.random.default_rng(0).choice(A.n, 100, replace=False)
    rows = A.sparse.support(columns).astype(np.intp)
    gathering = meter.cost(partial(A.entries.block, rows, columns))
    return read, column, gathering / (len(rows) * len(columns))


@measures("WALK_ENTRY")
def _walks(meter: Meter):
    A = _checked(matrices.mesh(40, CUBE, _SHIFT, 1).A).sparse
    entries = powers.cost(A, 6) / costs.WALK_ENTRY
    return (meter.cost(partial(powers.power_traces, A, 6)) / entries,)


def _kernel_costs(meter: Meter, kind, n: int, flops_per_column: int) -> tuple[float, ...]:
    """A product with k columns costs n²·((entry + coordinate·d)/2 + flops_per_column·k)."""
    k, samples = 4, []
    for d in 2, 16, 128:
        K = as_matrix(fn.Kernel(normal(n, d), kind, lengthscale=math.sqrt(d)))
        samples.append(((1, d), 2 * (meter.product(K, k) / n**2 - flops_per_column * k)))
    return _fit(samples)


@measures("KERNEL_ENTRY", "KERNEL_COORDINATE")
def _kernel(meter: Meter):
    return _kernel_costs(meter, "rbf", 8000, 2)


@measures("CALLABLE_ENTRY", "CALLABLE_COORDINATE")
def _callable(meter: Meter):
    def rbf(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        squares = np.square(X).sum(axis=1)[:, None] + np.square(Y).sum(axis=1) - 2 * X @ Y.T
        return np.exp(-squares / 2)

    found = _kernel_costs(meter, rbf, 4096, 4)
    time.sleep(SETTLE)  # the callback has woken BLAS's own threads
    return found


# Sketches.

_SKETCH_SIZES = (300, 16), (200, 64), (150, 256), (40, 512)  # the side of a mesh, and the rank


def _sketching(meter: Meter, kind: type, A: Matrix, k: int) -> float:
    """The cost of growing to k columns, and of the eigenvalues there."""

    def sketch() -> None:
        sketcher = kind(A, 0)
        sketcher.grow(k)
        sketcher.look()

    return meter.cost(sketch)


@measures("SKETCH_OVERHEAD", "SIGN_OVERHEAD")
def _sketch_overheads(meter: Meter):
    """Signs pay their own overhead on top of the common one."""
    A = _checked(_mesh(_TINY_SIDE))
    common = _sketching(meter, Products, A, _TINY_SIDE)
    return common, max(_sketching(meter, SignProducts, A, _TINY_SIDE) - common, 0)


@measures("GAUSSIAN_SKETCH", "SKETCH_CORE")
def _gaussian(meter: Meter):
    samples = []
    for side, k in _SKETCH_SIZES:
        A = _checked(_mesh(side))
        own = _sketching(meter, Products, A, k) - meter.product(A, k)
        samples.append(((A.n * k, A.n * k**2, k**3), own))
    constant, slope, core = _fit(samples)
    return (constant, slope), core


@measures("SIGN_SKETCH", "SIGN_DRAW")
def _signs(meter: Meter):
    n = 200_000
    draw = meter.cost(lambda: SparseSigns(0, n, 100, np.dtype(float)).entries) / n
    samples = []
    for side, k in _SKETCH_SIZES[:-1]:  # the last is there to show the core
        A = _checked(_mesh(side))
        product = meter.cost(partial(A.sketch, SparseSigns(0, A.n, k, A.dtype)))
        rest = product + A.n * draw + meter.measured["SKETCH_CORE"] * k**3
        samples.append(((A.n * k, A.n * k**2), _sketching(meter, SignProducts, A, k) - rest))
    return _fit(samples), draw


@measures("PIVOTED_SKETCH", "PIVOTED_CORE", "PIVOT_DRAW")
def _pivoted(meter: Meter):
    """The columns of a tridiagonal matrix reach so few rows that the draws are all that is left."""
    line, k = _checked(_mesh(500_000, LINE)), 200
    draw = _sketching(meter, Pivoted, line, k) / (line.n * k)
    d, samples = 8, []
    entry = meter.measured["KERNEL_ENTRY"] + meter.measured["KERNEL_COORDINATE"] * d
    for side, k in _SKETCH_SIZES:
        K = _checked(cloud(side**2, d).operator())
        own = _sketching(meter, Pivoted, K, k) - K.n * k * (entry + draw)
        samples.append(((K.n * k, K.n * k**2, k**3), own))
    constant, slope, core = _fit(samples)
    return (constant, slope), core, draw


# Factors.


@measures("CHOLESKY", "INVERSE")
def _dense_factor(meter: Meter):
    n = 4000
    S, lower = cloud(n, 8).toarray() + np.eye(n), cholesky.empty(n)

    def filled() -> np.ndarray:
        lower[:] = S
        return lower

    factoring = meter.cost(cholesky.factor, filled)
    return factoring / n**3, meter.cost(partial(cholesky.inverse_diagonal, lower)) / n**3


@measures("EIGENVALUES", "EIGENVECTORS")
def _eigen(meter: Meter):
    n = 1500
    S = normal(n, n) + normal(n, n).T
    return [meter.cost(partial(axes.eigh, vectors=each), S.copy) / n**3 for each in (False, True)]


@measures("BAND_ORDERING", "BAND_ROW", "BAND_ENTRY", "BAND_FLOP", "BAND_SOLVE", "BAND_INVERSE")
def _band(meter: Meter):
    """Solves and inverses are timed on the last band, so wide that its rows count for little."""
    samples = []
    for S in _mesh(200_000, LINE), _mesh(60), _mesh(150), _mesh(22, CUBE):
        n, band = S.shape[0], Band.as_given(S)
        entries = n * (band.width + 1)
        factorize = partial(BandFactor.of, S, np.zeros(n), band)
        samples.append(((n, entries, entries * band.width), meter.cost(factorize)))
    row, entry, flop = _fit(samples)
    ordering = meter.cost(partial(Band.reordered, S)) / (S.nnz + n)
    solving = (meter.cost(partial(factorize().solve, normal(n, 1))) - n * row) / entries
    inverting = (meter.cost(BandFactor.inverse_diagonal, factorize) - n * row) / entries
    return ordering, row, entry, flop, solving, (inverting - entry) / band.width


def _fill_meshes() -> list[csr_array]:
    """One with few flops for each entry of its factor, and one with many."""
    return [_mesh(200), _mesh(24, CUBE)]


def _library_costs(meter: Meter, library: Callable, larger: csr_array) -> tuple[float, ...]:
    samples = []
    for S in *_fill_meshes(), larger:
        analysis = _factors.Analysis(library(graph_of(S)))
        cost = meter.cost(partial(_factors.factorize, S, analysis))
        samples.append(((analysis.entries, analysis.flops), cost))
    return _fit(samples)


@measures("SUPERLU", "CHOLMOD")
def _libraries(meter: Meter):
    """Flops are so cheap beside entries that only a larger mesh shows them."""
    superlu = _library_costs(meter, SuperLU, _mesh(30, CUBE))
    if (module := cholmod.library()) is None:
        return superlu, None
    return superlu, _library_costs(meter, partial(cholmod.Cholmod, module=module), _mesh(40, CUBE))


@measures("SPARSE_ORDERING", "SUBSTITUTION", "INVERSION_FLOP", "INVERSION_ROW")
def _sparse_factor(meter: Meter):
    """These are for the library in use, and the mean of the two meshes."""
    orderings, solves, inversions = [], [], []
    for S in _fill_meshes():
        n, analysis = S.shape[0], _factors.analyse(S)
        factorize = partial(_factors.factorize, S, analysis)
        orderings.append(((S.nnz + n,), meter.cost(partial(_factors.analyse, S))))
        inverting = meter.cost(_factors.SparseFactor.inverse_diagonal, factorize)
        inversions.append(((analysis.flops, n), inverting))
        factor = factorize()
        for k in 1, 32:
            solving = meter.cost(partial(factor.solve, normal(n, k)))
            solves.append(((analysis.entries, analysis.entries * k), solving))
    return *_fit(orderings), _fit(solves), *_fit(inversions)


@measures("VECCHIA_ENTRY")
def _vecchia(meter: Meter):
    """The entries are those that the offer expects."""
    system = System.of(_checked(_mesh(250)), 0.0, inverted=True)
    entries = Vecchia.offer(system, 0, math.inf).build / costs.VECCHIA_ENTRY
    return [meter.cost(partial(Vecchia, system)) / entries]


@measures("FACTOR_OVERHEAD", "SPARSE_FACTOR_OVERHEAD")
def _factor_overheads(meter: Meter):
    """Each is for a factor with its analysis, and a look at its rounding error."""

    def overhead(kind: type, A) -> float:
        system = partial(System.of, _checked(A), 0.0, inverted=True)
        return meter.cost(lambda fresh: kind(fresh).domain, system)

    S = _mesh(_TINY_SIDE)
    return overhead(DenseCholesky, S.toarray()), overhead(SparseCholesky, S)


# Krylov methods.


@measures("QUADRATURE")
def _quadrature(meter: Meter):
    A, k, samples = _checked(_mesh(60)), 128, []
    run = Lanczos(A, normal(A.n, k))
    for steps in 4, 16, 64:
        while run.steps < steps:
            run.step()
        cost = meter.cost(partial(quadrature.integrate, run, _ROOT, _DOMAIN))
        samples.append(((k, k * steps**2), cost))
    return [_fit(samples)]


@measures("ACTION_COLUMN", "ACTION_LOOK", "BLOCK_LOOK")
def _actions(meter: Meter):
    A, samples = _checked(_mesh(60)), []
    action = LanczosAction(A, _ROOT, _DOMAIN, normal(A.n, 1))
    for steps in 8, 64, 256:
        action.advance(steps)
        samples.append(((1, steps**2), meter.cost(partial(action.errors, 0))))
    k, steps = 16, 30

    def advanced() -> BlockAction:
        block = BlockAction(A, _ROOT, _DOMAIN, normal(A.n, k))
        block.advance(steps)
        return block

    return *_fit(samples), meter.cost(BlockAction.errors, advanced) / (k * steps) ** 3


@measures("STEP_OVERHEAD", "LOOK_OVERHEAD")
def _krylov_overheads(meter: Meter):
    """A look is what a small trace takes for each revision of its plan, apart from the steps."""
    S = _mesh(2 * _TINY_SIDE)
    A = _checked(S)
    step = meter.cost(Lanczos.step, lambda: Lanczos(A, normal(A.n, 1)))
    budget = A.n - 1  # which rules out the exact route
    trace = partial(fn.trace, S, fn.sqrt, rtol=0, max_matvecs=budget, rng=0)
    with (
        mock.patch.object(planner, "revise", wraps=planner.revise) as looks,
        mock.patch.object(Lanczos, "step", autospec=True, side_effect=Lanczos.step) as steps,
    ):
        trace()
    return step, (meter.cost(trace) - steps.call_count * step) / looks.call_count


# Rough kernels.


def _rough(n: int) -> Matrix:
    return as_matrix(fn.Kernel(uniform(n), "matern32", lengthscale=0.03))


@measures("MULTIPOLE", "MULTIPOLE_BUILD")
def _multipole(meter: Meter):
    K, tolerance = _rough(100_000), 1e-10
    A = K.compressed(tolerance)
    factor = meter.product(A, 16) / A.cost(16) * costs.MULTIPOLE
    return factor, meter.cost(lambda: K.compressed(tolerance).perturbation) / meter.product(A, 1)


@measures("NEIGHBOUR_SEARCH", "GROUP_ENTRY", "GROUP_FLOP", "SCREENING_POINT")
def _neighbours(meter: Meter):
    K, samples = _rough(50_000), []
    shifts, nothing = np.full(K.n, _SHIFT), np.zeros((K.n, 0))
    for count in 48, 96, 384:
        pattern = neighbourhoods.pattern(K.sites, count)
        sizes = np.diff(pattern.starts).astype(float)
        cost = meter.cost(partial(GroupedFactor, K, shifts, nothing, pattern))
        samples.append(
            ([sizes @ sizes, np.sum(sizes**3) / 3], cost - K.entries.cost * sizes @ sizes)
        )
    found = K.n * (neighbourhoods.OWN_NEIGHBOURS + 96 / neighbourhoods.group_size(96))
    search = meter.cost(partial(neighbourhoods.pattern, K.sites, 96)) / found
    large = _rough(500_000)
    pilot = meter.cost(partial(screening.screen, large, np.full(large.n, _SHIFT)))
    return search, *_fit(samples), pilot / (screening.SAMPLES * large.n)


@measures("CALLBACK_OVERHEAD")
def _callback(meter: Meter):
    K, rows = as_matrix(fn.Kernel(uniform(4), lambda X, Y: np.exp(-cdist(X, Y)))), np.arange(4)
    return (meter.cost(partial(K.entries.block, rows, rows)),)


def measure() -> tuple[float, dict]:
    """The seconds of a flop, and the costs by name."""
    meter = Meter()
    with serial_blas(), calls.begin():
        for names, function in MEASURES.items():
            meter.measured.update(zip(names, function(meter), strict=True))
    return meter.flop, meter.measured


def _print_row(name: str, listed: float, rest: str) -> None:
    print(f"{name:26}{listed:10.3g}{rest}")


def main() -> None:
    argparse.ArgumentParser(prog="python -m bench.costs", description=__doc__).parse_args()
    flop, measured = isolated(measure)
    print(f"GEMM: {amount(1e-9 / flop, 'Gflop/s')}; {', '.join(isolated(blas_kernels))}")
    print(f"Sparse factors are by {'CHOLMOD' if _factors.has_cholmod() else 'SuperLU'}.\n")
    print(f"{'':26}{'table':>10}{'measured':>10}{'ratio':>8}")
    for name, value in table().items():
        for i, listed in enumerate(np.atleast_1d(value)):
            label = f"{name}[{i}]" if np.ndim(value) else name
            if name in ASSUMED:
                _print_row(label, listed, f"  assumed, since {ASSUMED[name]}")
            elif measured.get(name) is None:
                _print_row(label, listed, "  not measured here")
            else:
                own = np.atleast_1d(measured[name])[i]
                far = not 1 / _CLOSE_ENOUGH <= own / listed <= _CLOSE_ENOUGH
                _print_row(label, listed, f"{own:10.3g}{own / listed:8.2f}{'  far off' * far}")


if __name__ == "__main__":
    main()
