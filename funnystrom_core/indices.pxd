# The index arrays of sparse matrices.

from libc.stdint cimport int32_t, int64_t

ctypedef fused index:
    int32_t
    int64_t


cdef inline Py_ssize_t seek(const index *ascending, Py_ssize_t start, Py_ssize_t stop,
                            Py_ssize_t wanted) noexcept nogil:
    """Return the first place from `start` on that holds `wanted` or more, or else `stop`.

    The strides double and then halve, so the cost is the logarithm of the distance moved.
    """
    cdef Py_ssize_t stride = 1, middle
    while start + stride <= stop and ascending[start + stride - 1] < wanted:
        start += stride
        stride *= 2
    stop = min(stop, start + stride - 1)
    while start < stop:
        middle = (start + stop) // 2
        if ascending[middle] < wanted:
            start = middle + 1
        else:
            stop = middle
    return start
