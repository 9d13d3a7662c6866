"""All that the planner knows: the problem as it was given, and the rounds so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from funnystrom._estimators.plan import Plan
from funnystrom._estimators.readings import Goal, Outcome
from funnystrom._estimators.task import Request
from funnystrom._preconditioners import KINDS, Preconditioner, System
from funnystrom._sketches import Decay

DEFAULT_BUDGET = 200_000  # products for an estimate; only a tolerance that is out of reach meets it


@dataclass(frozen=True)
class Situation:
    """What is to be done, and with what."""

    system: System
    request: Request
    goal: Goal
    kinds: Sequence[type[Preconditioner]] = KINDS
    """The preconditioners that may be used."""
    most_rank: int | None = None
    """A user's own cap."""
    insists: bool = False
    """Whether one of the kinds has to be used, and no other route."""

    @property
    def budget(self) -> float:
        """The most products. A result with a fixed number of columns takes as many as it needs."""
        return self.goal.budget or (DEFAULT_BUDGET if self.request.least_probes else math.inf)


@dataclass(frozen=True)
class Round:
    """A plan, and what came of it."""

    plan: Plan
    outcome: Outcome
    decay: Decay | None = None
    products: int = 0
    """Those of the call so far."""
    spent: float = 0.0
    """The cost of the call so far."""


History = Sequence[Round]


def on_last_route(history: History) -> list[Round]:
    """The latest rounds, as far back as they have batches and share the last one's route."""
    route = history[-1].plan.route
    start = len(history)
    while start and history[start - 1].plan.batches and history[start - 1].plan.route == route:
        start -= 1
    return list(history[start:])
