"""The graph of a sparse symmetric matrix."""

import math

import numpy as np
from scipy.sparse import csr_array, eye_array

from funnystrom_core.arrays import Array

# A hub has this many times the mean degree, so that a matrix that is dense all over has none.
_HUB_RATIO = 10


def graph_of(S: csr_array) -> csr_array:
    """The Boolean pattern of S + Sᵀ + I, in which stored zeros count as entries.

    A symmetric S may store a zero on one side alone, and the kernels rely on a symmetric pattern.
    """
    stored = csr_array((np.ones(S.nnz, bool), S.indices, S.indptr), shape=S.shape)
    identity = eye_array(S.shape[0], dtype=bool, format="csr")
    return csr_array(stored + stored.T + identity)


def find_hubs(S: csr_array) -> Array:
    """Whether each row is far longer than the others, and longer than √n.

    Minimum degree spends d² steps on a row of d entries, and ordering it last costs under n entries
    of L. A hub is a row for which the first exceeds the second.
    """
    n = S.shape[0]
    return np.diff(S.indptr) > max(math.sqrt(n), _HUB_RATIO * S.nnz / n)


def inverse_permutation(order: Array) -> Array:
    """The place of each index in `order`."""
    place = np.empty(len(order), np.intp)
    place[order] = np.arange(len(order))
    return place
