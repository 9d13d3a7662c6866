"""Our side of the tasks that may be tuned on, with no peer. Nothing is stored.

It uses only the public API, so it can time an earlier build too. Speed-ups are over the peers'
stored times, and hold only on the machine that those came from.
"""

import argparse
import math
import statistics
import time
from contextlib import ExitStack
from pathlib import Path

from bench import problems, tasks
from bench.contenders import OURS
from bench.figures import amount
from bench.measure import SETTLE, Failed, Worker
from bench.results import Results
from bench.scoreboard import LONGEST, TIMED_SEEDS, TIMED_SHARE, describe, meets, run_once
from bench.standings import standings
from bench.tasks import Task

_COLUMN = 26  # characters


def _package_folder() -> Path:
    import funnystrom

    return Path(funnystrom.__file__).parent


def _time(task: Task, workers: list[Worker]) -> list[dict]:
    """An entry of the scoreboard for each build. They take turns, on the same seeds."""
    runs: list[list[tuple[float, float]]] = [[] for _ in workers]
    for seed in range(TIMED_SEEDS):
        for worker, own in zip(workers, runs, strict=True):
            time.sleep(SETTLE)
            own.append(worker(run_once, OURS, task, {}, seed, LONGEST))
        if max(sum(seconds for seconds, _ in own) for own in runs) > TIMED_SHARE:
            break
    return [
        {
            "seconds": statistics.median(seconds for seconds, _ in own),
            "error": math.sqrt(statistics.fmean(error**2 for _, error in own)),
        }
        for own in runs
    ]


def _print_row(label: str, cells: list[str], seconds: list[float], peer: float | None) -> None:
    if len(seconds) > 1:
        cells = [*cells, f"{seconds[0] / seconds[1]:.2f}"]
    if peer:
        cells = [*cells, " and ".join(amount(peer / each, "") for each in seconds)]
    _print_cells(label, *cells)


def _print_cells(*cells: str) -> None:
    print("".join(cell.ljust(_COLUMN) for cell in cells).rstrip(), flush=True)


def _compare(chosen: list[Task], workers: list[Worker]) -> None:
    stored = standings(Results(problems.ROOT / "bench" / "results.json"))
    peers = {standing.task: standing.theirs for standing in stored}
    times, missed = {}, []
    for task in chosen:
        try:
            entries = _time(task, workers)
        except Failed as error:
            _print_cells(task.name, f"FAILED, and left out of the means: {error}")
            continue
        times[task] = [entry["seconds"] for entry in entries]
        cells = [describe(entry, task.error) for entry in entries]
        _print_row(task.name, cells, times[task], peers.get(task))
        if not all(meets(entry, task.error) for entry in entries):
            missed.append(task.name)

    print("\nGeometric means")
    for spectrum in "decaying", "flat", "all":
        if group := [task for task in times if spectrum in (task.source.spectrum, "all")]:
            by_build = zip(*(times[task] for task in group), strict=True)
            means = [statistics.geometric_mean(each) for each in by_build]
            known = all(task in peers for task in group)
            peer = statistics.geometric_mean(peers[task] for task in group) if known else None
            _print_row(f"{spectrum}, {len(group)} tasks", list(map(amount, means)), means, peer)
    if missed:
        print(f"The error was missed in: {' '.join(missed)}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.defaults", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="the folder of real data")
    add("--tasks", nargs="+", metavar="PATTERN", default=["*"], help="as 'wine/*'")
    add("--against", type=Path, metavar="DIR", help="a folder in which another build is installed")
    options = parser.parse_args()
    if options.against and not (options.against / "funnystrom").is_dir():
        parser.error(f"--against {options.against} holds no package called funnystrom")
    problems.use_data(options.data)
    chosen = tasks.select(tasks.TUNED_ON, options.tasks)
    builds = {"this build": None} | ({"the other": options.against} if options.against else {})
    with ExitStack() as stack:
        workers = [stack.enter_context(Worker(build=build)) for build in builds.values()]
        for name, worker in zip(builds, workers, strict=True):
            print(f"{name}: {worker(_package_folder)}")
        ratio = ["this over the other"] if options.against else []
        _print_cells("task", *builds, *ratio, "speed-up over the stored peer")
        _compare(chosen, workers)


if __name__ == "__main__":
    main()
