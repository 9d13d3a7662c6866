"""Time and memory as n grows, each point in a process of its own."""

from functools import partial

import funnystrom as fn
from bench.figures import amount
from bench.measure import clock, extra_memory, isolated, race
from bench.problems import Laplacian, cloud, normal

SIZES = 10_000, 100_000, 1_000_000, 10_000_000


def _sketch(n):
    return partial(fn.funnystrom, Laplacian(n).given, fn.sqrt, 32, rng=0)


def _kernel(n):
    return partial(fn.funnystrom, cloud(n, 3).operator(), fn.sqrt, 64, rng=0)


def _quadrature(n):
    return partial(fn.funnystrompp, Laplacian(n).given, fn.log1p, 0, 8, steps=15, rng=0)


def _multiply(n):
    A = Laplacian(n).given
    return partial(fn.funm_multiply, A, fn.log1p, normal(A.shape[0], 4), rtol=1e-6)


CALLS = {
    "sparse √A, rank 32": _sketch,
    "kernel √K, rank 64": _kernel,
    "sparse tr log(A + I), 8 probes, 15 steps": _quadrature,
    "sparse log(A + I) times 4 columns, to 1e-6": _multiply,
}


def _point(name: str, n: int) -> dict:
    call, peaks = CALLS[name](n), []
    seconds = clock(lambda: peaks.append(extra_memory(call)))[0]
    return {
        "n": n,
        "seconds": seconds if seconds > 1.5 else race(call, lasting=0)[0],
        "bytes": peaks[0],
    }


def measure(scale: float = 1) -> dict[str, list[dict]]:
    table = {}
    for name in CALLS:
        table[name] = [isolated(_point, name, int(n * scale)) for n in SIZES]
        points = (f"{amount(p['seconds'])} and {amount(p['bytes'], 'B')}" for p in table[name])
        print(f"{name}: {', '.join(points)}", flush=True)
    return table
