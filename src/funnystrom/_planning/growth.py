"""Growing a sketch until f(Â) is within a tolerance of f(A), in the nuclear norm."""

import math

import numpy as np

from funnystrom._matrices import Matrix, faults
from funnystrom._planning.course import AIM, Course
from funnystrom._sketches import Excess, Sketcher
from funnystrom._sketches.enclosure import Enclosure
from funnystrom._support import checks, notices
from funnystrom._support.functions import Function
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs

FIRST_RANK = 32
TYPICAL_RANK = 128  # by which to choose a method where the rank is still to be found
_STANDARD_ERRORS = 5  # added to an estimate of the residual's trace, to bound it


def largest_rank(kind: type[Sketcher], A: Matrix) -> int:
    """The most columns that a growing sketch may take: its arrays then fill half the memory."""
    memory = checks.memory_size() / 2
    columns = memory / ((kind.blocks + 1.5) * A.n * A.dtype.itemsize)
    return max(int(min(columns, math.sqrt(memory / 80))), 1)


def grow(sketch: Sketcher, k: int, excess: Excess | None = None) -> None:
    """Add k columns, or enough for the excess, in such a way that `residual_trace` can follow."""
    if sketch.A.opaque and sketch.A.trace is None:
        sketch.grow_and_gauge(k)
    else:
        sketch.grow(k, excess)


def exhausted(sketch: Sketcher, found: Eigenpairs) -> bool:
    """Whether so many columns brought nothing new that what is left of A is rounding error."""
    return sketch.complete or len(found.values) < 0.6 * sketch.size


def residual_trace(sketch: Sketcher, found: Eigenpairs) -> float:
    """tr(A − Â), or where tr A is unknown a bound on it that fails with a very small chance."""
    A = sketch.A
    if A.trace is not None:
        faults.require_trace_above(A, found)
        return max(A.trace - float(found.values.sum()), 0.0)
    if sketch.complete:
        return 0.0
    samples = sketch.residual_samples()
    if len(samples) < 8:
        return math.inf
    size = samples.max() or 1.0
    spread = size * np.std(samples / size, ddof=1)
    return float(samples.mean() + _STANDARD_ERRORS * spread / math.sqrt(len(samples)))


def trace_and_gap(sketch: Sketcher, found: Eigenpairs, f: Function) -> tuple[float, float]:
    """tr f(Â), and a bound on ‖f(A) − f(Â)‖*; for an f not operator monotone, an estimate."""
    n, missing = sketch.A.n, residual_trace(sketch, found)
    if not len(found.values):
        return 0.0, math.inf if missing else 0.0
    captured = float(f.at(found.values).sum())
    if math.isinf(missing):
        gap = math.inf
    elif len(found.values) == n:  # only rounding is left, and no eigenvalue hides below it
        gap = float(np.abs(f.at(found.values + found.slack) - f.at(found.values)).sum())
    elif f.operator_monotone:  # f(Â) ⪯ f(A), so the norm is the difference of the traces
        trace = float(found.values.sum()) + missing
        gap = Enclosure.of(n, found, trace, sketch.A.eps).apply(f).bounds()[1] - captured
    else:
        gap = _steepest_error(found, f, missing, n) if captured > 0 else math.inf
    return captured, max(gap, 0.0)


def _relative_error(captured: float, gap: float, f: Function) -> float:
    """For an operator monotone f, an error as large as the gap would add as much to tr f(A)."""
    whole = captured + gap if f.operator_monotone else captured
    if 0 < whole < math.inf:
        return gap / whole
    return math.inf if gap else 0.0


def _steepest_error(found: Eigenpairs, f: Function, missing: float, n: int) -> float:
    """The error if the missing trace all went where f is steepest, in n equal parts or more."""
    missing += float(found.slack.sum())
    step = missing / n
    grid = np.append(0, np.geomspace(step, found.values[0] + missing + step, 256))
    with np.errstate(all="ignore"):
        slopes = np.abs(np.diff(f.attempt(grid)) / np.diff(grid))
    return missing * float(np.nanmax(slopes))


def grow_to_tolerance(sketch: Sketcher, f: Function, rtol: float, cap: int) -> Eigenpairs:
    """Grow until the relative error is below rtol, or warn."""
    A, course = sketch.A, Course(sketch.by_columns)
    limit = min(cap, max(largest_rank(type(sketch), A) // sketch.width, 1))
    rank, goal, allowed = 0, min(FIRST_RANK, limit), 0.0

    def excess(diagonal: Array) -> float:
        """The gap of `trace_bounds`, which knows only the sum, over what rtol last allowed."""
        others = max(A.n - sketch.size, 1)
        return others * float(f.at(diagonal.sum(keepdims=True) / others)[0]) / (AIM * allowed)

    while True:
        watched = allowed > 0 and f.operator_monotone
        grow(sketch, min(goal - rank, A.n - sketch.size), excess if watched else None)
        rank, found = sketch.size if sketch.by_columns else goal, sketch.peek()
        captured, gap = trace_and_gap(sketch, found, f)
        error = _relative_error(captured, gap, f)
        if error <= rtol or exhausted(sketch, found) or rank >= limit:
            break
        course.points.append((rank, captured, gap))
        allowed = rtol * course.final_size()
        goal = min(course.last_rank(allowed) or 2 * rank, limit)
    if error > rtol:
        if exhausted(sketch, found):
            cause = f"the rank reached its cap in {A.dtype}: the rest of A is lost in rounding"
        elif limit < cap:
            cause = f"the rank reached the cap of {limit} that memory allows"
        else:
            cause = f"the rank reached its cap of {limit}"
        notices.warn(f"rtol={rtol:g} was not reached, and the error may be {error:.2g}: {cause}")
    return sketch.finish()
