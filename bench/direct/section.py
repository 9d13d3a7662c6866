"""The part of the benchmarks page on direct methods."""

from bench.direct import large
from bench.direct.comparison import (
    MOST_RUNS,
    NOTICEABLE,
    REPEATED_WITHIN,
    TARGET,
    Outcome,
    headline,
    outcomes_of,
)
from bench.direct.matrices import RECIPES
from bench.direct.peers import INSTALLATIONS, SAMPLED_COLUMNS
from bench.direct.questions import QUESTIONS
from bench.figures import Figure, amount
from bench.markdown import Blocks, case_table, prose, tabulate
from bench.results import Results

Records = dict[str, dict[str, dict]]
"""By installation, and then by the name of the matrix."""


def _matrix_records(results: Results) -> Records:
    records: Records = {installation: {} for installation in INSTALLATIONS}
    for name in RECIPES:
        for installation, record in results.get("direct", name).items():
            records[installation][name] = record
    return {installation: own for installation, own in records.items() if own}


def _cell(outcome: Outcome | None) -> str:
    if outcome is None:
        return "–"
    if outcome.fault:
        return "**failed**"
    ratio = f"{outcome.ratio:.2g}" if outcome.ratio < 10 else amount(round(outcome.ratio), "")
    if outcome.extrapolated:
        ratio += f"† [{outcome.ours / outcome.factoring:.1f}]"
    if not outcome.noticeable:
        return f"*{ratio}*"
    return ratio if outcome.holds else f"**{ratio}**"


def _ratios(records: Records) -> Blocks:
    rows = []
    for name, recipe in RECIPES.items():
        sides = [outcomes_of(own.get(name, {})) for own in records.values()]
        if any(name in own for own in records.values()):
            cells = (" / ".join(_cell(side.get(q.name)) for side in sides) for q in QUESTIONS)
            rows.append([f"`{name}`: {recipe.title}", *cells])
    yield prose(f"""
        Each cell is for {" / ".join(records)}. Bold misses the target, and italic is a call of ours
        that takes under {amount(NOTICEABLE)}. No peer has selected inversion, so for the diagonal
        it takes the cheaper of a dense inverse and n solves with its factor. † marks the solves,
        which are timed on {SAMPLED_COLUMNS} columns and scaled. The brackets then give our time
        over that of the fastest bare factorisation.""")
    yield tabulate(["Matrix", *(question.name for question in QUESTIONS)], rows)
    if absent := [name for name in RECIPES if all(name not in own for own in records.values())]:
        yield prose(f"Matrices that were not measured: {', '.join(absent)}.")


def _losses(records: Records, reasons: dict[str, str]) -> Blocks:
    rows, brief = [], {}
    for installation, own in records.items():
        for name, record in own.items():
            reason = " ".join(reasons.get(f"direct/{name}", "Not profiled.").split())
            if "failure" in record:
                rows.append([f"`{name}`", "all", installation, "", record["failure"], reason])
            for question, outcome in outcomes_of(record).items():
                if not outcome.holds:
                    ratio = "failed" if outcome.fault else amount(outcome.ratio, "")
                    rows.append([f"`{name}`", question, installation, ratio, outcome, reason])
                elif outcome.ratio > TARGET:
                    brief.setdefault(name, []).append(outcome.ours)
    yield f"### Ratios above {TARGET}, and failures"
    header = ["Matrix", "Call", "With", "Ratio", "Times", "Reason"]
    yield tabulate(header, rows) if rows else f"None above {amount(NOTICEABLE)}."
    if brief:
        items = (f"`{name}` ({len(own)}, up to {amount(max(own))})" for name, own in brief.items())
        yield prose(f"Calls that lose as much but take less time: {', '.join(items)}.")


def blocks(results: Results, reasons: dict[str, str]) -> Blocks:
    yield "## Against direct methods"
    yield prose(f"""
        A ratio is our time at our defaults over that of the fastest direct method: LAPACK's dense,
        banded or tridiagonal factorisation, SciPy's SuperLU in symmetric mode, or CHOLMOD where
        scikit-sparse is installed. We then use CHOLMOD too. The target is at most {TARGET}, for any
        call that takes over {amount(NOTICEABLE)}.""")
    if records := _matrix_records(results):
        yield prose("\n\n".join(f"- With {name}, {headline(own)}" for name, own in records.items()))
        yield prose(f"""
            Both sides start from the same sparse matrix, array or points, so ordering and forming
            count. A time is the best of up to {MOST_RUNS} runs that start within
            {amount(REPEATED_WITHIN)}. `solve` has one right-hand side, and `diagonal` is that of
            the inverse. A call fails if it warns, if its residual is above both the tolerance and
            the peer's, or if the peer's answer is outside both its tolerance and its interval.""")
        yield from _ratios(records)
        yield from _losses(records, reasons)
    cases = [
        (f"`{name}`, with {installation}" + ("" if i else f": {record['title']}"), record)
        for name in large.CASES
        for i, (installation, record) in enumerate(results.get("direct", name).items())
    ]
    if cases:
        yield "### A million unknowns, and too little memory"
        yield "With ≥ the ratio is a speed-up, theirs to ours; with ≤ it is ours to theirs."
        yield case_table(cases)
        for name in large.CASES:
            runs = results.get("direct", name).values()
            if any(not Figure(**f).holds for each in runs for f in each.get("figures", ())):
                yield prose(f"`{name}`: {reasons.get(f'direct/{name}', 'Not profiled.')}")
