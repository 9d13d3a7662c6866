"""What the pilot of Vecchia's method says of a route that has had no batch yet.

All rests on the defect D = log det P − log det S. The constants are typical of Matérn kernels in 2
to 8 dimensions, and right to a factor of about three.
"""

import math

from funnystrom._estimators.plan import Plan
from funnystrom._estimators.task import Iteration
from funnystrom._planning.history import Situation
from funnystrom._preconditioners import System
from funnystrom._sketches import Decay

_SPREAD = 9  # the logarithm of M's condition, over √(D/n)
_WIDTH = 5  # the half-width from one probe, over D/√n
_ENTRY_WIDTH = 2  # the relative one for an entry of a diagonal, over √(D/n)
_FLOOR_DIGITS = 7  # by which the proved floor lies below the spectrum of M
_SEARCH_DIGITS = 3  # that the search for a better one has to gain
_NYSTROM_WIDTH = 3  # the same after a sketch alone, over the root of tr log M
_FIRST_BRACKET = 60  # the width of the bracket after one step, over D and the share of tolerance
_TINY_DEFECT = 1e-9  # stands in for zero
_ROUNDING = 1e-13  # of the mean diagonal entry, which stands in for a shift of zero
_FAR_OFF = 1e9  # tolerances; a cap that keeps forecasts finite


def _shift(system: System) -> float:
    return max(system.balanced.shift, _ROUNDING * (system.A.trace or 1.0) / system.n)


def _above_shift(system: System) -> float:
    """log det(I + A/shift)."""
    pilot = system.screening
    return max(pilot.log_determinant - system.n * math.log(_shift(system)), 0) if pilot else 0.0


def effective_rank(system: System) -> float:
    """Fewer columns cannot capture log det(I + A/shift), since none takes over log(tr A/shift)."""
    return max(_above_shift(system) / math.log1p((system.A.trace or 1.0) / _shift(system)), 1)


def defect(system: System, plan: Plan) -> float:
    """A sketch of the effective rank about halves it."""
    if system.screening is None:
        return system.n
    alone = max(system.screening.defect(plan.neighbours), _TINY_DEFECT)
    return alone / (1 + plan.rank / max(effective_rank(system), plan.neighbours))


def log_condition(system: System, plan: Plan) -> float:
    return _SPREAD * math.sqrt(defect(system, plan) / system.n)


def _tolerance(situation: Situation) -> float:
    """That of a log-determinant. Another trace is taken to be as hard, share for share."""
    pilot, n = situation.system.screening, situation.system.n
    size = n if pilot is None or situation.request.inverse else abs(pilot.log_determinant)
    return situation.goal.tolerance(size) or 1.0


def digits(situation: Situation, plan: Plan) -> float:
    """That a batch has to gain. The bracket for 1/x pays in full for the far floor."""
    request = situation.request
    if request.iteration is not Iteration.QUADRATURE:
        return request.digits + _SEARCH_DIGITS * (request.iteration is Iteration.ACTION)
    width = _FIRST_BRACKET * defect(situation.system, plan) / _tolerance(situation)
    return math.log10(max(width, 1)) + _FLOOR_DIGITS * request.inverse


def probes(situation: Situation, plan: Plan) -> float:
    n, size = situation.system.n, defect(situation.system, plan)
    if situation.request.iteration is Iteration.QUADRATURE:
        return min(_WIDTH * size / math.sqrt(n) / _tolerance(situation), _FAR_OFF) ** 2
    rtol = situation.goal.rtol or 10**-situation.request.digits
    return min(_ENTRY_WIDTH * math.sqrt(size / n) / rtol, _FAR_OFF) ** 2


def probes_without(situation: Situation, decay: Decay | None) -> float:
    """The same for a sketch alone, or for no preconditioner."""
    left, shift = _above_shift(situation.system), _shift(situation.system)
    if decay is not None:
        captured = math.fsum(math.log1p(value / shift) for value in decay.eigenvalues)
        left = min(max(left - captured, 0), decay.missing / shift)
    return min(_NYSTROM_WIDTH * math.sqrt(left) / _tolerance(situation), _FAR_OFF) ** 2
