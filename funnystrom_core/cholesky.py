"""Dense Cholesky factors of any order that memory allows, in double precision.

Matrices are row-major, and no entry above the diagonal is ever read or written. The work is cut
into tiles by its size alone and runs on our pool, so Ctrl-C gets through between tiles and the
number of threads changes no result. BLAS stays serial: its threaded Cholesky can crash.
"""

import mmap
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from funnystrom_core import panels, pool, tall, triangles
from funnystrom_core.arrays import Array

# These affect only speed.
_LARGEST_UNTILED = 384  # order; up to here a second thread costs more than it saves
_NARROW_TILE = 96  # columns: whole register tiles in every instruction set
_WIDE_TILE = 384  # columns, beyond which a product gets no faster
_TILES_ACROSS = 24  # fewer would leave a tenth of the work to the slower triangular kernels
_LARGEST_TRIANGLE = 128  # order; a larger solve is faster as two smaller ones and a product
_TRIANGULAR_FLOP = 3  # what a flop of a triangular kernel costs, in those of a product


def empty(n: int) -> Array:
    """Return an n × n array whose pages take memory only once they are touched.

    NumPy asks Linux for huge pages. One of those spans many rows, so that filling the lower
    triangle of `np.empty` would make the whole array resident.
    """
    if n <= _LARGEST_UNTILED or not hasattr(mmap, "MADV_NOHUGEPAGE"):
        return np.empty((n, n))
    pages = mmap.mmap(-1, np.dtype(float).itemsize * n * n, flags=mmap.MAP_PRIVATE)
    with suppress(OSError):  # from a kernel that has no huge pages
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages).reshape(n, n)


def factor(a: Array, report: Callable[[float], object] | None = None) -> bool:
    """Overwrite the lower triangle of A with the L for which A = LLᵀ.

    Returns whether A is positive definite; if not, the lower triangle is left undefined. `report`
    is called in this thread with the fraction of the flops that are done.
    """
    n = len(a)
    width = _tile_width(n)
    with pool.working(n**3 / 3):
        definite = n == 0 or triangles.factor(a[:width, :width])
        for start in range(0, n, width):
            if not definite:
                break
            left = max(n - start - width, 0)
            if left:
                definite = _eliminate(a[start:, start:], width)
            if report and definite:
                report(1 - (left / n) ** 3)
    return definite


def _tile_width(n: int) -> int:
    """Return the number of columns that are eliminated together."""
    if n <= _LARGEST_UNTILED:
        return _LARGEST_UNTILED
    multiple = max(round(n / _TILES_ACROSS / _NARROW_TILE), 1)
    return min(multiple * _NARROW_TILE, _WIDE_TILE)


def _eliminate(a: Array, width: int) -> bool:
    """Eliminate the first `width` columns, whose diagonal tile L₁₁ is already factored.

    The next diagonal tile is factored while other threads are still updating the rest. Returns
    whether that tile is positive definite.
    """
    l11 = a[:width, :width]
    a21 = a[width:, :width]
    a22 = a[width:, width:]
    l21 = np.empty(a21.shape)  # a compact copy, which every update reads
    definite = True

    def solve(rows: slice) -> None:
        # L₂₁ = A₂₁·L₁₁⁻ᵀ
        l21[rows] = a21[rows]
        triangles.solve_rows(l11, l21[rows])
        a21[rows] = l21[rows]

    def update(start: int) -> None:
        # A₂₂ ← A₂₂ − L₂₁·L₂₁ᵀ, in one strip of columns
        nonlocal definite
        strip = slice(start, start + width)
        below = slice(start + width, None)
        triangles.subtract_square(a22[strip, strip], l21[strip])
        if start == 0:
            definite = triangles.factor(a22[strip, strip])
        if start + width < len(a22):
            negated = np.negative(l21[strip].T, order="C")
            panels.product(l21[below], negated, a22[below, strip], add=True)

    pool.run(solve, pool.split(len(a21), _TRIANGULAR_FLOP * width**2))
    pool.run(update, range(0, len(a22), width))
    return definite


