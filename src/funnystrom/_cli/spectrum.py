"""`funnystrom spectrum`: a histogram of the eigenvalues, and any traces, from one run."""

import time
from argparse import Namespace
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from funnystrom import plot
from funnystrom._api.spectrum import spectrum
from funnystrom._cli import pictures, report, source
from funnystrom._support.estimate import Estimate


def run(args: Namespace) -> report.Report:
    axes = pictures.canvas() if args.plot else None
    A, description = source.load(args)
    start = time.perf_counter()
    with report.progress(args.max_matvecs) as progress:
        S = spectrum(A, args.max_matvecs, rng=args.seed, progress=progress)
    sure = {"confidence": args.confidence}
    edges = S._edges(args.bins)
    bins = [{"low": low, "high": high} for low, high in pairwise(edges.tolist())]
    shifts = [{"shift": shift} for shift in args.shifts]
    answers = {
        "counts": _rows(bins, S.count(edges[:-1], edges[1:], **sure)),
        "traces": [_row({"function": report.name(f)}, S.trace(f, **sure)) for f in args.function],
        "logdet": _rows(shifts, S.logdet(args.shifts, **sure)),
        "effective_dimension": _rows(shifts, S.effective_dimension(args.shifts, **sure)),
    }
    seconds = time.perf_counter() - start
    if axes:
        pictures.save(plot.density(S, bins=edges, ax=axes, **sure), args.plot)

    fields = {"input": description, "n": A.shape[0], **sure, "matvecs": S.matvecs}
    fields |= {"seed": args.seed, "seconds": seconds} | ({"plot": args.plot} if axes else {})
    lines = fields | {"confidence": f"{100 * args.confidence:g}%", "seconds": f"{seconds:.3f}"}
    tables = [_table(name, rows) for name, rows in answers.items() if rows]
    return report.Report(fields | answers, "\n\n".join([report.listing(lines), *tables]))


def _row(question: dict[str, Any], answer: Estimate[float]) -> dict[str, Any]:
    return question | {"value": answer.value, "interval": answer.interval}


def _rows(questions: Sequence[dict[str, Any]], answers: Estimate[Any]) -> list[dict[str, Any]]:
    columns = questions, answers.value.tolist(), *(end.tolist() for end in answers.interval)
    return [
        question | {"value": value, "interval": (low, high)}
        for question, value, low, high in zip(*columns, strict=True)
    ]


def _table(name: str, rows: Sequence[dict[str, Any]]) -> str:
    cells = [[*list(rows[0])[:-2], name.removesuffix("s"), "interval"]]
    for *question, value, (low, high) in (row.values() for row in rows):
        digits = report.digits(value, low, high)
        shown = f"{value:.0f}" if name == "counts" else f"{value:.{digits}g}"
        asked = [each if isinstance(each, str) else f"{each:.5g}" for each in question]
        cells.append([*asked, shown, report.interval(low, high, digits)])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
