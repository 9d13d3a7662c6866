"""A forecast of the size of a Cholesky factor, for a small part of the price of an ordering."""

from dataclasses import dataclass

from scipy.sparse import csr_array

from funnystrom._factors.graph import find_hubs
from funnystrom_core import separators

# A separator of s vertices becomes a dense block of L, with s²/2 entries and s³/3 flops. A graph
# has room for about one such block in every 4s vertices.
_VERTICES_PER_BLOCK = 4
# In a mesh the separators shrink from level to level of a dissection, so all of them together cost
# a bounded number of the first. This number is on the low side in two and three dimensions.
_MOST_BLOCKS = 20


@dataclass(frozen=True)
class Forecast:
    """Estimates of an `Analysis`'s `entries` and `flops`, and the separator behind them."""

    separator: int
    entries: float
    flops: float


def forecast(S: csr_array) -> Forecast:
    """Estimate the factor from one separator, in a few passes over the pattern of S.

    These are not bounds. They are low for meshes, about right for trees and random graphs, and a
    few times too high where degrees follow a power law. They are far too high where every ball has
    a long connected rim and yet small separators exist, as in a tree whose leaves form a path.
    """
    size, separator = separators.halve(S.indptr, S.indices, find_hubs(S)) if S.nnz else (0, 0)
    room = size / (_VERTICES_PER_BLOCK * max(separator, 1))
    blocks = min(max(room, 1), _MOST_BLOCKS)
    lower_triangle = (S.nnz + S.shape[0]) / 2
    entries = max(blocks * separator**2 / 2, lower_triangle)
    # The sum of the squares of the column counts is least where they are all equal.
    flops = max(blocks * separator**3 / 3, entries**2 / S.shape[0])
    return Forecast(separator, entries, flops)
