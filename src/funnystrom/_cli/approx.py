"""`funnystrom approx`: a low-rank approximation of f(A)."""

import time
import warnings
from argparse import Namespace

from funnystrom import plot
from funnystrom._api.approximations import funnystrom
from funnystrom._cli import pictures, report, source
from funnystrom._support.functions import identity
from funnystrom._support.notices import ConvergenceWarning


def run(args: Namespace) -> report.Report:
    axes = pictures.canvas() if args.plot else None
    A, description = source.load(args)
    f, n = args.function or identity, A.shape[0]
    start = time.perf_counter()
    with (
        report.progress(None if args.rtol else args.q * min(args.rank, n)) as progress,
        warnings.catch_warnings(record=True) as caught,
    ):
        result = funnystrom(
            A, f, args.rank, rtol=args.rtol, q=args.q, method=args.method, rng=args.seed,
            progress=progress,
        )  # fmt: skip
    seconds = time.perf_counter() - start
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    if args.output:
        result.save(args.output)
    if axes:
        pictures.save(plot.spectrum(result, ax=axes), args.plot)

    low, high = result.trace_bounds()
    values = result.eigenvalues.tolist()
    fields = {
        "input": description,
        "n": n,
        "function": report.name(f),
        "rank": result.rank,
        "trace": result.trace(),
        "trace_bounds": (low, high),
        "eigenvalues": values,
        "matvecs": result.matvecs,
        "method": result.method,
        "seed": args.seed,
        "seconds": seconds,
    }
    if args.rtol:
        fields["converged"] = not any(w.category is ConvergenceWarning for w in caught)
    if args.output:
        fields["output"] = args.output
    shown = [f"{value:.6g}" for value in values]
    lines = fields | {
        "trace": f"{result.trace():.10g}",
        "trace_bounds": report.interval(low, high, 10),
        "eigenvalues": ", ".join(shown if len(shown) < 7 else [*shown[:4], "...", shown[-1]]),
        "seconds": f"{seconds:.3f}",
    }
    return report.Report(fields, report.listing(lines))
