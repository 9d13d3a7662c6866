"""Our kernels beside what the machine can do: its GEMM rate and its memory bandwidth."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

import funnystrom as fn
from bench.measure import race
from bench.problems import Laplacian, cloud, normal
from funnystrom._matrices import as_matrix
from funnystrom._support import randomness
from funnystrom_core import draw, tall
from funnystrom_core.threads import count, serial_blas

GEMM, BANDWIDTH = "NumPy's GEMM", "NumPy's addition in place"
THREADS, PRECISIONS = (1, 2), ("float64", "float32")


class Loop(NamedTuple):
    name: str
    limit: str
    """GEMM for a compute-bound loop, BANDWIDTH for a memory-bound one."""
    work: float
    """The flops, or the bytes that must be read and written at the least."""
    call: Callable


def _add_in_place(x: np.ndarray, y: np.ndarray) -> None:
    threads = count()
    with ThreadPoolExecutor(threads) as pool:
        parts = np.array_split(y, threads)
        list(pool.map(np.add, np.array_split(x, threads), parts, parts))


def loops(dtype: str, scale: float = 1) -> Iterator[Loop]:
    """The two limits, then our kernels. The blocks are several times the size of the cache."""
    S = as_matrix(Laplacian(250_000 * scale).given.astype(dtype))
    n, k, m, d = S.n, 100, int(6000 * scale**0.5), 8
    X, Y, Z = (normal(n, k, dtype=dtype) for _ in range(3))
    rotation, ones = np.linalg.qr(normal(k, k))[0], np.ones(k)
    square = normal(m // 4, m // 4, dtype=dtype)
    points = cloud(m, d, dtype)
    array, kernel = points.toarray(), as_matrix(points.operator())
    dense, wide, thin = as_matrix(array), normal(m, 96, dtype=dtype), normal(m, 16, dtype=dtype)
    signs = randomness.SparseSigns(0, m, 400, X.dtype)
    recurrence = ones, X, -ones, Z, Z  # Z ← X − Z, or A·X − Z, which stays bounded
    entries = S.data.nbytes + S.indices.nbytes + S.indptr.nbytes

    def ours(name: str, limit: str, work: float, function: Callable, *args) -> Loop:
        return Loop(name, limit, work, partial(serial_blas()(function), *args))

    yield Loop(
        GEMM, GEMM, 2 * len(square) ** 3, partial(np.matmul, square, square, np.empty_like(square))
    )
    yield Loop(BANDWIDTH, BANDWIDTH, 3 * X.nbytes, partial(_add_in_place, X, Z))
    yield ours("XᵀY", GEMM, 2 * n * k * k, tall.inner, X, Y)
    yield ours("XᵀX", GEMM, n * k * (k + 1), tall.gram, X)
    yield ours("X·T in place", GEMM, 2 * n * k * k, tall.rotate, Y, rotation)
    yield ours("dense × 96 columns", GEMM, 2 * m * m * 96, dense.multiply, wide)
    # Half of the entries are computed, each by 3d flops and an exp that we count as 20.
    yield ours("RBF × 16 columns", GEMM, m * m * (32 + (3 * d + 20) / 2), kernel.multiply, thin)
    yield ours("dense × 1 column", BANDWIDTH, array.nbytes, dense.multiply, thin[:, :1].copy())
    yield ours("dense × sparse signs", BANDWIDTH, array.nbytes, dense.sketch, signs)
    yield ours("sparse × block", BANDWIDTH, entries + 2 * X.nbytes, S.multiply, X, Z)
    yield ours("sparse Lanczos step", BANDWIDTH, entries + 3 * X.nbytes, S.recur, *recurrence)
    yield ours("block update and dots", BANDWIDTH, 3 * X.nbytes, tall.combine, *recurrence, X)
    yield ours("Gaussian draw", BANDWIDTH, X.nbytes, randomness.fill, Z, draw.normals, 0, 0)


def measure(scale: float = 1, only: str | None = None) -> dict:
    """By loop: its limit, and its seconds and rate for each precision and number of threads."""

    def capped(call: Callable, threads: int) -> None:
        with fn.threads(threads):
            call()

    runs = [
        (loop, f"{dtype}/{threads}", partial(capped, loop.call, threads))
        for variants in zip(*(loops(dtype, scale) for dtype in PRECISIONS), strict=True)
        for dtype, loop in zip(PRECISIONS, variants, strict=True)
        for threads in THREADS
        if only in (None, loop.limit)
    ]
    table: dict = {}
    times = race(*(run[2] for run in runs), rounds=20 if only else 7)
    for (loop, key, _), seconds in zip(runs, times, strict=True):
        row = table.setdefault(loop.name, {"limit": loop.limit, "seconds": {}, "rate": {}})
        row["seconds"][key], row["rate"][key] = seconds, loop.work / seconds
    return table
