"""Checks of the arguments that several public calls share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._estimators.readings import Goal
from funnystrom._matrices import Matrix
from funnystrom._matrices.derived import Shift
from funnystrom._support import checks
from funnystrom_core.arrays import Array, epsilon

_FINEST = 100  # ε; the tolerance of a vector is raised to this


class Default(float):
    """A default tolerance, which can be told from the same number given by the user."""


ESTIMATE_RTOL = Default(1e-2)
VECTOR_RTOL = Default(1e-8)


def shift_of(value: Any, n: int) -> Shift:
    """A number, or a vector of length n, with nothing negative."""
    value = checks.unwrapped(value)
    if not np.ndim(value):
        return checks.non_negative("shift", value)
    shifts = checks.finite_array("shift", value).astype(np.float64)
    if shifts.shape != (n,):
        raise ValueError(f"shift must be a number or have shape ({n},), not {shifts.shape}")
    if shifts.min() < 0:
        raise ValueError(
            f"shift must be zero or positive, but has {shifts.min()} at {shifts.argmin()}"
        )
    return shifts


def goal_of(rtol: float, atol: float, confidence: float, max_matvecs: int | None) -> Goal:
    goal = Goal(
        checks.non_negative("rtol", rtol),
        checks.non_negative("atol", atol),
        checks.fraction("confidence", confidence),
        None if max_matvecs is None else checks.integer("max_matvecs", max_matvecs, 1),
    )
    if goal.spends_budget and goal.budget is None:
        raise ValueError("rtol and atol are both 0, so nothing says when to stop; set max_matvecs")
    return goal


def vector_tolerance(rtol: float, A: Matrix) -> float:
    return max(
        checks.positive("rtol", rtol), _FINEST * min(A.eps, max(A.data_eps, epsilon(A.dtype)))
    )


def right_hand_sides(B: ArrayLike, n: int, name: str = "B") -> tuple[Array, tuple[int, ...]]:
    """B as a block, and the shape that it came in."""
    array = checks.columns(name, B.toarray() if hasattr(B, "toarray") else B, n)
    return array.reshape(n, array.size // n), array.shape


def mean_of(mean: ArrayLike, n: int) -> Array:
    centre = checks.finite_array("mean", mean)
    if centre.shape not in ((), (1,), (n,)):
        raise ValueError(f"mean must be a number or of shape ({n},), not {centre.shape}")
    return centre
