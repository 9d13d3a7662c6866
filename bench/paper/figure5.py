"""tr f(A) for a budget of products: funNyström++, Nyström++ on f(A), and `fn.trace`."""

import math
import warnings

import numpy as np

import funnystrom as fn
from bench.paper import common, rivals

_STEPS = 10  # of Lanczos, for each product with f(A)
_METHODS = {
    "q1": ("funNyström++, q = 1", "black"),
    "q2": ("funNyström++, q = 2", common.OURS),
    "nystrompp": ("Nyström++ on f(A)", common.RIVAL),
}


@fn.threads(1)
def measure(quick):
    n, budgets = (400, [120, 240]) if quick else (5000, list(range(120, 1201, 120)))
    runs, rival_runs, trace_runs = (3, 3, 1) if quick else (40, 100, 8)
    panels = {
        "(a) λᵢ = 100·i⁻², log(1 + x)": (fn.gallery.algebraic(n, 100, 2), fn.log1p),
        "(b) λᵢ = exp(−i/100), x/(x + 0.1)": (
            fn.gallery.exponential(n, 1, math.exp(-0.01)),
            fn.ridge(0.1),
        ),
    }
    numbers = {}
    for title, (A, f) in panels.items():
        rng, truth = np.random.default_rng(0), f(A.eigenvalues).sum()
        found = {f"q{q}": _algorithm_2(A.eigenvalues, f, q, budgets, runs, rng) for q in (1, 2)}
        found["nystrompp"] = [_nystrompp(A.eigenvalues, f, budgets, rng) for _ in range(rival_runs)]
        found["trace"] = _trace(A.toarray(), f, budgets[-1], trace_runs)
        errors = {name: np.abs(np.divide(values, truth) - 1) for name, values in found.items()}
        numbers[title] = {"budgets": budgets} | errors
    return numbers


def _algorithm_2(values, f, q, budgets, runs, rng):
    """Half of each budget goes to the sketch, and half to the probes."""
    A = common.diagonal(values)

    def estimate(m):
        result = fn.funnystrompp(A, f, m // (2 * q), m // (2 * _STEPS), q=q, steps=_STEPS, rng=rng)
        assert result.matvecs <= m
        return result.value

    return [[estimate(m) for m in budgets] for _ in range(runs)]


def _nystrompp(values, f, budgets, rng):
    """One run at every budget. A smaller one takes the first of the same products with f(A)."""
    rows = rng.standard_normal((budgets[-1] // _STEPS, len(values)))
    [products] = rivals.lanczos(values.__mul__, f, rows, [_STEPS])
    return [rivals.nystrompp(rows[: m // _STEPS], products[: m // _STEPS]) for m in budgets]


def _trace(array, f, budget, runs):
    """On the dense matrix itself: `fn.trace` reads entries, so the basis matters."""
    with warnings.catch_warnings(action="ignore", category=fn.ConvergenceWarning):
        results = [fn.trace(array, f, rtol=0, max_matvecs=budget, rng=i) for i in range(runs)]
    assert all(result.matvecs <= budget for result in results)
    return [result.value for result in results]


def draw(numbers, data):
    figure, [axes] = common.grid(1, 2, 4.6)
    theirs = data and common.authors(data, common.FILES[1])
    for ax, letter, (title, panel) in zip(axes, "ab", numbers.items(), strict=True):
        budgets = panel["budgets"]
        for name, (label, color) in _METHODS.items():
            ax.semilogy(budgets, panel[name].mean(axis=0), color=color, label=label)
            band = np.percentile(panel[name], [5, 95], axis=0)
            ax.fill_between(budgets, *band, color=color, alpha=0.1, linewidth=0)
            if data:
                ax.plot(theirs["matvecs"], theirs[f"{letter}_{name}"], c=color, **common.AUTHORS)
        ax.plot(budgets[-1], panel["trace"].mean(), "*", ms=11, c=common.THIRD, label="fn.trace")
        ax.set(title=title, xlabel="products with A", ylabel="mean relative error")
    common.legend(figure, ax, 3, data and "the authors' means")
    return figure


def report(numbers, data):
    theirs = data and common.authors(data, common.FILES[1])
    for letter, (title, panel) in zip("ab", numbers.items(), strict=True):
        yield f"{title}: mean errors with {panel['budgets'][-1]} products"
        for name, (label, _) in _METHODS.items():
            means = panel[name].mean(axis=0)
            line = f"  {label}: {means[-1]:.2e}"
            if data:
                line += f"; ours/authors' {common.span(means / theirs[f'{letter}_{name}'])}"
            yield line
        line = f"  fn.trace: {panel['trace'].mean():.2e}"
        if data:
            best = min(theirs[f"{letter}_{name}"][-1] for name in _METHODS)
            line += f"; {best / panel['trace'].mean():.1f} times below the authors' best"
        yield line
