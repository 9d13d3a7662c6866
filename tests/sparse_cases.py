"""Sparse positive definite matrices with awkward patterns."""

import numpy as np
import scipy.sparse
from hypothesis import strategies as st


def on_edges(n, rows, columns, rng):
    """A diagonally dominant matrix with random entries of both signs on these edges."""
    weights = rng.uniform(-1, 1, len(rows)) * (rows != columns)
    half = scipy.sparse.coo_array((weights, (rows, columns)), shape=(n, n))
    edges = half + half.T
    return canonical(edges + scipy.sparse.diags_array(abs(edges).sum(axis=1) + 0.1))


def canonical(A, index=np.int32):
    S = scipy.sparse.csr_array(A, dtype=float)
    S.sum_duplicates()
    S.indices = S.indices.astype(index)
    S.indptr = S.indptr.astype(index)
    return S


def random_graph(n, edges, seed=0):
    rng = np.random.default_rng(seed)
    return on_edges(n, *rng.integers(0, n, (2, edges)), rng)


def arrow(n, hub=0):
    return on_edges(n, np.full(n, hub), np.arange(n), np.random.default_rng(n))


def mesh(*sides):
    A = scipy.sparse.csr_array([[0.01]])
    for side in sides:
        line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        A = scipy.sparse.kronsum(A, line)
    return canonical(A)


@st.composite
def matrices(draw):
    """Diagonal, arrow, banded and random parts, side by side, shuffled and perhaps badly scaled."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    parts = []
    for n in draw(st.lists(st.integers(1, 50), min_size=1, max_size=3)):
        kind = draw(st.sampled_from(["random", "arrow", "mesh"]))
        if kind == "random":
            parts.append(random_graph(n, n * draw(st.sampled_from([0, 1, 2, 8])), rng))
        elif kind == "arrow":
            parts.append(arrow(n))
        else:
            parts.append(mesh(n + 1, 2))
    A = scipy.sparse.block_diag(parts).toarray()
    order = rng.permutation(len(A))
    scale = 10 ** (draw(st.sampled_from([0, 50])) * rng.uniform(-1, 1, len(A)))
    A = A[order][:, order] * np.outer(scale, scale)
    return canonical(A, draw(st.sampled_from([np.int32, np.int64])))


def equilibrated(S):
    """S as a dense matrix with a unit diagonal, and the roots of its diagonal."""
    roots = np.sqrt(S.diagonal())
    return S.toarray() / np.outer(roots, roots), roots
