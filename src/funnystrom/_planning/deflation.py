"""A low-rank part Â of A, grown for as long as it pays."""

import math

import numpy as np

from funnystrom import _sketches
from funnystrom._matrices import Matrix
from funnystrom._planning import growth
from funnystrom._preconditioners.nystrom import Whitener
from funnystrom._sketches import Excess, Sketcher
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs

_SHARE = 0.6  # of the cost of the work that is left, which the sketch may cost as well
_LEAP = 6  # times the rank is affordable: then two doublings are taken at once
_SMALL = 1 << 21  # entries of a factor, up to which room that goes unused does no harm
_SKETCH_OVERHEAD = 3e7  # the Python around one growth


class Deflation:
    """Â, and the rule for growing it: spend about as much on rank as the work left would cost.

    That is within a small factor of the best split whatever the spectrum does next, and needs no
    model of it. Only a spectrum that is flat as far as the rank could reach stops it sooner.
    """

    def __init__(
        self, A: Matrix, key: int, *, few_products: bool = False, inspects: bool = True
    ) -> None:
        """With `few_products`, take no columns of a stored A, which do less than products.

        Without `inspects`, the caller has to call `inspect` before it trusts Â.
        """
        self.A, self.key, self._inspects = A, key, inspects
        typical = min(growth.TYPICAL_RANK, A.n // 4)
        self.kind = _sketches.fastest(A, typical, columns_of_arrays=not few_products)
        self.found: Eigenpairs | None = None
        self.missing = math.inf
        """tr(A − Â), or a bound on it."""
        self._sketch: Sketcher | None = None

    @property
    def rank(self) -> int:
        """The columns spent, some of which may have brought nothing."""
        return self._sketch.size if self._sketch else 0

    @property
    def exhausted(self) -> bool:
        """Whether all that Â leaves of A is rounding error."""
        if self._sketch is None or self.found is None:
            return False
        return growth.exhausted(self._sketch, self.found)

    @property
    def top(self) -> float:
        """A guess at ‖A − Â‖."""
        if self.found is None or not len(self.found.values):
            return 0.0
        return min(float(self.found.values[2 * len(self.found.values) // 3]), self.missing)

    @property
    def helpful(self) -> Eigenpairs | None:
        """Â, unless it is so flat that using it would only cost time."""
        found = self.found
        if found is None or not len(found.values):
            return None
        return found if found.values[0] > 3 * self.top or self._reaches(4 * self.rank) else None

    def whitener(self, shift: float) -> Whitener | None:
        """A preconditioner for A + shift·I, if Â gives a useful one."""
        found = self.helpful
        if found is None or found.values[0] < shift:
            return None
        return Whitener(found, shift, self.A.eps)

    def cost(self, k: int) -> float:
        return self.kind.cost(self.A, k) + _SKETCH_OVERHEAD

    def outlay(self, rank: int | None) -> float:
        """The cost of growing to this rank and by one more doubling; infinite for no rank."""
        return 4 * self.cost(rank) if rank else math.inf

    def inspect(self) -> None:
        """Check the part of A that the sketch has not read."""
        if self._sketch:
            self._sketch.inspect()

    def residual_diagonal(self) -> Array | None:
        """The diagonal of A − Â, rounded up, if it is known."""
        return self._sketch.residual_diagonal() if self._sketch else None

    def grow_to(self, k: int, excess: Excess | None = None) -> None:
        """Grow to rank k, or perhaps only until the excess is 1."""
        self.found = None
        self._sketch = self._sketch or self.kind(self.A, self.key)
        if self._inspects:
            self.inspect()
        growth.grow(self._sketch, k - self.rank, excess)
        self.found = self._sketch.peek()
        self.missing = growth.residual_trace(self._sketch, self.found)

    def next_rank(self, work: float, most: float = math.inf, wish: int | None = None) -> int | None:
        """The rank to grow to, if any, given the cost of the work left at this one."""
        rank, A = self.rank, self.A
        most = min(most, 2 * A.n // 3, growth.largest_rank(self.kind, A))
        low, high = 0, int(most)
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if self.cost(middle) <= _SHARE * work else (low, middle - 1)
        if not rank:  # pivoting takes 32 more columns sooner than it takes another look
            pilot = growth.FIRST_RANK * (2 if self.kind.by_columns else 1)
            return min(low, pilot) if low >= growth.FIRST_RANK // 2 else None
        if self.found is None or low < 1.25 * rank or self.exhausted:
            return None
        values = self.found.values
        decays = values[len(values) // 2] > 1.5 * values[-1]
        if not (decays or self._reaches(2 * low)):
            return None
        leaps = self.kind.by_columns and low >= _LEAP * rank and A.n * rank < _SMALL
        wish = max(wish or (4 if leaps else 2) * rank, math.ceil(1.25 * rank))
        return low if low < 1.4 * wish and wish >= 2 * rank else min(wish, low)

    def _reaches(self, k: int) -> bool:
        """Whether k more eigenvalues like the last ones would use up the trace."""
        return self.missing <= k * self.top

    def plain_steps(self) -> float:
        """A guess at the steps in which Lanczos on A itself resolves the eigenvalues that Â leaves.

        It takes two for each outlier, and then the root of the condition number of the rest.
        """
        assert self.found is not None
        values = self.found.values
        tail = max(self.missing / (self.A.n - len(values) + 1), self.A.eps * values[0])
        return float(np.min(2 * np.arange(len(values)) + np.sqrt(values / tail)))

    def steps(self, shift: float, digits: float) -> float:
        """A guess at the preconditioned steps that shrink a residual by 10^digits."""
        if self.found is None:
            return 10 * digits
        condition = 1 + self.top / shift if shift else math.inf
        root = math.sqrt(min(condition, 900)) + 1e-3
        return 1 + digits * math.log(10) / math.log((root + 1) / (root - 1))
