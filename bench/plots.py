"""The plots of the benchmarks page."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bench.hardware import BANDWIDTH, GEMM
from bench.standings import GROUPS, Standing
from bench.tasks import HELD_OUT


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def scoreboard(table: list[Standing], path: Path) -> None:
    figure = Figure((9, 5.4), layout="constrained")
    for axes, (spectrum, (title, _)) in zip(figure.subplots(1, 2), GROUPS.items(), strict=True):
        group = [s for s in table if s.task.source.spectrum == spectrum and s.ours]
        group.sort(key=lambda s: s.speedup)
        colours = ["C1" if s.task in HELD_OUT else "C0" for s in group]
        axes.barh(
            [s.task.name for s in group], [s.speedup - 1 for s in group], left=1, color=colours
        )
        axes.axvline(1, color="black", lw=0.8)
        axes.set(xscale="log", title=title.capitalize(), xlabel="speed-up over the best peer")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.tick_params(labelsize=8)
        axes.grid(axis="x", alpha=0.3)
    handles = Patch(color="C0", label="tuned on"), Patch(color="C1", label="kept out of tuning")
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    _save(figure, path)


def kernels(table: dict, path: Path) -> None:
    figure = Figure((9, 3.9), layout="constrained")
    for axes, limit in zip(figure.subplots(1, 2), (GEMM, BANDWIDTH), strict=True):
        names = [name for name, row in table.items() if row["limit"] == limit != name]
        for i, (key, peak) in enumerate(table[limit]["rate"].items()):
            shares = [100 * table[name]["rate"][key] / peak for name in names]
            colour = ["#9ecae1", "#3182bd", "#fdae6b", "#e6550d"][i]
            label = key.replace("/1", ", one thread").replace("/2", ", two threads")
            axes.barh(np.arange(len(names)) + 0.2 * i - 0.3, shares, 0.2, color=colour, label=label)
        axes.set_yticks(range(len(names)), names)
        axes.invert_yaxis()
        axes.axvline(100, color="black", lw=0.8)
        axes.set_xlabel(f"% of {limit}")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    _save(figure, path)


def scaling(table: dict, path: Path) -> None:
    figure = Figure((9, 4), layout="constrained")
    panels = ("seconds", 1, "seconds"), ("bytes", 1e6, "MB beyond the input")
    for axes, (key, unit, label) in zip(figure.subplots(1, 2), panels, strict=True):
        for name, points in table.items():
            axes.loglog([p["n"] for p in points], [p[key] / unit for p in points], "o-", label=name)
        sizes = np.array([points[0]["n"], points[-1]["n"]])
        last = min(points[-1][key] for points in table.values()) / unit
        axes.loglog(
            sizes, last / 2 * sizes / sizes[-1], ":", color="grey", label="proportional to n"
        )
        axes.set(xlabel="n", ylabel=label)
        axes.grid(alpha=0.3)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    _save(figure, path)
