"""`funnystrom demo`: the square root of a kernel matrix, beside the exact one."""

import time
from argparse import Namespace

import numpy as np

from funnystrom._api.approximations import funnystrom
from funnystrom._api.kernel import Kernel
from funnystrom._cli.report import Report, interval
from funnystrom._support import checks
from funnystrom._support.functions import sqrt

_LENGTHSCALE = 0.1
_RANKS = (50, 100, 200, 400)


def run(args: Namespace) -> Report:
    n, rng = args.size, np.random.default_rng(args.seed)
    checks.fits_in_memory(f"the exact answer for --size {n}", 48 * n * n, "take a smaller size")
    points = rng.random((n, 2))
    A = Kernel(points, "rbf", lengthscale=_LENGTHSCALE)

    x, y = points.T / _LENGTHSCALE
    dense = np.exp(-(np.subtract.outer(x, x) ** 2 + np.subtract.outer(y, y) ** 2) / 2)
    start = time.perf_counter()
    values, vectors = np.linalg.eigh(dense)
    seconds = time.perf_counter() - start
    roots = np.sqrt(np.maximum(values, 0))
    exact, trace = vectors * roots @ vectors.T, float(roots.sum())

    runs, rows = [], []
    for rank in sorted({min(rank, n) for rank in _RANKS}):
        start = time.perf_counter()
        root = funnystrom(A, sqrt, rank, rng=rng)
        took = time.perf_counter() - start
        error = float(np.linalg.norm(root.toarray() - exact) / np.linalg.norm(exact))
        low, high = root.trace_bounds()
        runs.append(
            {"rank": root.rank, "matvecs": root.matvecs, "seconds": took, "error": error}
            | {"trace": root.trace(), "trace_bounds": (low, high)}
        )
        rows.append(
            f"{root.rank:5} {root.matvecs:9} {took:9.3f} {error:9.1e} {root.trace():11.3f}"
            f"   {interval(low, high, 6)}"
        )
    text = [
        f"The square root of A, the RBF kernel matrix of {n} random points in the unit square.",
        "",
        " rank  products   seconds     error  tr sqrt(A)   proved bounds",
        *rows,
        f"exact {'':9} {seconds:9.3f} {'':9} {trace:11.3f}   by numpy.linalg.eigh",
        "",
        "The error is relative, in the Frobenius norm. Each product here is one column of A.",
        "For a matrix of your own: funnystrom approx FILE --function sqrt --rank 100",
    ]
    fields = {"n": n, "runs": runs, "exact": {"trace": trace, "seconds": seconds}}
    return Report(fields, "\n".join(text))
