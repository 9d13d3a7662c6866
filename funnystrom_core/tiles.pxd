# The steps that loops over small tiles share.

from cython cimport floating

from funnystrom_core.dispatch cimport POINT_GROUP, kernel_task, loops, product_task

cdef enum:
    TILE = 96  # whole groups of points, and whole register tiles in both directions
    STRIP = 48  # rows of a tile that are made and used together


cdef inline Py_ssize_t parts(Py_ssize_t points, Py_ssize_t size) noexcept nogil:
    return (points + size - 1) // size


cdef inline void add_product(bint transpose, Py_ssize_t m, Py_ssize_t p, Py_ssize_t k,
                             const floating *a, Py_ssize_t lda, const floating *x,
                             floating *y) noexcept nogil:
    """Add op(A)·X to Y, where op(A) is m × p. X and Y have k columns, in whole vectors."""
    cdef product_task task = product_task(
        m, p, k, a, 1 if transpose else lda, lda if transpose else 1, x, k, y, k, True, m, 0, False)
    loops(sizeof(floating)).small_product(&task)


cdef inline void pack_point(const double *point, Py_ssize_t d, Py_ssize_t place,
                            double *packed) noexcept nogil:
    """Put a point at this place among the columns of a tile."""
    cdef Py_ssize_t axis
    for axis in range(d):
        packed[(place // POINT_GROUP * d + axis) * POINT_GROUP + place % POINT_GROUP] = point[axis]


cdef inline void kernel_strip(int kind, double variance, const double *rows, Py_ssize_t m,
                              const double *packed, Py_ssize_t n, Py_ssize_t d,
                              double *tile) noexcept nogil:
    """Write the kernel between m points and n packed ones to a tile that is TILE wide."""
    cdef kernel_task task = kernel_task(
        kind, variance, m, n, d, rows, packed, NULL, NULL, tile, TILE)
    loops(sizeof(double)).kernel_tile(&task)