def solve_lower(lower: Array, x: Array) -> None:
    """Overwrite the block X with L⁻¹X."""
    with pool.working(_sweep_cost(x)):
        if len(x) <= _LARGEST_TRIANGLE:
            _by_columns(partial(triangles.solve, lower, transpose=False), x)
            return
        half = len(x) // 2
        solve_lower(lower[:half, :half], x[:half])
        # X₂ ← X₂ − L₂₁·X₁
        tall.times(lower[half:, :half], -x[:half], add_to=x[half:])
        solve_lower(lower[half:, half:], x[half:])


def solve_upper(lower: Array, x: Array) -> None:
    """Overwrite the block X with L⁻ᵀX."""
    with pool.working(_sweep_cost(x)):
        if len(x) <= _LARGEST_TRIANGLE:
            _by_columns(partial(triangles.solve, lower, transpose=True), x)
            return
        half = len(x) // 2
        solve_upper(lower[half:, half:], x[half:])
        # X₁ ← X₁ − L₂₁ᵀ·X₂
        _add_transposed_product(lower[half:, :half], -x[half:], x[:half])
        solve_upper(lower[:half, :half], x[:half])


def times_lower(lower: Array, x: Array) -> Array:
    """Return the new block LX."""
    product = np.array(x, np.float64, order="C")
    with pool.working(_sweep_cost(x)):
        _multiply(lower, product)
    return product


def _multiply(lower: Array, x: Array) -> None:
    """Overwrite the block X with LX."""
    if len(x) <= _LARGEST_TRIANGLE:
        _by_columns(partial(triangles.multiply, lower), x)
        return
    half = len(x) // 2
    _multiply(lower[half:, half:], x[half:])
    # X₂ ← X₂ + L₂₁·X₁
    tall.times(lower[half:, :half], x[:half], add_to=x[half:])
    _multiply(lower[:half, :half], x[:half])


def inverse_diagonal(lower: Array) -> Array:
    """Return the diagonal of (LLᵀ)⁻¹, which holds the squared lengths of the columns of L⁻¹.

    Those are found one strip at a time, from the diagonal down, in n³/3 flops.
    """
    n = len(lower)
    width = _tile_width(n)
    diagonal = np.empty(n)
    with pool.working(n**3 / 3):
        for start in range(0, n, width):
            strip = np.eye(n - start, min(width, n - start))
            solve_lower(lower[start:, start:], strip)
            diagonal[start : start + width] = tall.dots(strip, strip)
    return diagonal


def inverse_strips(lower: Array) -> Iterator[tuple[int, Array]]:
    """Yield (LLᵀ)⁻¹ in strips of columns, each from the diagonal down, with its first column.

    A strip needs only the part of L from there on, so all of them take 2n³/3 flops.
    """
    n = len(lower)
    width = 2 * _tile_width(n)
    for start in range(0, n, width):
        strip = np.eye(n - start, min(width, n - start))
        solve_lower(lower[start:, start:], strip)
        solve_upper(lower[start:, start:], strip)
        yield start, strip


def _sweep_cost(x: Array) -> float:
    """Return the cost of one pass of a triangle over this block."""
    n, k = x.shape
    return float(n * n * (k + pool.MEMORY_COST / 2))


def _by_columns(kernel: Callable[[Array], None], x: Array) -> None:
    """Apply a triangular kernel to a short block, in panels of columns."""
    n, k = x.shape
    if x.size:
        pool.run(lambda columns: kernel(x[:, columns]), pool.split(k, _TRIANGULAR_FLOP * n * n))


def _add_transposed_product(a: Array, x: Array, out: Array) -> None:
    """Add AᵀX to `out`."""
    n, k = x.shape

    def task(part: slice) -> None:
        panels.product(a[:, part], x, out[part], transpose=True, add=True)

    if k:
        pool.run(task, pool.split(len(out), n * (2 * k + pool.MEMORY_COST)))
