"""tr log(I + A) from a low rank alone: funNyström, and subspace iteration."""

import numpy as np

import funnystrom as fn
from bench.paper import common, rivals

_RUNS = 5


@fn.threads(1)
def measure(quick):
    n, budgets = (200, [10, 20]) if quick else (5000, list(range(10, 201, 10)))
    panels = {  # the caption has c = 2 in (a), and the authors' data c = 3
        "(a) λᵢ = 100·i⁻³": fn.gallery.algebraic(n, 100, 3),
        "(b) λᵢ = 100·0.9ⁱ": fn.gallery.exponential(n, 100, 0.9),
        "(a) as captioned, λᵢ = 100·i⁻²": fn.gallery.algebraic(n, 100, 2),
    }
    return {title: _panel(A.eigenvalues, budgets) for title, A in panels.items()}


def _panel(values, budgets):
    A, truth, rng = common.diagonal(values), np.log1p(values).sum(), np.random.default_rng(0)

    def ours(m):
        return fn.funnystrom(A, fn.log1p, m, method="gaussian", rng=rng).trace()

    def theirs(m):
        rows = rng.standard_normal((m // 2, len(values)))
        return rivals.subspace_iteration(values.__mul__, np.log1p, rows)

    def our_bound(m):
        return fn.bounds.best_split(values, fn.log1p, m).bound

    def their_bound(m):
        splits = range(2, m // 2 - 1)
        return min(rivals.subspace_iteration_bound(values, k, m // 2 - k) for k in splits)

    numbers = {"budgets": budgets}
    for method in ours, theirs:
        errors = [[abs(method(m) / truth - 1) for _ in range(_RUNS)] for m in budgets]
        numbers[method.__name__] = np.mean(errors, axis=1)
    for bound in our_bound, their_bound:
        numbers[bound.__name__] = [bound(m) / truth for m in budgets]
    return numbers


def draw(numbers, data):
    figure, [axes] = common.grid(1, 3, 3.7)
    for ax, (title, panel) in zip(axes, numbers.items(), strict=True):
        for error, bound, label, color in (
            ("ours", "our_bound", "funNyström", common.OURS),
            ("theirs", "their_bound", "subspace iteration", common.RIVAL),
        ):
            ax.semilogy(panel["budgets"], panel[error], ".-", color=color, label=label)
            ax.semilogy(panel["budgets"], panel[bound], ":", color=color, label="its bound")
        ax.set(title=title, xlabel="products with A")
    axes[0].set_ylabel("mean relative error")
    common.legend(figure, ax, 4)
    return figure


def report(numbers, data):
    for title, panel in numbers.items():
        ratios = panel["theirs"] / panel["ours"]
        yield (
            f"{title}: funNyström is ahead at {np.sum(ratios > 1)} of {len(ratios)} budgets; "
            f"rival/ours {common.span(ratios)}, {ratios[-1]:.2f} at the last; "
            f"their bound/ours {common.span(panel['their_bound'] / panel['our_bound'], '.1f')}"
        )
