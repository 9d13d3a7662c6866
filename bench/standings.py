"""What the scoreboard's times come to: the best peer of each task, and the overall figures."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

from bench.contenders import OURS
from bench.figures import Figure
from bench.results import Results
from bench.scoreboard import meets
from bench.tasks import HELD_OUT, SCOREBOARD, Task

GROUPS = {
    "decaying": ("decaying spectra and kernels", 10),
    "flat": ("flat spectra and sparse matrices", 3),
}
"""By a task's spectrum: the name of its group, and the goal for the mean speed-up."""
HELD_OUT_SHARE = 0.8  # of the mean of the other tasks, which those kept out of tuning should reach
NOTICEABLE = 0.05  # seconds; where the peer takes longer, we should never take twice its time
LEAST_SPEEDUP = 0.5


class Standing(NamedTuple):
    task: Task
    entries: dict[str, dict]
    peer: str
    theirs: float
    bounded: bool
    """Whether `theirs` is only a lower bound, because a peer's search was cut off before it."""

    @classmethod
    def of(cls, task: Task, entries: dict[str, dict], threads: int) -> "Standing | None":
        rivals = []
        for name, entry in entries.items():
            if name != OURS and meets(entry, task.error):
                rivals.append((entry["seconds"], name, False))
            elif "over_cpu" in entry:
                rivals.append((entry["over_cpu"] / threads, name, True))
        if not (rivals and OURS in entries):
            return None
        seconds, name, bounded = min(rivals)
        return cls(task, entries, name, seconds, bounded)

    @property
    def ours(self) -> float | None:
        """Our time, if we met the error."""
        entry = self.entries[OURS]
        return entry["seconds"] if meets(entry, self.task.error) else None

    @property
    def speedup(self) -> float:
        """Zero if we did not meet the error."""
        return self.theirs / (self.ours or float("inf"))


def standings(results: Results) -> list[Standing]:
    found = []
    for task in SCOREBOARD:
        runs = (entry["run"] for entry in results.parts["scoreboard"].get(task.name, {}).values())
        threads = max((results.runs[run]["threads"] for run in runs), default=1)
        found.append(Standing.of(task, results.get("scoreboard", task.name), threads))
    return [standing for standing in found if standing]


def _mean(what: str, group: Sequence[Standing], goal: float) -> Figure | None:
    """A task whose error we miss voids the figure."""
    if not (met := [s for s in group if s.ours]):
        return None
    ours = statistics.geometric_mean(s.ours for s in met)
    theirs = statistics.geometric_mean(s.theirs for s in met)
    what = f"{what}: geometric mean of {len(met)}"
    return Figure(what, ours, "the best peer", theirs, "≥", goal, valid=len(met) == len(group))


def overall(table: Sequence[Standing]) -> dict[str, Figure]:
    """The headline, by the keys of reasons.toml."""
    figures = {}
    for spectrum, (name, goal) in GROUPS.items():
        group = [s for s in table if s.task.source.spectrum == spectrum]
        if seen := _mean(f"{name}, tuned on", [s for s in group if s.task not in HELD_OUT], goal):
            figures[spectrum] = seen
            unseen = [s for s in group if s.task in HELD_OUT]
            goal = round(HELD_OUT_SHARE * seen.ratio, 1)
            figures[f"{spectrum}-held-out"] = _mean(f"{name}, kept out of tuning", unseen, goal)
    if slow := [s for s in table if s.ours and s.theirs > NOTICEABLE]:
        worst = min(slow, key=lambda s: s.speedup)
        what = f"the worst task on which the peer takes over {1000 * NOTICEABLE:g} ms"
        times = worst.ours, worst.peer, worst.theirs
        figures["worst"] = Figure(what, *times, "≥", LEAST_SPEEDUP, note=f"`{worst.task.name}`")
    return {key: figure for key, figure in figures.items() if figure}
