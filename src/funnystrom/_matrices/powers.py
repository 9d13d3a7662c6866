"""The traces of the first powers of a sparse matrix, which take no product with a block."""

import math
from typing import NamedTuple

import numpy as np

from funnystrom._matrices.sparse import Sparse
from funnystrom._support import costs
from funnystrom_core import pool, walks
from funnystrom_core.arrays import Array

_SAMPLED_ROWS = 64  # show how far the walks spread


class Powers(NamedTuple):
    """Those of B = (A − centre·I)/spread, whose eigenvalues have the mean 0 and the variance 1."""

    centre: float
    spread: float
    traces: Array
    """From that of B⁰ on."""

    @property
    def degree(self) -> int:
        return len(self.traces) - 1


def power_traces(A: Sparse, degree: int) -> Powers | None:
    """Up to an even degree. None if A is a multiple of I, or its squares are out of range."""
    centre = float(A.rows.diagonal.mean())
    variance = (A.survey.squares or 0.0) / A.n - centre * centre
    if not variance > 0:
        return None
    arrays, spread = A.canonical_arrays, math.sqrt(variance)

    def share(rows: slice) -> Array:
        own = np.arange(rows.start, rows.stop)
        return walks.power_traces(*arrays, centre, spread, own, degree // 2)[0]

    traces = pool.total(share, pool.split(A.n, cost(A, degree) / A.n), blas=False)
    return Powers(centre, spread, np.append(A.n, traces))


def cost(A: Sparse, degree: int) -> float:
    rows = np.arange(0, A.n, 1 + A.n // _SAMPLED_ROWS)
    read = walks.power_traces(*A.canonical_arrays, 0.0, 1.0, rows, degree // 2)[1]
    return read / len(rows) * A.n * costs.WALK_ENTRY
