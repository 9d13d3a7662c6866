"""A sparse lower triangle stored by supernodes: filling it, and reading entries back."""

import numpy as np

cimport cython

from funnystrom_core.indices cimport index, seek


@cython.final
cdef class Layout:
    """Where each supernode keeps its rows and its values.

    Supernode s has the columns from `starts[s]` on and the `rows` from `row_starts[s]` on, in each
    case up to those of the next. `owner` gives the supernode of each column.
    """

    def __init__(self, starts, row_starts, rows, owner):
        widths = np.diff(starts)
        heights = np.diff(row_starts)
        self.starts = starts
        self.row_starts = row_starts
        self.rows = rows
        self.owner = owner
        self.offsets = np.cumsum(np.append(0, widths * heights))
        self.count = len(widths)
        self.size = self.offsets[self.count]
        self.widest = widths.max()
        self.tallest = heights.max()

    cdef Supernode at(self, Py_ssize_t s) noexcept nogil:
        cdef Supernode node
        node.first = self.starts[s]
        node.width = self.starts[s + 1] - self.starts[s]
        node.height = self.row_starts[s + 1] - self.row_starts[s]
        node.offset = self.offsets[s]
        node.rows = &self.rows[self.row_starts[s]]
        return node


def from_columns(Layout layout, const index[::1] indptr, const index[::1] indices,
                 const double[::1] data):
    """Return the values of a lower triangular CSC matrix, sorted or not, in this layout.

    Entries for which the layout has no place are zeros that pad another library's supernodes.
    """
    result = np.zeros(layout.size)
    cdef double[::1] values = result
    cdef Py_ssize_t[::1] place = np.zeros(layout.owner.shape[0], np.intp)  # of a row in its block
    cdef Py_ssize_t s, i, j, e
    cdef Supernode node
    with nogil:
        for s in range(layout.count):
            node = layout.at(s)
            for i in range(node.height):
                place[node.rows[i]] = i
            for j in range(node.width):
                for e in range(indptr[node.first + j], indptr[node.first + j + 1]):
                    i = place[indices[e]]
                    if i < node.height and node.rows[i] == indices[e]:
                        values[node.offset + j * node.height + i] = data[e]
    return result


def diagonal(Layout layout, const double[::1] values):
    """Return the diagonal of a matrix in this layout."""
    result = np.empty(layout.owner.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t s, j
    cdef Supernode node
    with nogil:
        for s in range(layout.count):
            node = layout.at(s)
            for j in range(node.width):
                out[node.first + j] = values[node.offset + j * node.height + j]
    return result


def offsets_of(Layout layout, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns):
    """Return where these entries of a symmetric matrix lie among its values, or −1 if nowhere."""
    result = np.full(rows.shape[0], -1, np.intp)
    cdef Py_ssize_t[::1] out = result
    cdef Py_ssize_t e, i, row, column
    cdef Supernode node
    with nogil:
        for e in range(rows.shape[0]):
            row = max(rows[e], columns[e])
            column = min(rows[e], columns[e])
            node = layout.at(layout.owner[column])
            i = seek(node.rows, column - node.first, node.height, row)
            if i < node.height and node.rows[i] == row:
                out[e] = node.offset + (column - node.first) * node.height + i
    return result
