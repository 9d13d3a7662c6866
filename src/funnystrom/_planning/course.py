"""A forecast of the rank at which a growing sketch will meet its tolerance."""

import itertools
import math

AIM = 0.96  # of a tolerance, since the value that it is relative to is yet to be found
LEAST_GROWTH = 16  # columns


class Course:
    """How a value and its error have moved with the rank, and where they are heading."""

    def __init__(self, by_columns: bool) -> None:
        # A sketch by columns stops by itself, so it may aim further and with more to spare.
        self._furthest, self._spare = (4.0, 1.2) if by_columns else (2.0, 1.05)
        self.points: list[tuple[int, float, float]] = []
        """The rank, the size of the value, and its error."""

    def final_size(self) -> float:
        """Of the value, if it goes on moving in proportion to the error."""
        _, size, error = self.points[-1]
        _, old, before = self.points[max(len(self.points) - 2, 0)]
        if not 0 < error < before < math.inf:
            return size
        return max(size + error * min(max((size - old) / (before - error), -1), 1), 0)

    def _growth(self, goal: float) -> float:
        """The factor on the rank at which the errors, continued as a power law, meet the goal.

        A power that has been rising, as that of an exponential decay does, is taken to rise on.
        """
        error = self.points[-1][2]
        rates = [
            math.log(before / after) / math.log(j / i) if 0 < after < before < math.inf else 0.0
            for (i, _, before), (j, _, after) in itertools.pairwise(self.points[-3:])
            if j > i
        ]
        if not (rates and rates[-1] and 0 < goal < error):
            return math.inf
        rate = rates[-1] * min(max(rates[-1] / (rates[0] or math.inf), 1), 2) ** 0.75
        return math.exp(min(math.log(error / goal) / rate, 2.0))

    def last_rank(self, goal: float) -> int | None:
        """The rank at which the error should meet the goal, if that is near enough to tell."""
        k, growth = self.points[-1][0], self._spare * self._growth(goal)
        if growth >= self._furthest:
            return None
        return max(math.ceil(k * max(growth, 1.2)), k + LEAST_GROWTH)
