"""Selected inversion, in runs of supernodes between which Ctrl-C gets through."""

from itertools import pairwise

import numpy as np

from funnystrom._factors.structure import Structure
from funnystrom_core import pool, takahashi
from funnystrom_core.arrays import Array

# In flops at the speed of a large product.
_SUPERNODE_COST = 50_000  # for its calls of BLAS
_LONGEST_RUN = 4e9  # between two looks for Ctrl-C


def selected_inverse(structure: Structure, lower: Array) -> Array:
    """The values of (LLᵀ)⁻¹ in the structure's layout, given those of L."""
    layout = structure.layout
    nodes = structure.supernodes
    inverse = np.zeros(layout.size)
    costs = np.square(nodes.heights, dtype=float) * (2 * nodes.widths + pool.MEMORY_COST / 2)
    spent = np.cumsum(costs + _SUPERNODE_COST)
    cuts = np.flatnonzero(np.diff(spent // _LONGEST_RUN)) + 1
    with pool.working(spent[-1]):
        for start, stop in reversed(list(pairwise([0, *cuts, layout.count]))):
            takahashi.invert(layout, lower, inverse, start, stop)
    return inverse
