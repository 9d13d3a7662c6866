"""How `spectrum` spends its products, when it cannot know which functions will be asked for."""

import math

from funnystrom._estimators import statistics
from funnystrom._estimators.density import Density
from funnystrom._estimators.plan import Batch
from funnystrom._estimators.readings import Goal
from funnystrom._estimators.task import Iteration, Request
from funnystrom._krylov.block import BlockLanczos
from funnystrom._krylov.outliers import Outliers
from funnystrom._matrices import Matrix
from funnystrom._planning import degrees, routes
from funnystrom._planning.history import Situation
from funnystrom._preconditioners import System
from funnystrom._support import calls, checks
from funnystrom._support.functions import identity
from funnystrom._support.randomness import Gaussian

_LARGEST_BASIS = 2048  # columns; keeping more orthogonal outweighs all but the dearest products
_BASIS_COPIES = 6  # of the basis in memory: it is copied as it grows, and the user needs room too
_DEPTH = 24  # blocks, in which about half of the Ritz pairs of a decaying spectrum converge
_LEAST_DEPTH = 8  # in fewer, none does
_WIDEST_BLOCK = 32
_WINDOW = 4  # steps, at least, over which the couplings must have changed to go on
_BREAKDOWN = 1000  # ε of the largest eigenvalue; a smaller coupling is rounding error
_STEADY = 1.25  # the ratio within which they count as unchanged

_STEPS_A_PROBE = 2  # the steps over the probes. Both errors then fall as the budget grows.
_FEW_STEPS = 8  # below which probes are cut to the fewest that give an interval
_MOST_STEPS = 500  # every answer takes time in their square
_PROBES_SAVED = 5  # times those taken, which a polynomial control is worth as a rule
_BATCH_BYTES = 1 << 27


def measure(system: System, budget: int, seed: int) -> Density:
    """All eigenvalues if the budget covers that. Else the outlying ones, and probes of the rest."""
    request = Request(Iteration.QUADRATURE, identity, eigenvectors=False)
    if routes.budget_covers_eigenvalues(Situation(system, request, Goal(0.0, 0.0, budget=budget))):
        return Density.exact(system)
    A = system.wide.A
    run = _block_run(A, budget, seed)
    outliers = Outliers.none(A) if run is None else Outliers.of(run)
    checked = run is not None
    del run  # frees its basis
    batches = probe_batches(A, budget - calls.current().products)
    probing = sum(batch.steps * A.cost(batch.columns) for batch in batches)
    degree = degrees.affordable(A, _PROBES_SAVED * probing, probing, batches[0].steps)
    return Density.probed(A, outliers, batches, seed, checked, degree)


def _block_run(A: Matrix, budget: int, seed: int) -> BlockLanczos | None:
    """It takes up to half of the budget, for as long as it finds outliers."""
    by_memory = checks.memory_size() // (_BASIS_COPIES * A.n * A.dtype.itemsize)
    columns = min(budget // 2, A.n // 2, _LARGEST_BASIS, by_memory)
    k = min(max(columns // _DEPTH, 2), _WIDEST_BLOCK)  # two columns can show an asymmetry
    if columns < k * _LEAST_DEPTH:
        return None
    run = BlockLanczos(A, Gaussian(seed, A.n, k, A.dtype).toarray())
    couplings: list[float] = []
    while k * (run.steps + 1) <= columns:
        couplings.append(math.hypot(*run.coupling.ravel()))
        noise = _BREAKDOWN * A.eps * k * float(run.projection.diagonal().max())
        if has_settled(couplings, noise):
            break
        run.step()
    return run


def has_settled(couplings: list[float], noise: float) -> bool:
    """The coupling to the next block is about a quarter of the width of what is left of the
    spectrum. While outliers are being found, it falls or jumps."""
    recent = couplings[-max(len(couplings) // 2, _WINDOW) :]
    return len(recent) >= _WINDOW and max(recent) <= max(_STEADY * min(recent), noise)


def probe_batches(A: Matrix, products: int) -> list[Batch]:
    fewest, enough = (statistics.least_probes(0.95, doubtful) for doubtful in (False, True))
    probes = max(round(math.sqrt(products / _STEPS_A_PROBE)), products // min(_MOST_STEPS, A.n))
    probes = min(max(probes, enough if products >= enough * _FEW_STEPS else fewest), products)
    width = max(_BATCH_BYTES // (A.n * A.dtype.itemsize), fewest)
    starts = range(0, probes, width)
    return [Batch(first, min(width, probes - first), products // probes) for first in starts]
