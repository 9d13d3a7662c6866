"""What the planner needs from anything that is to be computed."""

import enum
from dataclasses import dataclass

from funnystrom._estimators.plan import Plan
from funnystrom._estimators.readings import Goal, Outcome
from funnystrom._estimators.workspace import Workspace
from funnystrom._support.functions import Function


class Iteration(enum.Enum):
    """What a task's batches compute."""

    NONE = enum.auto()
    """It has none, and needs only a sketch."""
    QUADRATURE = enum.auto()
    SOLVE = enum.auto()
    ACTION = enum.auto()
    DRAW = enum.auto()
    """A square root times noise, to a tolerance in the mean square."""


@dataclass(frozen=True)
class Request:
    """A task, as the planner sees it."""

    iteration: Iteration
    f: Function
    """The function of A, or of S, that the batches take."""
    columns: int | None = None
    """The columns of the result. None if batches are probes, of which there can be any number."""
    digits: float = 0.0
    """That each batch has to gain, where that is known beforehand."""
    least_probes: int = 0
    vector: bool = False
    """Whether probes estimate a vector, which takes many more of them than a number does."""
    polynomial: bool = False
    """Whether its probes can take a polynomial control."""
    preconditioned: bool = False
    """Whether a preconditioner, and so a Cholesky factor, can serve."""
    sketched: bool = True
    """Whether a sketch can serve."""
    eigenvectors: bool | None = None
    """Whether an eigendecomposition needs its vectors to serve, or None if none can."""
    solves: int = 0
    """The columns for which a Cholesky factor has to solve."""
    inverse: bool = False
    """Whether it has to give entries of the inverse."""
    accepts_rounding: bool = False
    """Whether a result that rounding has stopped short is still of use, and needs no rescue."""
    triangle: bool = False
    """Whether its two triangles are needed apart."""


class Task:
    """Something to compute. It evaluates the plans that it is given, and makes none."""

    request: Request

    def __init__(self, workspace: Workspace, goal: Goal) -> None:
        self.workspace = workspace
        self.goal = goal

    def evaluate(self, plan: Plan) -> Outcome:
        """Carry out the plan, going on from the last one as far as the two agree."""
        raise NotImplementedError
