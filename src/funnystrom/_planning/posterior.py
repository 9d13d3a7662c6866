"""How far the sketch of a posterior grows at a time. A product with H is taken to be dear."""

import math
from collections.abc import Sequence

from funnystrom._support import checks

_FIRST_RANK = 16
_LEAST_STEP = 8  # columns
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.5  # each look takes a product with the prior for every column
_BLOCKS = 5  # of n × rank in double precision: Ω, Y, a copy of it, B and CB
_MEMORY_SHARE = 0.5  # for a sketch that grows by itself


def largest_rank(n: int, rank: int | None, grows: bool) -> int:
    if rank and not grows:
        checks.fits_in_memory(f"rank={rank} for n = {n}", 8 * _BLOCKS * n * rank, "lower the rank")
        return rank
    return min(rank or n, max(int(_MEMORY_SHARE * checks.memory_size() / (8 * _BLOCKS * n)), 1))


def next_rank(history: Sequence[tuple[int, float]], rtol: float, limit: int) -> int:
    """From the ranks and errors so far. The error is continued as a power of the rank."""
    if not history:
        return min(_FIRST_RANK, limit)
    (first, before), (rank, error) = history[max(len(history) - 2, 0)], history[-1]
    growth = _MOST_GROWTH
    if error < before < math.inf:
        power = math.log(before / error) / math.log(rank / first)
        growth = math.exp(min(math.log(error / rtol) / power, math.log(_MOST_GROWTH)))
    return min(max(math.ceil(rank * max(growth, _LEAST_GROWTH)), rank + _LEAST_STEP), limit)
