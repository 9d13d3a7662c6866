"""Whether Vecchia's method would serve a kernel, with how many neighbours, and with what rank."""

import itertools
from dataclasses import replace
from typing import NamedTuple

from funnystrom._estimators.plan import Plan
from funnystrom._estimators.readings import Outcome
from funnystrom._estimators.task import Iteration
from funnystrom._factors import screening
from funnystrom._planning import batches, forecasts, vecchia_forecasts
from funnystrom._planning.history import History, Situation
from funnystrom._planning.work import Work, offer_of
from funnystrom._preconditioners.kernel_vecchia import KernelVecchia, group_cost
from funnystrom._support import costs

_COUNTS = 48, 96, 192, 384, 768  # neighbours of a group
_PILOT_SHARE = 0.1  # of what is being spent, which the pilot may cost
_CLEAR_GAIN = 1.25  # since both forecasts are rough
_TELLING_STEPS = 4  # before these, the width of the brackets hides the variance of the probes
_TELLING_RANK = 0.5  # of the effective rank; a smaller sketch cannot stand in for neighbours


class Option(NamedTuple):
    plan: Plan
    work: Work
    """With the cost of building the factor."""


def cheapest(situation: Situation, history: History, work: Work, outlay: float) -> Option | None:
    """The best such plan, if it beats the `work` left. `outlay` is what would be spent next."""
    last, system = history[-1], situation.system
    plan = last.plan
    if KernelVecchia not in situation.kinds or not situation.request.preconditioned:
        return None
    if system.A.sites is None or (plan.preconditioner and plan.preconditioner.exact):
        return None
    young = batches.is_open(situation, history) and plan.batches[-1].steps < _TELLING_STEPS
    if plan.neighbours and (young or not work.observed):
        return None
    forced = situation.insists and not plan.neighbours
    if not (forced or (_may_have_pilot(situation, last.spent + outlay) and system.screening)):
        return None

    base = replace(plan, preconditioner=KernelVecchia, deflated=False, settled=True, batches=())
    counts = [count for count in _COUNTS if count > plan.neighbours]
    options = []
    for count, growth in itertools.product(
        counts, dict.fromkeys([(), plan.growth * bool(system.shift)])
    ):
        other = replace(base, neighbours=count, growth=growth)
        if offer := offer_of(system, other):
            unseen = replace(last, plan=other, outcome=Outcome())
            left = forecasts.remaining(situation, [*history, unseen])
            options.append(Option(other, left._replace(cost=left.cost + offer.build)))
    best = min(options, key=lambda option: option.work.cost, default=None)
    if best is None or forced:
        return best
    return best if _CLEAR_GAIN * best.work.cost < _cost_without(situation, history, work) else None


def _may_have_pilot(situation: Situation, outlay: float) -> bool:
    system = situation.system
    assert system.A.entries is not None
    sample = system.n * costs.SCREENING_POINT + group_cost(system.A.entries, screening.FURTHEST)
    return system.knows("screening") or screening.SAMPLES * sample <= _PILOT_SHARE * outlay


def _cost_without(situation: Situation, history: History, work: Work) -> float:
    """Until a batch shows how many probes a trace takes, the pilot knows better than the fewest."""
    if work.observed or situation.request.iteration is not Iteration.QUADRATURE:
        return work.cost
    if forecasts.probes_of_logarithm(situation, history[-1]) is not None:  # it is in the work
        return work.cost
    probes = vecchia_forecasts.probes_without(situation, history[-1].decay)
    return work.cost * max(probes / max(work.columns, 1), 1)


def is_telling(situation: Situation, rank: int) -> bool:
    """Whether a sketch of this rank might do as well."""
    return rank >= _TELLING_RANK * vecchia_forecasts.effective_rank(situation.system)
