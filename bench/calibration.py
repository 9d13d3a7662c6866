"""Do the intervals hold? Many seeds on each spectrum, call, input, precision and confidence.

    python -m bench.calibration [--data DIR] [--seeds 200] [--only WORD ...]

A case passes if its confidence explains how often it misses the interval and, in the runs that
converged, the tolerance. At 95% its median half-width must also be within 4 times the RMS
error, where sampling makes up most of the interval.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.stats

import funnystrom as fn
from bench import calibration_cases, calibration_reuse
from bench.calibration_cases import Case
from bench.markdown import Blocks, prose, tabulate

# Misses are inconsistent with a confidence if so many would come by chance less often than this.
# With 200 seeds that allows 16 at 95%, 6 at 99% and 1 at 99.9%.
SIGNIFICANCE = 0.02
MOST_PADDING = 4
SEEDS = 200


def cases(data: Path | None) -> list[Case]:
    return [*calibration_cases.cases(data), *calibration_reuse.cases()]


@dataclass
class Outcome:
    """What the runs of a case showed."""

    confidence: float
    runs: int
    missed: float
    """The runs whose interval missed the truth. A vector counts by its share of misses."""
    exceeded: int
    """The runs that converged, and yet were outside their tolerance."""
    padding: float
    sampled: bool
    converged: float
    method: str

    @property
    def holds(self) -> bool:
        allowed = scipy.stats.binom.isf(SIGNIFICANCE, self.runs, 1 - self.confidence)
        unpadded = self.padding <= MOST_PADDING or not self.sampled or self.confidence != 0.95
        return max(self.missed, self.exceeded) <= allowed and unpadded


def run(case: Case, seeds: range) -> Outcome:
    call, truth = case.prepare()
    with warnings.catch_warnings(action="ignore", category=fn.ConvergenceWarning):
        runs = [call(rng=seed) for seed in seeds]
    with np.errstate(invalid="ignore"):
        errors = np.array([np.linalg.norm(np.atleast_1d(each.value - truth)) for each in runs])
    covered = [np.mean((each.interval[0] <= truth) & (truth <= each.interval[1])) for each in runs]
    converged = np.array([each.converged for each in runs])
    tolerance = max(
        case.options.get("rtol", 0) * np.linalg.norm(truth), case.options.get("atol", 0)
    )
    tolerance *= case.name != "gradient"
    stated = np.array([each.sampling + each.quadrature + each.rounding for each in runs])
    return Outcome(
        confidence=runs[0].confidence,
        runs=len(runs),
        missed=float(len(runs) - sum(covered)),
        exceeded=int(np.sum(converged & (errors > (tolerance or np.inf)))),
        padding=float(np.median(stated) / (np.sqrt(np.mean(errors**2)) or np.nan)),
        sampled=bool(np.mean(2 * np.array([each.sampling for each in runs]) > stated) > 0.5),
        converged=float(converged.mean()),
        method=Counter(each.method for each in runs).most_common(1)[0][0],
    )


def run_named(data: Path | None, seeds: int, name: str) -> tuple[Outcome, float]:
    """One case on one thread, as a worker runs it, and its processor time."""
    start = time.process_time()
    case = next(case for case in cases(data) if str(case) == name)
    with fn.threads(1):
        outcome = run(case, range(max(round(seeds * case.seeds), 1)))
    return outcome, time.process_time() - start


def measure(
    data: Path | None, seeds: int = SEEDS, words: Sequence[str] = (), only: Sequence[str] = ()
) -> list[dict]:
    """Run and print the cases that hold all the words, in any of `only` these groups if given.

    Returns the worst of each group.
    """
    chosen = [case for case in cases(data) if all(word in str(case) for word in words)]
    chosen = [case for case in chosen if not only or case.group in only]
    groups: dict[tuple[str, float], list[tuple[Case, Outcome]]] = {}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as executor:
        results = executor.map(partial(run_named, data, seeds), map(str, chosen))
        for case, (outcome, seconds) in zip(chosen, results, strict=True):
            groups.setdefault((case.group, outcome.confidence), []).append((case, outcome))
            mark = "*" if outcome.sampled else " "
            print(
                f"{case!s:72} missed {outcome.missed:4.1f} exceeded {outcome.exceeded:2} "
                f"of {outcome.runs:4}  padding {outcome.padding:6.1f}{mark} "
                f"converged {outcome.converged:4.0%}  {outcome.method:16} {seconds:5.1f} s"
                f"{'' if outcome.holds else '  FAILS'}",
                flush=True,
            )
    return [
        {
            "group": name,
            "confidence": confidence,
            "cases": len(group),
            "covered": min(1 - each.missed / each.runs for _, each in group),
            "within": min(1 - each.exceeded / each.runs for _, each in group),
            "padding": max((each.padding for _, each in group if each.sampled), default=None),
            "failures": [str(case) for case, each in group if not each.holds],
        }
        for (name, confidence), group in sorted(groups.items())
    ]


def table(groups: list[dict]) -> str:
    header = ["Least covered", "Least within tolerance", "Most half-width / RMS"]
    rows = (
        [
            each["group"],
            "sure" if each["confidence"] == 1 else f"{100 * each['confidence']:g}%",
            str(each["cases"]),
            f"{each['covered']:.1%}",
            f"{each['within']:.1%}",
            f"{each['padding']:.1f}" if each["padding"] else "none sampled",
        ]
        for each in groups
    )
    return tabulate(["Group", "Confidence", "Cases", *header], rows)


def blocks(groups: list[dict]) -> Blocks:
    """The section of the benchmarks page."""
    failures = [name for each in groups for name in each["failures"]]
    yield "## Calibration"
    yield prose(f"""
        Each of {sum(each["cases"] for each in groups)} cases puts one question to one matrix, and
        the truth comes from a dense factorisation. A number gets {SEEDS} seeds, or more at a higher
        confidence. A vector, whose entries all count, gets fewer, and an exact route two. A case
        passes if chance would give as many misses {SIGNIFICANCE:.0%} of the time. At 95%, its
        median half-width must also be within {MOST_PADDING} times the root mean square error, where
        sampling makes up most of the interval. The table has the worst case of each group.
        {"These fail: " + "; ".join(failures) + "." if failures else "All pass."}""")
    yield table(groups)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, help="the folder of the real matrices")
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--only", nargs="+", default=[], help="words that a case's name must hold")
    arguments = parser.parse_args()
    groups = measure(arguments.data, arguments.seeds, arguments.only)
    print("", table(groups), sep="\n")
    return any(each["failures"] for each in groups)


if __name__ == "__main__":
    sys.exit(main())
