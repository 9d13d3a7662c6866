"""Pictures of results. They need matplotlib: ``pip install matplotlib``.

Each call draws on the Axes that it is given, or on a new figure, and returns the Axes.
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom import bounds
from funnystrom._api.approximations import funnystrom
from funnystrom._api.spectrum import Spectrum
from funnystrom._matrices import Matrix, MatrixLike, as_matrix
from funnystrom._sketches.lowrank import LowRank
from funnystrom._support import checks, extras
from funnystrom._support.functions import FunctionLike, as_function
from funnystrom.bounds._setting import checked_spectrum
from funnystrom_core.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["density", "error", "spectrum"]


def spectrum(
    result: LowRank,
    *,
    exact: ArrayLike | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the eigenvalues of a low-rank approximation, on a logarithmic scale.

    Parameters
    ----------
    result : LowRank
    exact : array of shape (m,), optional
        The eigenvalues of f(A), or its m largest, to compare with.
    label : str, optional
        For the legend. The default gives the method and the number of products.
    ax : Axes, optional

    Examples
    --------
    >>> A = fn.gallery.algebraic(500)
    >>> ax = fn.plot.spectrum(fn.funnystrom(A, fn.sqrt, 40, rng=0), exact=A.eigenvalues**0.5)
    >>> ax.get_ylabel()
    'eigenvalue'
    """
    if not isinstance(result, LowRank):
        raise TypeError(
            f"result must be a LowRank, not {type(result).__name__}; fn.nystrom(A, rank) makes one"
        )
    _require_canvas(ax)
    truth = None if exact is None else np.sort(checked_spectrum(exact, "exact"))[::-1]
    ax = _axes(ax, "index", "eigenvalue")
    if truth is not None:
        shown = truth[: result.rank + result.rank // 4 + 1]
        _draw(ax, np.arange(1, len(shown) + 1), shown, "exact", color="black", linewidth=1)
    label = f"{result.method}, {result.matvecs} products" if label is None else label
    _draw(ax, np.arange(1, result.rank + 1), result.eigenvalues, label, marker=".", linestyle="")
    if ax.lines:
        ax.legend()
    return ax


def density(
    S: Spectrum,
    *,
    bins: int | ArrayLike | None = None,
    confidence: float = 0.95,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a histogram of the eigenvalues, with the interval of each count as a band.

    Parameters
    ----------
    S : Spectrum
    bins : int or array, optional
        Their number, or their ascending edges. By default there are as many as the run resolves. A
        spectrum that spans decades gets a logarithmic axis, with one more bin down to zero.
    confidence : float
        The chance with which the band must hold in each bin.
    label : str, optional
        For the legend. The default gives the number of products.
    ax : Axes, optional

    Examples
    --------
    >>> ax = fn.plot.density(fn.spectrum(fn.gallery.algebraic(500), 300, rng=0))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('eigenvalue', 'eigenvalues in the bin')
    """
    if not isinstance(S, Spectrum):
        raise TypeError(
            f"S must be a Spectrum, not {type(S).__name__}; fn.spectrum(A, 1000) makes one"
        )
    _require_canvas(ax)
    edges = _edges(S, bins)
    counts = S.count(edges[:-1], edges[1:], confidence=confidence)
    ax = _axes(ax, "eigenvalue", "eigenvalues in the bin")
    ax.locator_params("x", integer=False)
    label = f"{S.matvecs} products" if label is None else label
    line = ax.stairs(counts.value, edges, baseline=None, label=label, linewidth=1.5)
    low, high = counts.interval
    band = f"{100 * confidence:g}% interval"
    ax.stairs(
        high, edges, baseline=low, fill=True, color=line.get_edgecolor(), alpha=0.25, label=band
    )
    positive = edges[edges > 0]
    if len(positive) > 2 and np.diff(positive)[-1] > 2 * np.diff(positive)[0]:
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(positive[0])))
        ax.set_yscale("symlog", linthresh=1)
    else:
        ax.set_yscale("linear")
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, None))
    ax.legend()
    return ax


def _edges(S: Spectrum, bins: int | ArrayLike | None) -> Array:
    if bins is not None and np.ndim(bins):
        edges = checks.finite_array("bins", bins).astype(np.float64)
        if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise ValueError(f"bins must be a number, or two or more ascending edges, not {bins!r}")
        return edges
    return S._edges(None if bins is None else checks.integer("bins", bins, 1))


def error(
    A: MatrixLike,
    f: FunctionLike,
    ranks: Iterable[int],
    *,
    eigenvalues: ArrayLike | None = None,
    q: int = 1,
    rng: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Run `funnystrom` at several ranks, and draw its relative trace error against products.

    For an operator monotone f, this is the error in the nuclear norm. What is drawn depends on
    what is known:

    - with the eigenvalues, the error itself and the least that the rank allows;
    - with those and a built-in operator monotone f, the paper's bound on the mean error;
    - with tr A and such an f, the sure bound that `LowRank.trace_bounds` gives.

    Parameters
    ----------
    A, f, q, rng
        As for `funnystrom`. The method is "gaussian", which the paper's bounds are about.
    ranks : iterable of int
        Each costs q·rank products.
    eigenvalues : array of shape (n,), optional
        Those of A, not of f(A). The default is ``A.eigenvalues``, which the matrices of
        `gallery` have.
    ax : Axes, optional

    Examples
    --------
    >>> ax = fn.plot.error(fn.gallery.algebraic(500), fn.sqrt, [10, 20, 40], rng=0)
    >>> [line.get_label() for line in ax.lines]
    ['error, q = 1', 'best of that rank', 'bound on the mean', 'sure bound']
    """
    _require_canvas(ax)  # before any work is spent
    matrix, function = as_matrix(A), as_function(f)
    if not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must list several ranks, such as range(10, 101, 10), not {ranks!r}")
    sizes = sorted({min(checks.integer("each of ranks", rank, 1), matrix.n) for rank in ranks})
    if not sizes:
        raise ValueError("ranks is empty; give some, such as range(10, 101, 10)")
    values = _known_spectrum(A, eigenvalues, matrix)
    if values is None and (matrix.trace is None or not function.operator_monotone):
        raise ValueError(
            "the error is unknown without eigenvalues; give them, or else a built-in operator "
            "monotone f and an A whose trace is known, such as fn.Operator(matvec, n, trace=...)"
        )

    results = (funnystrom(A, function, rank, q=q, method="gaussian", rng=rng) for rank in sizes)
    products, traces, low, high = np.array(
        [(result.matvecs, result.trace(), *result.trace_bounds()) for result in results]
    ).T
    ax = _axes(ax, "products with A", "relative error in the trace")
    color, total = None, low  # tr f(A), or else the least that it can be
    with np.errstate(divide="ignore", invalid="ignore"):
        if values is not None:
            tails = np.append(np.cumsum(function.at(values)[::-1])[::-1], 0)
            total = tails[0]
            color = _draw(ax, products, abs(1 - traces / total), f"error, q = {q}", marker="o")
            best = tails[sizes] / total
            _draw(ax, products, best, "best of that rank", color=color, linestyle=":")
            means = np.array([_mean_bound(values, function, rank, q) for rank in sizes])
            _draw(ax, products, means / total, "bound on the mean", color=color, linestyle="--")
        _draw(ax, products, (high - traces) / total, "sure bound", color=color, linestyle="-.")
    if ax.lines:
        ax.legend()
    return ax


def _known_spectrum(A: MatrixLike, given: ArrayLike | None, matrix: Matrix) -> Array | None:
    """All n eigenvalues, descending."""
    n = matrix.n
    if given is None and isinstance(A, LowRank):
        given = np.pad(A.eigenvalues, (0, n - A.rank))
    if given is None and (given := getattr(A, "eigenvalues", None)) is None:
        return None
    if len(values := checked_spectrum(given)) != n:
        raise ValueError(f"eigenvalues must hold all {n} of those of A, not {len(values)}")
    if matrix.trace is not None and not math.isclose(values.sum(), matrix.trace, rel_tol=1e-3):
        raise ValueError(
            f"eigenvalues sum to {values.sum():.6g}, but tr A = {matrix.trace:.6g}; "
            "give those of A, not of f(A)"
        )
    return np.sort(values)[::-1]


def _mean_bound(values: Array, f: FunctionLike, rank: int, q: int) -> float:
    covered = as_function(f).operator_monotone and rank >= 4
    return bounds.best_split(values, f, rank, q=q).bound if covered else np.nan


def _require_canvas(ax: object) -> None:
    extras.require("matplotlib", "fn.plot")
    if ax is not None and not hasattr(ax, "semilogy"):
        raise TypeError(f"ax must be one matplotlib Axes, or None, not {type(ax).__name__}")


def _axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        pyplot = extras.require("matplotlib.pyplot", "fn.plot")
        ax = pyplot.subplots(layout="constrained")[1]
    assert ax is not None
    ax.set(xlabel=xlabel, ylabel=ylabel, yscale="log")
    ax.locator_params("x", integer=True)
    return ax


def _draw(ax: "Axes", x: Array, y: Array, label: str, **style: Any) -> Any:
    """Draw what a logarithmic scale can show of a curve, if anything. Returns its colour."""
    shown = np.isfinite(y) & (y > 0)
    return ax.plot(x[shown], y[shown], label=label, **style)[0].get_color() if shown.any() else None
