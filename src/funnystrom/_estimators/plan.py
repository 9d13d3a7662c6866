"""A plan says all that is to be done. Evaluating one makes no choice, so it can be repeated."""

import enum
from dataclasses import dataclass, replace
from typing import NamedTuple

from funnystrom._estimators.eigen import Eigendecomposition
from funnystrom._preconditioners import Preconditioner
from funnystrom._sketches import Sketcher


class Method(enum.Enum):
    """The ways to take a function of a matrix times a block."""

    LANCZOS = enum.auto()
    BLOCK = enum.auto()
    CHEBYSHEV = enum.auto()


class Growth(NamedTuple):
    """One stage in the growth of a sketch."""

    rank: int
    target: float = 0.0
    """A sketch that knows its error as it grows stops short of the rank once that is this small."""


class Batch(NamedTuple):
    """Probes, or columns of the result, that take their Krylov steps together."""

    first: int
    columns: int
    steps: int
    method: Method = Method.LANCZOS
    final: bool = False
    """Whether to accept it after these steps, whatever its error."""


@dataclass(frozen=True)
class Plan:
    """The seed fixes the sketch's columns or pivots, and every probe."""

    seed: int
    sketch: type[Sketcher]
    q: int = 1
    growth: tuple[Growth, ...] = ()
    deflated: bool = False
    """Whether the sketch's Â is used in the batches."""
    preconditioner: type[Preconditioner] | None = None
    neighbours: int = 0
    """Those of a preconditioner that rests on them. It works on what any sketch leaves."""
    direct: type[Preconditioner] | type[Eigendecomposition] | None = None
    """The exact factorisation that gives the answer, in place of batches."""
    settled: bool = False
    """Whether the preconditioner has been chosen for good, whatever a sketch may show."""
    widened: bool = False
    """Whether a matrix of float32 is multiplied in float64."""
    compression: float = 0.0
    """The error that an entry of a kernel may have in the batches' products."""
    frugal: bool = False
    """Whether products are so scarce that none goes on control variates or a second pass."""
    batches: tuple[Batch, ...] = ()
    degree: int = 0
    """That of a polynomial control on a sparse matrix, which serves the earlier batches too."""

    @property
    def rank(self) -> int:
        return self.growth[-1].rank if self.growth else 0

    @property
    def options(self) -> dict[str, int]:
        """The keywords of its preconditioner."""
        return {"neighbours": self.neighbours} if self.neighbours else {}

    @property
    def route(self) -> "Plan":
        """All but the batches and their control. Plans with one route share their common work."""
        return replace(self, batches=(), degree=0)
