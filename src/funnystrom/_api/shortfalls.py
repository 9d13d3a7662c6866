"""The words for a result that falls short of its tolerance: by how much, why, and what to do."""

import numpy as np

from funnystrom._estimators.readings import Goal, Reading
from funnystrom._krylov.lanczos import MOST_STEPS
from funnystrom._planning.history import DEFAULT_BUDGET
from funnystrom._preconditioners import System
from funnystrom._support import calls


def _precision(system: System) -> str:
    """The type whose rounding is the limit, once whatever can be widened has been."""
    narrow = system.A.data_eps > np.finfo(np.float64).eps
    return "float32" if narrow and not system.can_widen else "float64"


def rounding(system: System) -> str:
    if system.can_widen:
        return "rounding allows no better with float32 for A or the result, even in float64 inside"
    if _precision(system) == "float32":
        return "rounding in float32 allows no better; let the callbacks work in float64"
    return "rounding in float64 allows no better"


def singular(system: System) -> str:
    if system.shift:
        return (
            f"A + shift·I cannot be told from a singular matrix: rounding in {system.A.dtype} "
            f"is as large as the shift of {system.shift:.2g}; give a larger shift, or A in float64"
        )
    products = calls.current().products
    if not products:
        return "A is singular, as its entries show; give a positive shift"
    return (
        f"A is singular, or could not be told from a singular matrix in {_precision(system)} "
        f"with {products} products; give a positive shift"
    )


def of_estimate(system: System, goal: Goal, reading: Reading) -> str:
    if reading.singular:
        return singular(system)
    tolerance = goal.tolerance(reading.size)
    if reading.probes < reading.probes_needed and goal.budget and reading.rounding <= tolerance:
        return f"max_matvecs={goal.budget} leaves too few probes to trust the interval"
    others = max(reading.truncation, reading.sampling)
    if reading.rounding and reading.rounding >= min(others, tolerance):
        cause = rounding(system)
    elif goal.budget:
        cause = f"max_matvecs={goal.budget} is spent"
    else:
        cause = (
            f"it would take more than {DEFAULT_BUDGET:,} products or {MOST_STEPS:,} Lanczos "
            "steps, and A is too large for an exact route; loosen it, or set max_matvecs"
        )
    return f"the error may be {reading.error:.2g}, above the tolerance of {tolerance:.2g}: {cause}"


def of_columns(system: System, rtol: float, reading: Reading) -> str:
    """For f(A)·B or draws, whose reading is in tolerances."""
    if reading.rounding >= reading.truncation:
        cause = f"f(A) is that sensitive to the eigenvalues of A, and {rounding(system)}"
    else:
        cause = f"{MOST_STEPS:,} Lanczos steps are too few, or A's products do not repeat"
    error = reading.error * rtol
    return f"rtol={rtol:g} was not reached, and the error may be {error:.2g}: {cause}"


def of_solve(system: System, rtol: float, reading: Reading) -> str:
    return (
        f"rtol={rtol:g} was not reached: the relative residual is {reading.error * rtol:.2g}, as "
        f"A + shift·I is singular or too ill-conditioned for a solution in {system.A.dtype}"
    )
