"""Cases that yield figures. Each runs in a process of its own, and leaves a record."""

from collections.abc import Callable, Iterator

from bench.figures import Figure
from bench.measure import Failed, isolated
from bench.problems import NoData

Figures = Iterator[Figure]
Case = Callable[[float], Figures]
"""Its argument scales the synthetic matrices, and is 1 for the real thing."""


def _figures(case: Case, scale: float) -> list[Figure] | None:
    figures = []
    try:
        for figure in case(scale):
            print(figure, flush=True)
            figures.append(figure)
    except NoData as error:
        print(f"  skipped: {error}", flush=True)
        return None
    return figures


def run(name: str, case: Case, scale: float = 1) -> dict | None:
    """Run and print one case. The record has "figures" or "failure"; None if it lacks data."""
    record = {"title": case.__doc__}
    print(f"{name}: {record['title']}", flush=True)
    try:
        figures = isolated(_figures, case, scale)
    except Failed as error:
        print(f"  FAILED: {error}", flush=True)
        return record | {"failure": str(error)}
    return record | {"figures": [figure._asdict() for figure in figures]} if figures else None


def holds(record: dict) -> bool:
    """Whether a case ran, and met all its targets."""
    return "failure" not in record and all(Figure(**f).holds for f in record["figures"])
