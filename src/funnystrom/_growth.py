"""Growing a sketch until f(Â) is within a tolerance of f(A), in the nuclear norm."""

import itertools
import math

import numpy as np

from funnystrom import _checks, _spectral_checks, _warnings
from funnystrom._enclosure import Enclosure
from funnystrom._functions import Function
from funnystrom._matrices import Matrix
from funnystrom._sketches import Sketcher
from funnystrom_core.eigenpairs import Eigenpairs

FIRST_RANK = 32
TYPICAL_RANK = 128  # by which to choose a method where the rank is still to be found
_STANDARD_ERRORS = 5  # added to an estimate of the residual's trace, to bound it


def largest_rank(kind: type[Sketcher], A: Matrix) -> int:
    """The most columns that a growing sketch may take: its arrays then fill half the memory."""
    memory = _checks.memory_size() / 2
    columns = memory / ((kind.blocks + 1.5) * A.n * A.dtype.itemsize)
    return max(int(min(columns, math.sqrt(memory / 80))), 1)


def grow(sketch: Sketcher, k: int) -> None:
    """Add k columns in such a way that `residual_trace` can follow."""
    if sketch.A.opaque and sketch.A.trace is None:
        sketch.grow_and_gauge(k)
    else:
        sketch.grow(k)


def exhausted(sketch: Sketcher, found: Eigenpairs) -> bool:
    """Whether so many columns brought nothing new that what is left of A is rounding error."""
    return sketch.complete or len(found.values) < 0.6 * sketch.size


def residual_trace(sketch: Sketcher, found: Eigenpairs) -> float:
    """tr(A − Â), or where tr A is unknown a bound on it that fails with a very small chance."""
    A = sketch.A
    if A.trace is not None:
        _spectral_checks.require_trace_above(A, found)
        return max(A.trace - float(found.values.sum()), 0.0)
    if sketch.complete:
        return 0.0
    samples = sketch.residual_samples()
    if len(samples) < 8:
        return math.inf
    size = samples.max() or 1.0
    spread = size * np.std(samples / size, ddof=1)
    return float(samples.mean() + _STANDARD_ERRORS * spread / math.sqrt(len(samples)))


def relative_error(sketch: Sketcher, found: Eigenpairs, f: Function) -> float:
    """A bound on ‖f(A) − f(Â)‖* / tr f(A); for an f that is not operator monotone, an estimate."""
    n, missing = sketch.A.n, residual_trace(sketch, found)
    if not len(found.values):
        return math.inf if missing else 0.0
    if math.isinf(missing):
        return math.inf
    captured = float(f.at(found.values).sum())
    if len(found.values) == n:  # only rounding is left, and no eigenvalue hides below it
        error = float(np.abs(f.at(found.values + found.slack) - f.at(found.values)).sum())
    elif f.operator_monotone:  # f(Â) ⪯ f(A), so the norm is the difference of the traces
        trace = float(found.values.sum()) + missing
        error = Enclosure.of(n, found, trace, sketch.A.eps).apply(f).bounds()[1] - captured
    else:
        return _steepest_error(found, f, missing, n) / captured if captured > 0 else math.inf
    return error / (captured + error) if error > 0 else 0.0


def _steepest_error(found: Eigenpairs, f: Function, missing: float, n: int) -> float:
    """The error if the missing trace all went where f is steepest, in n equal parts or more."""
    missing += float(found.slack.sum())
    step = missing / n
    grid = np.append(0, np.geomspace(step, found.values[0] + missing + step, 256))
    with np.errstate(all="ignore"):
        slopes = np.abs(np.diff(f.attempt(grid)) / np.diff(grid))
    return missing * float(np.nanmax(slopes))


def next_rank(history: list[tuple[int, float]], goal: float) -> int:
    """Where the errors so far, continued as a power law, meet the goal; at most twice as far.

    A power that has been rising, as that of an exponential decay does, is taken to rise on.
    """
    k, error = history[-1]
    rates = [
        math.log(before / after) / math.log(j / i) if 0 < after < before < math.inf else 0.0
        for (i, before), (j, after) in itertools.pairwise(history[-3:])
        if j > i
    ]
    growth = 2.0
    if rates and rates[-1] and 0 < goal < error:
        rate = rates[-1] * min(max(rates[-1] / (rates[0] or math.inf), 1), 2) ** 0.75
        growth = 1.05 * math.exp(min(math.log(error / goal) / rate, 1.0))
    return max(math.ceil(k * min(max(growth, 1.2), 2.0)), k + FIRST_RANK // 2)


def grow_to_tolerance(sketch: Sketcher, f: Function, rtol: float, cap: int) -> Eigenpairs:
    """Grow until the relative error is below rtol, or warn."""
    A, history = sketch.A, list[tuple[int, float]]()
    limit = min(cap, max(largest_rank(type(sketch), A) // sketch.width, 1))
    rank, goal = 0, min(FIRST_RANK, limit)
    while True:
        grow(sketch, min(goal - rank, A.n - sketch.size))
        rank, found = goal, sketch.peek()
        error = relative_error(sketch, found, f)
        if error <= rtol or exhausted(sketch, found) or rank >= limit:
            break
        history.append((rank, error / (1 - error) if error < 1 else error))
        goal = min(next_rank(history, rtol), limit)
    if error > rtol:
        if exhausted(sketch, found):
            cause = f"the rank reached its cap in {A.dtype}: the rest of A is lost in rounding"
        elif limit < cap:
            cause = f"the rank reached the cap of {limit} that memory allows"
        else:
            cause = f"the rank reached its cap of {limit}"
        _warnings.warn(f"rtol={rtol:g} was not reached, and the error may be {error:.2g}: {cause}")
    return sketch.finish()
