"""All that a stream has to remember, and its saved form."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funnystrom._matrices.centred import Group
from funnystrom._stream.rows import Rows
from funnystrom._support.archive import Archive
from funnystrom_core.arrays import Array


def width(n: int, rank: int) -> int:
    """The columns of Y.

    Past n/2 columns a Gaussian Ω grows ill-conditioned, and would magnify the rounding in Y.
    Then Ω = I: the stream keeps A itself, and the Gaussian columns are applied at the end.
    """
    return n if 2 * rank > n else rank


@dataclass(frozen=True, eq=False)
class Summand:
    """A matrix H, as a stream sees it. All of it is linear in H but the two errors."""

    Y: Array
    """HΩ."""
    diagonal: Array
    """NaN where it is unknown."""
    trace: float
    """NaN if it is unknown."""
    trace_error: float = 0.0
    """A bound on the rounding error of the trace, and of each diagonal entry."""
    rounding: float = 0.0
    """An estimate of the Frobenius norm of the rounding error in Y."""

    def over(self, Y: Array, diagonal: Array) -> "Summand":
        """The same numbers with other arrays."""
        return Summand(Y, diagonal, self.trace, self.trace_error, self.rounding)


@dataclass(frozen=True, eq=False)
class State:
    """A stream between two updates. Each update puts a new one in place, in one assignment."""

    key: int
    rank: int
    fixed_type: bool
    total: Summand
    rows: Rows
    updates: int = 0
    labels: tuple[str, ...] | None = None
    """Those of the columns of A, if an update had any. Older pickles fall back on this default."""
    count: float = 0.0
    mean: Array | None = None
    """That of a centred stream's samples, whose weights add up to `count`, in two rows as a
    `Group` has it."""

    @property
    def group(self) -> Group | None:
        return None if self.mean is None else Group(self.count, *self.mean)

    @property
    def version(self) -> int:
        """A reader of version 1 would go on without the mean, so it has to refuse the file."""
        return 1 if self.mean is None else 2

    def copy(self) -> "State":
        """One that shares no array that an update writes to."""
        total = self.total.over(self.total.Y.copy(), self.total.diagonal.copy())
        return replace(self, total=total)

    def fields(self) -> dict[str, Any]:
        """As docs/format.md lists them."""
        optional = {} if self.labels is None else {"labels": np.array(self.labels, np.str_)}
        if self.mean is not None:
            optional |= {"count": np.array(self.count, np.float64), "mean": self.mean}
        return optional | {
            "key": np.uint64(self.key),
            "rank": np.int64(self.rank),
            "fixed_type": np.int64(self.fixed_type),
            "updates": np.int64(self.updates),
            "rows": self.rows.ranges,
            "Y": self.total.Y,
            "diagonal": self.total.diagonal,
            "trace": np.float64(self.total.trace),
            "trace_error": np.float64(self.total.trace_error),
            "rounding": np.float64(self.total.rounding),
        }

    @classmethod
    def restore(cls, file: Archive) -> "State":
        Y, key, rank = file.array("Y", (None, None)), file.integer("key"), file.integer("rank")
        n, updates = len(Y), file.integer("updates")
        file.require(1 <= rank <= n and Y.shape[1] == width(n, rank), "'Y' does not fit its rank")
        ranges = file.field("rows", "i", (None, 2)).astype(np.int64)
        ends = np.concatenate([[-1], ranges.ravel(), [n + 1]])
        file.require((ends[1:] > ends[:-1]).all(), "its row ranges are out of order")
        errors = [float(file.array(name, ())) for name in ("trace_error", "rounding")]
        file.require(min(key, updates, *errors) >= 0, "a count or an error in it is negative")
        diagonal = file.field("diagonal", "f", (n,)).astype(np.float64)
        trace = float(file.field("trace", "f", ()))
        file.require(not (math.isinf(trace) or np.isinf(diagonal).any()), "its trace is infinite")
        total = Summand(Y, diagonal, trace, *errors)
        fixed_type = bool(file.integer("fixed_type"))
        labels = tuple(file.field("labels", "U", (n,)).tolist()) if "labels" in file else None
        state = cls(key, rank, fixed_type, total, Rows(n, ranges), updates, labels)
        if file.version == 1:
            return state
        count, mean = float(file.array("count", ())), file.array("mean", (2, n))
        file.require(count >= 0, "its count of samples is negative")
        return replace(state, count=count, mean=mean.astype(np.float64))
