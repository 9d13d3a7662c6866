"""One matrix: time the direct methods, then each of our calls against the fastest of them."""

import statistics
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

from bench.direct import peers
from bench.direct.matrices import RECIPES, build
from bench.direct.peers import DIAGONAL, FACTOR, Answers
from bench.direct.questions import QUESTIONS, Question, noting_routes
from bench.figures import amount
from bench.measure import SETTLE, Failed, OverTime, Worker, time_limit
from bench.problems import NoData

TARGET = 2  # the most that our time may be, over the direct method's
NOTICEABLE = 0.05  # seconds; a call that takes less is not held to the target

MOST_RUNS = 3
REPEATED_WITHIN = 0.5  # seconds; once the runs have taken this long, no other is started

_PEER_LIMIT = 120  # seconds for one direct method
# Our call is stopped at a multiple of the peer's time, kept within these seconds.
_PATIENCE = 6
_SHORTEST_LIMIT = 10
_LONGEST_LIMIT = 90


class Outcome(NamedTuple):
    """One of our calls beside the fastest direct method. Times are in seconds."""

    ours: float
    route: str
    peer: str
    theirs: float
    extrapolated: bool
    """Whether `theirs` is scaled up from a sample of columns."""
    factoring: float
    """The time of the fastest bare factorisation."""
    fault: str | None
    """A warning, an exception, a wrong answer or a time-out."""

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def noticeable(self) -> bool:
        return self.ours > NOTICEABLE

    @property
    def holds(self) -> bool:
        return not self.fault and (self.ratio <= TARGET or not self.noticeable)

    def __str__(self) -> str:
        ours = f"ours {amount(self.ours)} by {self.route}" if self.ours else "ours gave no answer"
        text = f"{ours}, {self.peer} {amount(self.theirs)}"
        if self.extrapolated:
            text += f" (scaled from a sample; {self.ours / self.factoring:.2f} bare factorisations)"
        return text + (f"; {self.fault}" if self.fault else "")


def _repeated(run: Callable) -> list:
    """The results of some runs: one if it is slow, and a few if it is quick."""
    time.sleep(SETTLE)
    results, end = [], time.perf_counter() + REPEATED_WITHIN
    while len(results) < MOST_RUNS and time.perf_counter() < end:
        results.append(run())
    return results


def _candidates(name: str, scale: float) -> list[type] | str:
    """The direct methods for a matrix, or what it lacks."""
    try:
        return peers.candidates(build(name, scale))
    except NoData as error:
        return str(error)


def _time_peer(name: str, scale: float, method: type) -> tuple[dict[str, float], Answers]:
    """Its best seconds for each quantity, and its answers."""
    problem = build(name, scale)
    with time_limit(_PEER_LIMIT):
        times, answers = zip(*_repeated(lambda: peers.answer(method, problem)), strict=True)
    return {quantity: min(each[quantity] for each in times) for quantity in times[0]}, answers[0]


def _time_ours(
    name: str, scale: float, question: Question, theirs: Answers, limit: float
) -> tuple[float, str, str | None]:
    """The best seconds, the route and any fault. Every run has one seed, so none is a lucky one."""
    problem = build(name, scale)
    b = problem.b

    def run():
        with time_limit(limit):
            return peers.timed(question.ask, problem, b)

    with warnings.catch_warnings(record=True) as caught, noting_routes() as routes:
        warnings.simplefilter("always")
        times, answers = zip(*_repeated(run), strict=True)
    fault = (
        f"warned: {caught[0].message}" if caught else question.fault(problem, answers[0], theirs)
    )
    return min(times), routes[-1] if routes else "no work", fault


def _compare(worker: Worker, name: str, scale: float, methods: list[type]) -> dict[str, dict]:
    seconds, answers = {}, {}
    for method in methods:
        seconds[method], answers[method] = worker(_time_peer, name, scale, method)
    reference = max(answers.values(), key=lambda each: len(each.places))
    factoring = min(each[FACTOR] for each in seconds.values())
    outcomes = {}
    for question in QUESTIONS:
        theirs, peer = min((seconds[method][question.quantity], method.name) for method in methods)
        limit = min(max(_PATIENCE * theirs, _SHORTEST_LIMIT), _LONGEST_LIMIT)
        try:
            ours, route, fault = worker(_time_ours, name, scale, question, reference, limit)
        except OverTime:
            ours, route, fault = limit, "an unknown route", "stopped there"
        except Failed as error:
            ours, route, fault = 0.0, "", str(error)
        extrapolated = question.quantity == DIAGONAL and peer != peers.Dense.name
        outcome = Outcome(ours, route, peer, theirs, extrapolated, factoring, fault)
        verdict = "FAILED" if fault else "holds " if outcome.holds else "MISSED"
        print(f"  {verdict} {outcome.ratio:7.3g}  {question.name:22}{outcome}", flush=True)
        outcomes[question.name] = outcome._asdict()
    return outcomes


def run(name: str, scale: float = 1) -> dict | None:
    """Run and print one matrix. The record has "outcomes" or "failure"; None if it lacks data."""
    print(f"{name}: {RECIPES[name].title}", flush=True)
    with Worker() as worker:
        try:
            methods = worker(_candidates, name, scale)
            if isinstance(methods, str):
                print(f"  skipped: {methods}", flush=True)
                return None
            return {"outcomes": _compare(worker, name, scale, methods)}
        except Failed as error:
            print(f"  FAILED before our calls: {error}", flush=True)
            return {"failure": str(error)}


def outcomes_of(record: dict) -> dict[str, Outcome]:
    """By the name of the question."""
    return {name: Outcome(**stored) for name, stored in record.get("outcomes", {}).items()}


def holds(record: dict) -> bool:
    return "failure" not in record and all(each.holds for each in outcomes_of(record).values())


def headline(records: dict[str, dict]) -> str:
    """The worst ratio among the calls that take a noticeable time, and how the others fare."""
    outcomes = {
        f"`{name}`, {question}": outcome
        for name, record in records.items()
        for question, outcome in outcomes_of(record).items()
    }
    failures = sum(bool(each.fault) for each in outcomes.values())
    failures += len(QUESTIONS) * sum("failure" in record for record in records.values())
    counts = f"Of all {len(QUESTIONS) * len(records)} calls, {failures or 'none'} failed."
    ratios = {label: each.ratio for label, each in outcomes.items() if each.noticeable}
    if not ratios:
        return f"no call takes over {amount(NOTICEABLE)}. {counts}"
    worst = max(ratios, key=ratios.__getitem__)
    losses = sum(ratio > TARGET for ratio in ratios.values())
    return (
        f"the worst ratio above {amount(NOTICEABLE)} is **{ratios[worst]:.3g}** ({worst}). "
        f"The {len(ratios)} calls that take so long have a median of "
        f"{statistics.median(ratios.values()):.2g}, with {losses or 'none'} above {TARGET}. "
        f"{counts}"
    )
