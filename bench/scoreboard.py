"""Time to a given true error: we at our defaults, and each peer at the best settings found for it.

A search for those reads errors and CPU time on one thread, so it needs no idle machine. What it
finds is kept in settings.json.
"""

import fcntl
import json
import math
import signal
import statistics
import time
import warnings
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path

from bench import contenders
from bench.contenders import ALTERNATING, UNTUNED
from bench.figures import amount
from bench.measure import SETTLE, Failed, OverTime, Worker, clock
from bench.tasks import DUELS, FIT, MULTIPLY, Task

SETTINGS = Path(__file__).with_name("settings.json")
SEARCH_CAP = 8  # CPU seconds for one run in a search
LONGEST = 120  # seconds for any other run
# A search over few seeds stops at the first lucky setting, whose true error may be several times
# larger. So a setting gets as many seeds as fit in its share of CPU seconds.
FEWEST_SEEDS, MOST_SEEDS, SEARCH_SHARE = 2, 50, 4
TIMED_SEEDS = 9
TIMED_SHARE = 2.0  # seconds, after which an entry gets no further seed


@lru_cache(1)
def _prepared(name: str, task: Task, settings: tuple):
    return contenders.load(name).prepare(task, **dict(settings))


def run_once(name: str, task: Task, settings: dict, seed: int, cap: float, cpu: bool = False):
    """(seconds, error) of one run. Past the cap, the timer ends this process."""
    warnings.simplefilter("ignore")
    run = _prepared(name, task, tuple(settings.items()))
    timer = signal.ITIMER_PROF if cpu else signal.ITIMER_REAL
    signal.setitimer(timer, cap)
    try:
        seconds, answer = clock(lambda: run(seed), cpu)
    finally:
        signal.setitimer(timer, 0)
    error = task.error_of(answer)
    return seconds, error if math.isfinite(error) else math.inf


def _ladders(name: str, task: Task) -> list[list[dict]] | None:
    module = contenders.load(name)
    return module.ladders(task) if module.accepts(task) else None


def _accepts(name: str, task: Task) -> bool:
    return contenders.load(name).accepts(task)


def _rms(errors: list[float]) -> float:
    return math.hypot(*errors) / math.sqrt(len(errors))


def _try(worker: Worker, name: str, task: Task, settings: dict, cap: float, best: float) -> dict:
    """Run seeds until they are done, the error can no longer be met, or they cost over `best`."""
    times, errors, seeds = [], [], 1
    while len(errors) < seeds and math.hypot(*errors) <= task.error * math.sqrt(seeds):
        seconds, error = worker(run_once, name, task, settings, len(errors), cap, True)
        times.append(seconds)
        errors.append(error)
        if min(times) > best:
            break
        if task.quantity not in (MULTIPLY, FIT):  # which are hardly random
            seeds = min(max(int(SEARCH_SHARE / min(times)), FEWEST_SEEDS), MOST_SEEDS)
    cpu = round(statistics.median(times), 4)
    return {"settings": settings, "error": _rms(errors), "seeds": len(errors), "cpu": cpu}


def search(worker: Worker, name: str, task: Task, cap: float = SEARCH_CAP) -> dict | None:
    """The cheapest settings that meet the error, or why there are none. None if not offered."""
    ladders = worker(_ladders, name, task)
    if not ladders:
        return None
    best, why_not = None, {"failure": "no setting met the error"}
    for ladder in ladders:
        for settings in ladder:
            try:
                found = _try(worker, name, task, settings, cap, best["cpu"] if best else cap)
            except OverTime:
                why_not = {"over_cpu": cap}
                break
            except Failed as error:
                why_not = {"failure": str(error)}
                break
            if best and found["cpu"] >= best["cpu"]:
                break
            if found["error"] <= task.error:
                best = found
                break
    return best or why_not


def stored_settings() -> dict:
    return json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}


def tune(name: str, tasks: list[Task], cap: float) -> None:
    """Search for a peer's settings, and store them. A duel has no other peer, so no low cap."""
    with Worker(threads=1) as worker:
        for task in tasks:
            if found := search(worker, name, task, LONGEST if task in DUELS else cap):
                print(f"{task.name}, {name}: {found}", flush=True)
                with open(__file__) as lock:  # searches may run side by side
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    stored = stored_settings()
                    stored.setdefault(task.name, {})[name] = found
                    SETTINGS.write_text(json.dumps(stored, indent=1, sort_keys=True) + "\n")


class Field(ExitStack):
    """Some contenders, each in its own process with the same number of threads."""

    def __init__(self, names: list[str]) -> None:
        super().__init__()
        self.workers = {name: self.enter_context(Worker()) for name in names}
        self._unspun = {name: self.enter_context(Worker(spin=False)) for name in ALTERNATING}

    def _run(self, name: str, *attempt) -> tuple[float, float]:
        """(seconds, error). A peer that spinning threads may slow also runs without them."""
        outcomes = []
        for worker in filter(None, [self.workers[name], self._unspun.get(name)]):
            time.sleep(SETTLE)
            outcomes.append(worker(run_once, name, *attempt))
        return min(outcomes)

    def entries(self, task: Task) -> dict[str, dict]:
        """By contender: the settings to time, or why there are none."""
        stored = stored_settings().get(task.name, {})
        return {
            name: stored.get(name, {"settings": {}})
            for name, worker in self.workers.items()
            if name in stored or (name in UNTUNED and worker(_accepts, name, task))
        }

    def time(
        self, task: Task, entries: dict[str, dict], seeds: int = TIMED_SEEDS
    ) -> dict[str, dict]:
        """Add to each entry its median "seconds" over a few seeds, and its "error"."""
        runs = [(name, entry, [], []) for name, entry in entries.items() if "settings" in entry]
        for seed in range(seeds):
            for name, entry, times, errors in runs:
                if seed and ("seconds" not in entry or sum(times) > TIMED_SHARE):
                    continue
                try:
                    seconds, error = self._run(name, task, entry["settings"], seed, LONGEST)
                except Failed as failure:
                    entry.pop("seconds", None)
                    timed_out = isinstance(failure, OverTime)
                    entry |= {"over": LONGEST} if timed_out else {"failure": str(failure)}
                    continue
                times.append(seconds)
                errors.append(error)
                entry["seconds"] = statistics.median(times)
                if "cpu" not in entry:  # a search has seen more seeds
                    entry |= {"error": _rms(errors), "seeds": len(errors)}
        return entries


def meets(entry: dict, error: float) -> bool:
    return "seconds" in entry and entry["error"] <= error


def describe(entry: dict, error: float) -> str:
    """A time, or why there is none. One that misses the error is in brackets."""
    if meets(entry, error):
        return amount(entry["seconds"])
    if "seconds" in entry:
        return f"[{amount(entry['seconds'])}, error {entry['error']:.2g}]"
    if "over" in entry:
        return f"over {entry['over']:g} s"
    return f"over {entry['over_cpu']:g} CPU s" if "over_cpu" in entry else entry["failure"]
