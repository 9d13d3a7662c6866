"""What the pattern of S alone says about the factor L of S[order][:, order].

The pattern is symmetric, has a full diagonal, and comes in CSR form in S's own numbering. `place`
is the inverse of the permutation `order`. Everything else is numbered as the columns of L are.

See Liu, "The role of elimination trees in sparse factorization" (1990), and Gilbert, Ng and Peyton,
"An efficient algorithm to compute row and column counts for sparse Cholesky factorization" (1994).
"""

import numpy as np

from funnystrom_core.indices cimport index

cdef enum:
    NONE = -1


cdef inline Py_ssize_t root_of(Py_ssize_t *link, Py_ssize_t node) noexcept nogil:
    """Follow the links to a node that links to itself, and halve the path for the next search."""
    while link[node] != node:
        link[node] = link[link[node]]
        node = link[node]
    return node


def tree(const index[::1] indptr, const index[::1] indices, const Py_ssize_t[::1] order,
         const Py_ssize_t[::1] place):
    """Return the parent of each column: the row of its first entry below the diagonal, or −1."""
    cdef Py_ssize_t i, j, e, root, n = order.shape[0]
    result = np.full(n, NONE, np.intp)
    cdef Py_ssize_t[::1] parent = result
    cdef Py_ssize_t[::1] link = np.arange(n, dtype=np.intp)
    with nogil:
        for i in range(n):
            for e in range(indptr[order[i]], indptr[order[i] + 1]):
                j = place[indices[e]]
                if j >= i:
                    continue
                root = root_of(&link[0], j)
                if root != i:
                    parent[root] = i
                    link[root] = i
    return result


def postorder(const Py_ssize_t[::1] parent):
    """Return the nodes in an order in which each subtree is contiguous and ends with its root."""
    cdef Py_ssize_t j, n = parent.shape[0], free = n
    result = np.empty(n, np.intp)
    cdef Py_ssize_t[::1] nodes = result
    cdef Py_ssize_t[::1] size = np.ones(n, np.intp)
    cdef Py_ssize_t[::1] end = np.empty(n, np.intp)  # of the room left for a node's descendants
    with nogil:
        for j in range(n):
            if parent[j] != NONE:
                size[parent[j]] += size[j]
        # Each subtree takes the last of the room that is left under its parent.
        for j in range(n - 1, -1, -1):
            if parent[j] == NONE:
                end[j] = free - 1
                free -= size[j]
            else:
                end[j] = end[parent[j]] - 1
                end[parent[j]] -= size[j]
            nodes[end[j]] = j
    return result


def column_counts(const index[::1] indptr, const index[::1] indices, const Py_ssize_t[::1] order,
                  const Py_ssize_t[::1] place, const Py_ssize_t[::1] parent):
    """Count the entries in each column of L, with its diagonal, in about nnz(S) steps.

    Row i of L is the union of the paths up the tree to i from the entries of row i of S. Put +1 on
    each such entry, −1 where the paths from two that are consecutive in postorder meet, and −1 on
    the parent of i. The sum over the subtree of j is then 1 if L has an entry (i, j), and else 0.
    """
    cdef Py_ssize_t i, j, e, visit, n = order.shape[0]
    result = np.zeros(n, np.intp)
    cdef Py_ssize_t[::1] counts = result
    cdef Py_ssize_t[::1] nodes = postorder(parent)
    cdef Py_ssize_t[::1] latest = np.full(n, NONE, np.intp)  # entry of each row that was visited
    cdef Py_ssize_t[::1] link = np.arange(n, dtype=np.intp)  # from visited nodes, up the tree
    with nogil:
        for visit in range(n):
            j = nodes[visit]
            for e in range(indptr[order[j]], indptr[order[j] + 1]):
                i = place[indices[e]]
                if i < j:
                    continue
                counts[j] += 1
                if latest[i] != NONE:
                    counts[root_of(&link[0], latest[i])] -= 1
                latest[i] = j
            if parent[j] != NONE:
                counts[parent[j]] += counts[j] - 1
                link[j] = parent[j]
    return result


def supernodes(const Py_ssize_t[::1] parent, const Py_ssize_t[::1] counts, Py_ssize_t widest,
               double zeros, double share):
    """Return the first column of each supernode, and then n.

    A supernode is a run of columns that descend from its last, and are stored with that one's rows.
    It takes in a column of c entries if that needs at most `zeros` + `share`·c stored zeros.
    """
    cdef Py_ssize_t j, padding, n = parent.shape[0], last = n - 1
    result = np.ones(n + 1, np.uint8)
    cdef unsigned char[::1] begins = result
    with nogil:
        for j in range(n - 2, -1, -1):
            padding = counts[last] + (last - j) - counts[j]
            if j < parent[j] <= last < j + widest and padding <= zeros + share * counts[j]:
                begins[j + 1] = False
            else:
                last = j
    return np.flatnonzero(result)


def supernode_rows(const index[::1] indptr, const index[::1] indices, const Py_ssize_t[::1] order,
                   const Py_ssize_t[::1] place, const Py_ssize_t[::1] owner,
                   const Py_ssize_t[::1] parent, const Py_ssize_t[::1] row_starts):
    """Return the rows of all supernodes, each ascending from its own columns, by `row_starts`.

    `owner` gives the supernode of each column, and `parent` that above each supernode.
    """
    cdef Py_ssize_t i, j, e, s, count = parent.shape[0]
    result = np.empty(row_starts[count], np.intp)
    cdef Py_ssize_t[::1] rows = result
    cdef Py_ssize_t[::1] end = np.array(row_starts)
    cdef Py_ssize_t[::1] latest = np.full(count, NONE, np.intp)  # row that each one was given
    with nogil:
        for i in range(order.shape[0]):
            for e in range(indptr[order[i]], indptr[order[i] + 1]):
                j = place[indices[e]]
                if j > i:
                    continue
                s = owner[j]
                while s != NONE and s <= owner[i] and latest[s] != i:
                    rows[end[s]] = i
                    end[s] += 1
                    latest[s] = i
                    s = parent[s]
    return result
