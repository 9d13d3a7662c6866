"""The pattern of a Cholesky factor, which follows from a graph and an ordering."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from funnystrom._factors.graph import inverse_permutation
from funnystrom_core import elimination
from funnystrom_core.arrays import Array
from funnystrom_core.supernodal import Layout

# These affect only speed and memory. Wider supernodes mean fewer calls of BLAS, but more zeros.
_WIDEST = 192  # columns, beyond which products get no faster and the unused triangle grows
_ZEROS = 6  # that any column may store in order to join a supernode
_ZEROS_PER_ENTRY = 0.1  # and further ones for each of its entries


@dataclass(frozen=True)
class Supernodes:
    """A partition of the columns of L into dense blocks."""

    starts: Array
    widths: Array
    heights: Array

    @property
    def size(self) -> int:
        """The number of values in the blocks, zeros included."""
        return int(self.widths @ self.heights)

    @property
    def rows(self) -> int:
        """The number of row indices of the blocks."""
        return int(self.heights.sum())


class Structure:
    """The elimination tree and column counts of the factor L of S[order][:, order]."""

    def __init__(self, graph: csr_array, order: Array) -> None:
        self.graph = graph
        self.order = order.astype(np.intp)
        self.place = inverse_permutation(order)
        self.parent = elimination.tree(graph.indptr, graph.indices, self.order, self.place)
        self.counts = elimination.column_counts(
            graph.indptr, graph.indices, self.order, self.place, self.parent
        )
        self.entries = int(self.counts.sum())
        self.flops = float(np.square(self.counts, dtype=np.float64).sum())

    def partition(self, widest: int, zeros: float, zeros_per_entry: float) -> Supernodes:
        """Supernodes of at most this width, in which each column may store so many zeros."""
        starts = elimination.supernodes(self.parent, self.counts, widest, zeros, zeros_per_entry)
        widths = np.diff(starts)
        heights = widths + self.counts[starts[1:] - 1] - 1
        return Supernodes(starts, widths, heights)

    @cached_property
    def supernodes(self) -> Supernodes:
        """The partition that our own kernels work on."""
        return self.partition(_WIDEST, _ZEROS, _ZEROS_PER_ENTRY)

    @cached_property
    def layout(self) -> Layout:
        """Those supernodes with their rows. Only this takes memory that grows with L."""
        nodes = self.supernodes
        owner = np.repeat(np.arange(len(nodes.widths)), nodes.widths)
        above = self.parent[nodes.starts[1:] - 1]
        parent = np.where(above < 0, -1, owner[above])
        row_starts = np.cumsum(np.append(0, nodes.heights))
        rows = elimination.supernode_rows(
            self.graph.indptr, self.graph.indices, self.order, self.place, owner, parent, row_starts
        )
        return Layout(nodes.starts, row_starts, rows, owner)

    @property
    def triangle_bytes(self) -> int:
        """The memory of the layout and one set of values in it."""
        nodes = self.supernodes
        return 8 * (nodes.size + nodes.rows + 2 * len(self.order) + 4 * len(nodes.widths))
