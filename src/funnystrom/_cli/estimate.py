"""`funnystrom trace` and `funnystrom logdet`: tr f(A + shift·I), with an interval."""

import time
import warnings
from argparse import Namespace
from typing import Any

from funnystrom._api.estimates import trace
from funnystrom._api.funnystrompp import funnystrompp
from funnystrom._cli import pictures, report, source
from funnystrom._support.estimate import Estimate
from funnystrom._support.functions import Function, Log, identity
from funnystrom._support.notices import ConvergenceWarning

_REPORTED = "value", "interval", "confidence", "converged", "matvecs", "method"
_PLOTTED_BUDGETS = (32, 64, 128, 256, 512, 1024)


def run(args: Namespace) -> report.Report:
    axes = pictures.canvas() if args.plot else None
    A, description = source.load(args)
    f = (args.function or identity).shifted(args.shift)
    start = time.perf_counter()
    with report.progress(args.max_matvecs) as progress:
        if args.rank:
            probes = args.probes or 30
            result = funnystrompp(A, f, args.rank, probes, rng=args.seed, progress=progress)
        else:
            # Beside --atol, a default rtol would often be the looser of the two, and overrule it.
            rtol = args.rtol if args.rtol is not None else 1e-2 if args.atol is None else 0.0
            result = trace(
                A, f, rtol=rtol, atol=args.atol or 0.0, confidence=args.confidence or 0.95,
                max_matvecs=args.max_matvecs, rng=args.seed, progress=progress,
            )  # fmt: skip
    seconds = time.perf_counter() - start
    if axes:
        label = "log-determinant" if isinstance(f, Log) else f"trace of f(A), f = {report.name(f)}"
        pictures.draw_estimates(axes, _cheaper(A, f, result, args.seed), result, label)
        pictures.save(axes, args.plot)

    fields = {"input": description, "n": A.shape[0], "function": report.name(f)}
    fields |= {name: getattr(result, name) for name in _REPORTED} | {
        "seed": args.seed,
        "seconds": seconds,
    }
    digits = report.digits(result.value, *result.interval)
    lines = fields | {
        "value": f"{result.value:.{digits}g}",
        "interval": report.interval(*result.interval, digits),
        "confidence": f"{100 * result.confidence:g}%",
        "seconds": f"{seconds:.3f}",
    }
    return report.Report(fields, report.listing(lines))


def _cheaper(A: Any, f: Function, result: Estimate[float], seed: int) -> list[Estimate[float]]:
    """What smaller budgets give. Together they take fewer products than the result did."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return [
            trace(A, f, rtol=0, confidence=result.confidence, max_matvecs=budget, rng=seed)
            for budget in _PLOTTED_BUDGETS
            if 2 * budget <= result.matvecs
        ]
