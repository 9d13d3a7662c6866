"""The size of a separator that halves a graph, from a few breadth-first searches."""

import numpy as np

from funnystrom_core.indices cimport index

# The region of a vertex. A search moves those that it reaches from one region to another.
cdef enum:
    LEFT_OUT, UNSEEN, SEEN, INSIDE, OUTSIDE, PIECE, LARGEST_PIECE


cdef Py_ssize_t search(const index *indptr, const index *indices, Py_ssize_t start,
                       unsigned char *region, unsigned char to, index *queue) noexcept nogil:
    """Move all that `start` reaches within its region `to` another, and list it in `queue`,
    nearest first. Returns the length of the list."""
    cdef Py_ssize_t e, head = 0, tail = 1
    cdef unsigned char within = region[start]
    queue[0] = start
    region[start] = to
    while head < tail:
        for e in range(indptr[queue[head]], indptr[queue[head] + 1]):
            if region[indices[e]] == within:
                region[indices[e]] = to
                queue[tail] = indices[e]
                tail += 1
        head += 1
    return tail


cdef Py_ssize_t far_vertex(const index *indptr, const index *indices, Py_ssize_t n,
                           unsigned char *region, unsigned char within, unsigned char to,
                           index *queue) noexcept nogil:
    """Move a whole region `to` another. Returns a vertex on the rim of its largest connected part,
    or −1 if it is empty."""
    cdef Py_ssize_t v, size, largest = 0, farthest = -1
    for v in range(n):
        if region[v] == within:
            size = search(indptr, indices, v, region, to, queue)
            if size > largest:
                largest = size
                farthest = queue[size - 1]
    return farthest


cdef Py_ssize_t border(const index *indptr, const index *indices, Py_ssize_t n,
                       const unsigned char *region, unsigned char own,
                       unsigned char other) noexcept nogil:
    """Return the number of vertices of one region that have a neighbour in another."""
    cdef Py_ssize_t v, e, count = 0
    for v in range(n):
        if region[v] != own:
            continue
        for e in range(indptr[v], indptr[v + 1]):
            if region[indices[e]] == other:
                count += 1
                break
    return count


def halve(const index[::1] indptr, const index[::1] indices, hubs):
    """Return the sizes of the largest component without the `hubs`, and of a separator in it.

    A ball around a vertex on the rim takes half of the component. The separator parts it from the
    largest connected piece of the rest. A tree's is thus one vertex, however wide its levels are.
    """
    cdef Py_ssize_t i, start, size, separator = 0, n = indptr.shape[0] - 1
    cdef unsigned char[::1] regions = np.where(hubs, LEFT_OUT, UNSEEN).astype(np.uint8)
    cdef index[::1] queues = np.empty(n, np.asarray(indices).dtype)
    cdef const index *starts = &indptr[0]
    cdef const index *neighbours = &indices[0]
    cdef unsigned char *region = &regions[0]
    cdef index *queue = &queues[0]
    with nogil:
        start = far_vertex(starts, neighbours, n, region, UNSEEN, SEEN, queue)
        size = search(starts, neighbours, start, region, OUTSIDE, queue) if start >= 0 else 0
        if size > 1:
            for i in range(size // 2):
                region[queue[i]] = INSIDE
            start = far_vertex(starts, neighbours, n, region, OUTSIDE, PIECE, queue)
            search(starts, neighbours, start, region, LARGEST_PIECE, queue)
            separator = min(border(starts, neighbours, n, region, INSIDE, LARGEST_PIECE),
                            border(starts, neighbours, n, region, LARGEST_PIECE, INSIDE))
    return size, separator
