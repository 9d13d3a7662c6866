"""Which rows of A have arrived as row blocks."""

from dataclasses import dataclass

import numpy as np

from funnystrom_core.arrays import Array

_NAMED = 5  # ranges in one message


def _name(ranges: Array) -> str:
    names = [f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in ranges[:_NAMED].tolist()]
    rest = f" and {len(ranges) - _NAMED} more ranges" if len(ranges) > _NAMED else ""
    return ", ".join(names) + rest


@dataclass(frozen=True, eq=False)
class Rows:
    """Some of n rows, as ranges (start, stop) that are in order and do not touch."""

    n: int
    ranges: Array

    @classmethod
    def between(cls, n: int, start: int, stop: int) -> "Rows":
        return cls(n, np.array([[start, stop]], np.int64)[: int(start < stop)])

    @property
    def gaps(self) -> Array:
        """The ranges that are missing."""
        ranges = np.concatenate([[0], self.ranges.ravel(), [self.n]]).reshape(-1, 2)
        gaps: Array = ranges[ranges[:, 0] < ranges[:, 1]]
        return gaps

    def joined(self, other: "Rows") -> "Rows":
        """Both sets of rows, which must not overlap."""
        if not (len(self.ranges) and len(other.ranges)):
            return self if len(self.ranges) else other
        if len(other.ranges) == 1 and other.ranges[0, 0] == self.ranges[-1, 1]:  # the usual case
            ranges = self.ranges.copy()
            ranges[-1, 1] = other.ranges[0, 1]
            return Rows(self.n, ranges)
        starts, stops = np.sort(np.vstack([self.ranges, other.ranges]), axis=0, kind="stable").T
        between = np.column_stack([stops[:-1], starts[1:]])
        twice = between[between[:, 0] > between[:, 1], ::-1]
        if len(twice):
            raise ValueError(
                f"row blocks overlap: rows {_name(twice)} are in the sketch already; "
                "give each row once, or change A with update"
            )
        ends = [starts[:1], between[between[:, 0] < between[:, 1]].ravel(), stops[-1:]]
        return Rows(self.n, np.concatenate(ends).reshape(-1, 2))

    def require_no_gap(self, action: str) -> None:
        """Refuse an action while A has only some of its rows."""
        if len(self.ranges) and len(self.gaps):
            raise ValueError(
                f"row blocks leave a gap: rows {_name(self.gaps)} are missing; "
                f"give them to add_rows before {action}"
            )
