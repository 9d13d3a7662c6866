"""Error against rank: funNyström, its bounds, and Nyström on f(A) with exact products."""

import itertools
import math

import numpy as np

import funnystrom as fn
from bench.paper import common

_NORMS = {"nuclear": (common.trace_error, 1), "frobenius": (common.frobenius_error, 2)}
_STYLES = {1: "-", 2: "--"}  # by q


@fn.threads(1)
def measure(quick):
    n, ranks = (200, [10, 20]) if quick else (5000, list(range(10, 201, 10)))
    gallery, ridge = fn.gallery, fn.ridge(0.01)
    panels = {  # A, f, and the number of seeds
        "(a) λᵢ = i⁻³, √x": (gallery.algebraic(n, 1, 3), fn.sqrt, 9),
        "(b) λᵢ = exp(−i/10), x/(x + 0.01)": (gallery.exponential(n, 1, math.exp(-0.1)), ridge, 3),
        "(c) Matérn 3/2, √x": (gallery.matern(n, 1, 1.5, rng=0), fn.sqrt, 3),
        "(d) Matérn 5/2, x/(x + 0.01)": (gallery.matern(n, 1, 2.5, rng=0), ridge, 3),
    }
    return {title: _panel(A.eigenvalues, f, ranks, runs) for title, (A, f, runs) in panels.items()}


def _panel(values, f, ranks, runs):
    """Median absolute errors, under the names of the authors' columns."""
    truth = f(values)
    numbers = {"ranks": ranks} | {norm: np.linalg.norm(truth, s) for norm, (_, s) in _NORMS.items()}

    def errors(A, g, rank, q, seed):
        B = common.factor(fn.funnystrom(A, g, rank, q=q, method="gaussian", rng=[rank, seed]))
        return [error(truth, B) for error, _ in _NORMS.values()]

    methods = {"": (common.diagonal(values), f), "on_fA_": (common.diagonal(truth), fn.power(1))}
    for (prefix, (A, g)), q in itertools.product(methods.items(), _STYLES):
        found = [[errors(A, g, rank, q, seed) for seed in range(runs)] for rank in ranks]
        for norm, medians in zip(_NORMS, np.median(found, axis=1).T, strict=True):
            numbers[f"{prefix}{norm}_q{q}"] = medians
    for norm, q in itertools.product(_NORMS, _STYLES):
        if norm == "nuclear" or q > 1 or f == fn.sqrt:
            splits = [fn.bounds.best_split(values, f, rank, norm=norm, q=q) for rank in ranks]
            numbers[f"bound_{norm}_q{q}"] = [split.bound for split in splits]
    return numbers


def draw(numbers, data):
    figure, axes = common.grid(4, 2, 10.5)
    theirs = data and common.authors(data, common.FILES[0])
    curves = {
        "": ("funNyström", common.OURS),
        "on_fA_": ("Nyström on f(A)", common.RIVAL),
        "bound_": ("bound on the mean", "0.4"),
    }
    for row, (title, panel) in zip(axes, numbers.items(), strict=True):
        for ax, norm in zip(row, _NORMS, strict=True):
            for (prefix, (label, color)), q in itertools.product(curves.items(), _STYLES):
                if (name := f"{prefix}{norm}_q{q}") in panel:
                    style = {"color": color, "linestyle": _STYLES[q], "label": f"{label}, q = {q}"}
                    ax.semilogy(
                        panel["ranks"], panel[name] / panel[norm], lw=1.2 if prefix else 2, **style
                    )
                if data and title.startswith("(a)") and name in theirs.dtype.names:
                    ax.plot(theirs["rank"], theirs[name] / panel[norm], c=color, **common.AUTHORS)
            ax.set(title=title, ylabel=f"relative {norm.replace('f', 'F')} error")
    for ax in axes[-1]:
        ax.set_xlabel("rank")
    common.legend(figure, axes[0, 0], 4 if data else 3, data and "the authors' run")
    return figure


def report(numbers, data):
    def ratios(panel, prefix, qs):
        names = [f"{norm}_q{q}" for norm in _NORMS for q in qs]
        return common.span([panel[prefix + n] / panel[n] for n in names if prefix + n in panel])

    for title, panel in numbers.items():
        yield (
            f"{title}: rival/ours {ratios(panel, 'on_fA_', [1])} (q = 1), "
            f"{ratios(panel, 'on_fA_', [2])} (q = 2); bound/ours {ratios(panel, 'bound_', [1])} "
            f"(q = 1), {ratios(panel, 'bound_', [2])} (q = 2)"
        )
    if data:
        theirs, panel = common.authors(data, common.FILES[0]), next(iter(numbers.values()))
        for name in theirs.dtype.names[1:]:
            yield f"(a) {name}: ours/authors' {common.span(panel[name] / theirs[name], '.3f')}"
