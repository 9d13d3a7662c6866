"""What the scoreboard's times come to: the best peer of each task, and the overall figures."""

import statistics
from typing import NamedTuple

from bench.contenders import OURS
from bench.figures import Figure
from bench.results import Results
from bench.scoreboard import DEFAULT, TUNED, meets
from bench.tasks import SCOREBOARD, Task


class Standing(NamedTuple):
    task: Task
    entries: dict[str, dict[str, dict]]
    peer: str
    theirs: float
    bounded: bool
    """Whether `theirs` is only a lower bound, because a peer's search was cut off before it."""

    def ours(self, mode: str) -> float | None:
        """Our time, if we met the error. The defaults are among the settings to tune over."""
        modes = self.entries[OURS]
        tried = modes.values() if mode == TUNED else [modes[DEFAULT]]
        return min((e["seconds"] for e in tried if meets(e, self.task.error)), default=None)

    def speedup(self, mode: str) -> float:
        """Zero if we did not meet the error."""
        return self.theirs / (self.ours(mode) or float("inf"))


def standings(results: Results) -> list[Standing]:
    found = []
    for task in SCOREBOARD:
        entries, rivals = results.get("scoreboard", task.name), []
        for name, modes in entries.items():
            threads = results.runs[results.parts["scoreboard"][task.name][name]["run"]]["threads"]
            for entry in modes.values() if name != OURS else ():
                if meets(entry, task.error):
                    rivals.append((entry["seconds"], name, False))
                elif "over_cpu" in entry:
                    rivals.append((entry["over_cpu"] / threads, name, True))
        if rivals and OURS in entries:
            seconds, name, bounded = min(rivals)
            found.append(Standing(task, entries, name, seconds, bounded))
    return found


def overall(table: list[Standing], mode: str = TUNED) -> list[Figure]:
    """Against the best tuned peer of each task. A task whose error we miss voids the figure."""
    figures = []
    for spectrum, mean_target, least_target in ("decaying", 10, 1), ("flat", 2, 2):
        group = [s for s in table if s.task.source.spectrum == spectrum]
        if met := [s for s in group if s.ours(mode)]:
            valid, peer = len(met) == len(group), "the best tuned peer"
            ours = statistics.geometric_mean(s.ours(mode) for s in met)
            theirs = statistics.geometric_mean(s.theirs for s in met)
            what = f"{spectrum} spectra, geometric mean of {len(met)} tasks"
            figures.append(Figure(what, ours, peer, theirs, "≥", mean_target, valid=valid))
            worst = min(met, key=lambda s: s.speedup(mode))
            what, times = (
                f"{spectrum} spectra, worst task",
                (worst.ours(mode), worst.peer, worst.theirs),
            )
            figures.append(
                Figure(what, *times, "≥", least_target, note=worst.task.name, valid=valid)
            )
    return figures
