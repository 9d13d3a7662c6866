"""Draw the figure of ideas.md. An argument names another file, such as a PNG, to write it to."""

import sys
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import funnystrom as fn

FIGURE = Path(__file__).parent / "figures" / "ideas.svg"
N, RANK = 200, 40
BLUE, ORANGE = "#1f6fb4", "#d9730d"


def draw() -> Figure:
    index = np.arange(1, N + 1)
    exact = 1.0 / index**2
    sketched = np.zeros(N)
    sketched[:RANK] = fn.nystrom(np.diag(exact), RANK, method="gaussian", rng=0).eigenvalues

    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.loglog(index, exact, color="black", label="A")
    left.loglog(index[:RANK], sketched[:RANK], ".", color=BLUE, label=f"Â, of rank {RANK}")
    left.set(title="Â lies below A, and is close at the top", ylabel="eigenvalue")

    roots, sketched_roots = np.sqrt(exact), np.sqrt(sketched)
    right.plot(index, roots, color="black", label="√A")
    right.fill_between(index, sketched_roots, color=BLUE, lw=0, label="tr √Â, from the sketch")
    right.fill_between(
        index, sketched_roots, roots, color=ORANGE, lw=0, label="the rest, from probes"
    )
    right.set(title="tr √A is the area under the curve", ylabel="square root of eigenvalue")
    right.set(xlim=(0, N), ylim=(0, 0.12))

    for axes in (left, right):
        axes.set_xlabel("index")
        axes.legend(frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "ideas", "font.size": 9})
    draw().savefig(sys.argv[1] if sys.argv[1:] else FIGURE, metadata={"Date": None})
