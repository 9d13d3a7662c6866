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
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.stats

import funnystrom as fn
from bench.calibration_cases import Case, cases

# Misses are inconsistent with a confidence if so many would come by chance less often than this.
# With 200 seeds that allows 16 at 95%, 6 at 99% and 1 at 99.9%.
SIGNIFICANCE = 0.02
MOST_PADDING = 4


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
    tolerance = max(case.options["rtol"] * np.linalg.norm(truth), case.options.get("atol", 0))
    stated = np.array([each.sampling + each.quadrature + each.rounding for each in runs])
    return Outcome(
        confidence=runs[0].confidence,
        runs=len(runs),
        missed=len(runs) - sum(covered),
        exceeded=int(np.sum(converged & (errors > (tolerance or np.inf)))),
        padding=np.median(stated) / (np.sqrt(np.mean(errors**2)) or np.nan),
        sampled=np.mean(2 * np.array([each.sampling for each in runs]) > stated) > 0.5,
        converged=converged.mean(),
        method=Counter(each.method for each in runs).most_common(1)[0][0],
    )


def run_named(data: Path | None, seeds: int, name: str) -> tuple[Outcome, float]:
    """One case on one thread, as a worker runs it, and its processor time."""
    start = time.process_time()
    case = next(case for case in cases(data) if str(case) == name)
    with fn.threads(1):
        outcome = run(case, range(max(round(seeds * case.seeds), 1)))
    return outcome, time.process_time() - start


def summary(results: list[tuple[Case, Outcome]]) -> Iterator[str]:
    """A Markdown table with the worst case of each group."""
    worst = "Least covered | Least within tolerance | Most half-width / RMS"
    yield f"| Group | Confidence | Cases | {worst} |"
    yield "|---|---|---|---|---|---|"
    for name, confidence in dict.fromkeys((case.group, each.confidence) for case, each in results):
        group = [o for case, o in results if (case.group, o.confidence) == (name, confidence)]
        paddings = [each.padding for each in group if each.sampled]
        yield (
            f"| {name} | {100 * confidence:g}% | {len(group)} | "
            f"{min(1 - each.missed / each.runs for each in group):.1%} | "
            f"{min(1 - each.exceeded / each.runs for each in group):.1%} | "
            f"{f'{max(paddings):.1f}' if paddings else 'none sampled'} |"
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, help="the folder of the real matrices")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", nargs="+", default=[], help="words that a case's name must hold")
    arguments = parser.parse_args()
    chosen = [c for c in cases(arguments.data) if all(word in str(c) for word in arguments.only)]
    results = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as executor:
        task = partial(run_named, arguments.data, arguments.seeds)
        for case, (outcome, seconds) in zip(
            chosen, executor.map(task, map(str, chosen)), strict=True
        ):
            results.append((case, outcome))
            mark = "*" if outcome.sampled else " "
            print(
                f"{case!s:72} missed {outcome.missed:4.1f} exceeded {outcome.exceeded:2} "
                f"of {outcome.runs:4}  padding {outcome.padding:6.1f}{mark} "
                f"converged {outcome.converged:4.0%}  {outcome.method:16} {seconds:5.1f} s"
                f"{'' if outcome.holds else '  FAILS'}",
                flush=True,
            )
    print("", *summary(results), sep="\n")
    return not all(outcome.holds for _, outcome in results)


if __name__ == "__main__":
    sys.exit(main())
