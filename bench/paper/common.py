"""What the figures share: errors in the eigenbasis, the authors' files, and the look.

A Gaussian Ω is as Gaussian in one orthonormal basis as in another. So a method that draws only
Gaussian vectors has the same distribution of errors on diag(λ) as on A, and is run on that.
"""

import io
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from PIL import Image

FILES = "authors_figure2a.csv", "authors_figure5.csv"
OURS, RIVAL, THIRD = "tab:blue", "tab:red", "tab:green"
AUTHORS = {"linestyle": "", "marker": "o", "markersize": 5, "fillstyle": "none", "mew": 0.7}

_HEAD = 450  # rows of the error that are formed; the others must not cancel much


def diagonal(values):
    return scipy.sparse.diags_array(values, format="csr")


def factor(result):
    """B, with BBᵀ the given LowRank."""
    return result.eigenvectors * np.sqrt(result.eigenvalues)


def frobenius_error(truth, B):
    """‖diag(truth) − BBᵀ‖_F. Expanding the whole square would lose half the digits."""
    (head, tail), (top, rest) = np.split(truth, [_HEAD]), np.split(B, [_HEAD])
    gram = rest.T @ rest
    formed = np.linalg.norm(np.diag(head) - top @ top.T) ** 2
    crossed = 2 * np.vdot(top @ gram, top)
    expanded = tail @ tail - 2 * np.einsum("i,ij,ij", tail, rest, rest) + np.vdot(gram, gram)
    return np.sqrt(formed + crossed + expanded)


def trace_error(truth, B):
    """The nuclear norm of diag(truth) − BBᵀ, where that is semi-definite."""
    return abs(truth.sum() - np.vdot(B, B))


def nuclear_error(truth, B):
    """The same without that assumption. It is fast where most of `truth` is negligible."""
    rank = np.count_nonzero(truth > 1e-17 * truth[0])
    small = np.vstack([B[:rank], np.linalg.qr(B[rank:], mode="r")])
    kept = np.pad(truth[:rank], (0, len(small) - rank))
    return np.abs(np.linalg.eigvalsh(np.diag(kept) - small @ small.T)).sum()


def authors(data, name):
    """The columns of one of the authors' files, by name."""
    return np.genfromtxt(Path(data, name), delimiter=",", names=True)


def with_arrays(record):
    """A JSON object with its lists as arrays."""
    return {key: np.array(v) if isinstance(v, list) else v for key, v in record.items()}


def span(values, form=".2f"):
    return f"{np.nanmin(values):{form}} to {np.nanmax(values):{form}}"


def grid(rows, columns, height):
    figure = Figure((9, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for ax in axes.flat:
        ax.grid(color="0.92")
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(figure, ax, columns, circles=None):
    """One legend for all panels, below them. `circles` is the label of the authors' results."""
    if circles:
        ax.plot([], [], color="0.3", label=circles, **AUTHORS)
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def save(figure, path):
    """As a PNG with a palette, which is a third of the size."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    Image.open(buffer).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE).save(path)


def measured(measure, quick):
    """The record of a figure: its numbers, and the CPU seconds that they took."""
    start = time.process_time()
    numbers = measure(quick)
    return {"quick": quick, "cpu": time.process_time() - start, "numbers": numbers}
