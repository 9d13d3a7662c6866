"""The pictures of --plot. They need no display."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from funnystrom._support import archive, extras
from funnystrom._support.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def canvas() -> "Axes":
    """Made before the work, so that a missing matplotlib costs none."""
    figures = extras.require("matplotlib.figure", "--plot")
    axes: Axes = figures.Figure(layout="constrained").subplots()
    return axes


def draw_estimates(
    axes: "Axes", cheaper: Sequence[Estimate[float]], result: Estimate[float], label: str
) -> None:
    """Values and intervals against products. An unbounded interval has a cross and no bar."""
    for estimates, name, color in (
        (cheaper, "smaller budgets", "gray"),
        ([result], "result", "C0"),
    ):
        if not estimates:
            continue
        x, y, low, high = np.array([(e.matvecs, e.value, *e.interval) for e in estimates]).T
        bounded = np.isfinite(low) & np.isfinite(high)
        axes.vlines(x[bounded], low[bounded], high[bounded], color)
        axes.plot(x[bounded], y[bounded], "o", color=color, label=name)
        axes.plot(x[~bounded], y[~bounded], "x", color=color)
    axes.set(xlim=(0, None), xlabel="products with A", ylabel=label)
    axes.legend(title=f"{100 * result.confidence:g}% intervals")


def save(axes: "Axes", path: str) -> None:
    with archive.replacing(path) as file:
        kind = os.path.splitext(path)[1][1:].lower()
        axes.figure.savefig(file, format=kind, dpi=150)  # type: ignore[union-attr]
