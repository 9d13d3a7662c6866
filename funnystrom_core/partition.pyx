"""Sorting points into the cells of a tree. Both sorts move the points, and their numbers too."""

import numpy as np

from libc.string cimport memcpy

cdef enum:
    MOST_CHILDREN = 8  # of a box, in three dimensions


cdef inline Py_ssize_t corner_of(const double *point, const double *centre,
                                 Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t axis, corner = 0
    for axis in range(d):
        corner = 2 * corner + (point[axis] >= centre[axis])
    return corner


def into_corners(double[:, ::1] points, Py_ssize_t[::1] order, const Py_ssize_t[::1] starts,
                 const Py_ssize_t[::1] counts, const double[:, ::1] centres):
    """Sort the points of each box by their corner, and return the count in each corner.

    The bits of a corner's number say which side of the centre it is on, the first axis highest.
    """
    cdef Py_ssize_t box, i, corner, place, d = points.shape[1], most = np.max(counts)
    result = np.zeros((starts.shape[0], 1 << d), np.intp)
    cdef Py_ssize_t[:, ::1] found = result
    cdef double[:, ::1] moved = np.empty((most, d))
    cdef Py_ssize_t[::1] numbers = np.empty(most, np.intp)
    cdef Py_ssize_t[MOST_CHILDREN] free
    with nogil:
        for box in range(starts.shape[0]):
            for i in range(starts[box], starts[box] + counts[box]):
                found[box, corner_of(&points[i, 0], &centres[box, 0], d)] += 1
            free[0] = 0
            for corner in range(1, 1 << d):
                free[corner] = free[corner - 1] + found[box, corner - 1]
            for i in range(starts[box], starts[box] + counts[box]):
                corner = corner_of(&points[i, 0], &centres[box, 0], d)
                place = free[corner]
                free[corner] += 1
                numbers[place] = order[i]
                memcpy(&moved[place, 0], &points[i, 0], d * sizeof(double))
            memcpy(&order[starts[box]], &numbers[0], counts[box] * sizeof(Py_ssize_t))
            memcpy(&points[starts[box], 0], &moved[0, 0], counts[box] * d * sizeof(double))
    return result


cdef Py_ssize_t widest_axis(const double *points, Py_ssize_t n, Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t axis, i, widest = 0
    cdef double low, high, width = 0
    for axis in range(d):
        low = high = points[axis]
        for i in range(n):
            low = min(low, points[i * d + axis])
            high = max(high, points[i * d + axis])
        if high - low > width:
            widest = axis
            width = high - low
    return widest


cdef void select(double *points, Py_ssize_t *order, Py_ssize_t n, Py_ssize_t d, Py_ssize_t axis,
                 Py_ssize_t rank) noexcept nogil:
    """Put the `rank` lowest points along this axis first, by Hoare's selection."""
    cdef Py_ssize_t i, j, c, low = 0, high = n - 1
    cdef size_t state = n
    cdef double pivot
    while low < high:
        state = state * 6364136223846793005ULL + 1  # so that no order of the points is slow
        pivot = points[(low + (state >> 33) % (high - low + 1)) * d + axis]
        i, j = low, high
        while i <= j:
            while points[i * d + axis] < pivot:
                i += 1
            while points[j * d + axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for c in range(d):
                    points[i * d + c], points[j * d + c] = points[j * d + c], points[i * d + c]
                i += 1
                j -= 1
        if rank <= j:
            high = j
        elif rank >= i:
            low = i
        else:
            return


cdef void halve(double *points, Py_ssize_t *order, Py_ssize_t n, Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t first = 1
    if n < 2:
        return
    while 2 * first < n:
        first *= 2
    select(points, order, n, d, widest_axis(points, n, d), first)
    halve(points, order, first, d)
    halve(points + first * d, order + first, n - first, d)


def into_halves(double[:, ::1] points, Py_ssize_t[::1] order):
    """Sort points as a k-d tree does, such that every aligned run of 2ʲ of them is one cell."""
    with nogil:
        halve(&points[0, 0], &order[0], points.shape[0], points.shape[1])
