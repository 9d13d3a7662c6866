"""The plots of the benchmarks page."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bench.contenders import NAMES, OURS
from bench.hardware import BANDWIDTH, GEMM
from bench.scoreboard import DEFAULT, TUNED, meets
from bench.standings import Standing

_COLOURS = ["#d62728", "C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9", "black"]
_STYLES = dict(zip(NAMES, zip(_COLOURS, "*os^vDPX<d", strict=True), strict=True))


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def scoreboard(table: list[Standing], path: Path) -> None:
    figure = Figure((9, 1.8 + 0.33 * len(table)), layout="constrained")
    axes = figure.subplots()

    def style(name: str, mode: str) -> dict:
        colour, marker = _STYLES[name]
        face, size = colour if mode == TUNED else "none", 13 if name == OURS else 6.5
        return {"color": colour, "marker": marker, "mfc": face, "ms": size, "ls": ""}

    for row, standing in enumerate(table):
        for name, modes in standing.entries.items():
            for mode, entry in modes.items():
                if meets(entry, standing.task.error):
                    axes.plot(
                        entry["seconds"], row, **style(name, mode if len(modes) > 1 else TUNED)
                    )
    axes.set_yticks(range(len(table)), [standing.task.name for standing in table])
    axes.set(xscale="log", ylim=(len(table) - 0.4, -0.6), xlabel="seconds to reach the error")
    axes.grid(alpha=0.3)
    handles = [Line2D([], [], label=name, **style(name, TUNED)) for name in NAMES]
    hollow = style("imate", DEFAULT) | {"color": "grey", "label": "hollow: at defaults"}
    figure.legend(
        handles=[*handles, Line2D([], [], **hollow)],
        loc="outside upper center",
        ncols=4,
        frameon=False,
    )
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
