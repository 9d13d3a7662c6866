"""What every sketch can do."""

from collections.abc import Callable
from typing import ClassVar, TypeAlias

from funnystrom._matrices import Matrix, faults
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs

Excess: TypeAlias = Callable[[Array], float]
"""From the diagonal of A − Â: how many times too large an error still is."""


class Sketcher:
    """A Nyström approximation of A under construction."""

    method: ClassVar[str]
    blocks: ClassVar[float]
    """How many arrays of n × rank it holds at its peak, for a rank given in advance."""
    by_columns: ClassVar[bool] = False
    """Whether it reads only some columns of A. It then knows the diagonal of A − Â as it grows,
    but sees no fault in the others."""

    def __init__(self, A: Matrix, key: int, q: int = 1) -> None:
        self.A, self.key, self.q = A, key, q
        self.size = 0
        """The number of columns so far."""

    @classmethod
    def cost(cls, A: Matrix, k: int) -> float:
        """Of growing to k columns, and of the eigenvalues there."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The columns gained for each one asked for."""
        return 1

    @property
    def complete(self) -> bool:
        """Whether Â = A, to rounding."""
        return self.size >= self.A.n

    def inspect(self) -> None:
        """Check the entries of A that the sketch does not read."""
        if self.by_columns and faults.is_unread(self.A):
            faults.inspect(self.A)

    def grow(self, k: int, excess: Excess | None = None) -> None:
        """Add k columns, or as many as A has left to give.

        A sketch `by_columns` stops sooner, if the excess falls to 1 on the way.
        """
        raise NotImplementedError

    def residual_diagonal(self) -> Array | None:
        """The diagonal of A − Â, rounded up, for a sketch `by_columns`."""
        return None

    def grow_and_gauge(self, k: int) -> None:
        """As `grow`, and so that `residual_samples` can follow."""
        self.grow(k)

    def residual_samples(self) -> Array:
        """Independent numbers whose mean is tr(A − Â) or more, for where tr A is unknown."""
        raise NotImplementedError

    def peek(self) -> Eigenpairs:
        """The eigenpairs of Â so far. The vector for λ may be orthogonal only to ε·λ₁/λ."""
        raise NotImplementedError

    def finish(self) -> Eigenpairs:
        """The eigenpairs of Â, to full accuracy and in the sketch's own memory."""
        raise NotImplementedError
