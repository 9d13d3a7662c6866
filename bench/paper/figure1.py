"""Products against accuracy: funNyström, and Nyström on f(A) with Lanczos products."""

import math

import numpy as np

import funnystrom as fn
from bench.paper import common, rivals

_ERRORS = {"Frobenius": (common.frobenius_error, 2), "nuclear": (common.nuclear_error, 1)}
_STEPS = [*range(5, 100, 5), *range(100, 501, 20)]


@fn.threads(1)
def measure(quick):
    n, gallery = 200 if quick else 5000, fn.gallery
    panels = {  # A, f, the norm, the ranks, and the most Lanczos steps
        "(a) λᵢ = i⁻³, √x": (gallery.algebraic(n, 1, 3), fn.sqrt, "Frobenius", (10, 200), 500),
        "(b) λᵢ = 10·exp(−i/10), x/(x + 1)": (
            gallery.exponential(n, 10, math.exp(-0.1)), fn.ridge(1), "nuclear", (10, 200), 60,
        ),
        "(c) squared exponential, log(1 + x)": (
            gallery.squared_exponential(n, 0.1, rng=0), fn.log1p, "Frobenius", (10, 50), 300,
        ),
        "(d) inverse problem, log(1 + x)": (
            gallery.inverse_problem(16 if quick else 40), fn.log1p, "nuclear", (5, 50), 60,
        ),
    }  # fmt: skip
    numbers = {}
    for title, (A, f, norm, (first, last), most) in panels.items():
        ranks = range(first, (2 * first if quick else last) + 1, first)
        steps = [d for d in _STEPS if d <= (min(most, 100) if quick else most)]
        numbers[title] = _panel(A.eigenvalues, f, norm, ranks, steps)
    return numbers


def _panel(values, f, norm, ranks, steps):
    """For each rank, the fewest steps that come within 1.1 of the error with exact products.

    A smaller rank takes the first columns of the same Ω, so one Lanczos run serves all ranks.
    """
    (error, order), truth = _ERRORS[norm], f(values)
    rows = np.linalg.qr(np.random.default_rng(0).standard_normal((len(values), ranks[-1])))[0].T
    batches = np.array_split(rows, ranks[-1] // 5)
    inexact = np.hstack([rivals.lanczos(values.__mul__, f, batch, steps) for batch in batches])
    found = []
    for k in ranks:
        ours = fn.funnystrom(common.diagonal(values), f, omega=rows[:k].T)
        goal = 1.1 * error(truth, rivals.nystrom(rows[:k], rows[:k] * truth))
        errors = (error(truth, rivals.nystrom(rows[:k], products[:k])) for products in inexact)
        met = ((d, e) for d, e in zip(steps, errors, strict=True) if e <= goal)
        found.append((error(truth, common.factor(ours)), *next(met, (math.nan, math.nan))))
    ours, needed, theirs = np.transpose(found)
    size = np.linalg.norm(truth, order)
    return {
        "norm": norm,
        "ranks": list(ranks),
        "steps": needed,
        "ours": ours / size,
        "theirs": theirs / size,
    }


def draw(numbers, data):
    figure, axes = common.grid(2, 2, 6.4)
    for ax, (title, panel) in zip(axes.flat, numbers.items(), strict=True):
        ranks, rival = panel["ranks"], "Nyström on f(A), by Lanczos"
        ax.loglog(panel["ours"], ranks, ".-", color=common.OURS, label="funNyström")
        ax.loglog(panel["theirs"], ranks * panel["steps"], ".-", color=common.RIVAL, label=rival)
        ax.set(title=title, xlabel=f"relative {panel['norm']} error", ylabel="products with A")
    common.legend(figure, ax, 2)
    return figure


def report(numbers, data):
    for title, panel in numbers.items():
        unmet = panel["ranks"][np.isnan(panel["steps"])]
        # The rank at which funNyström reaches the rival's last error.
        level = np.interp(-np.log(panel["theirs"][-1]), -np.log(panel["ours"]), panel["ranks"])
        yield (
            f"{title}: the rival takes {common.span(panel['steps'], '.0f')} times the products, "
            f"for {common.span(panel['theirs'] / panel['ours'])} times the error, and "
            f"{panel['ranks'][-1] * panel['steps'][-1] / level:.0f} times for its last error"
            + (f"; Lanczos had not converged at ranks {unmet}" if unmet.size else "")
        )
