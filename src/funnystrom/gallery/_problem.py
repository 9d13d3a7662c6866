"""What every matrix of the gallery offers."""

from functools import cached_property

from funnystrom._matrices.operator import Symmetric
from funnystrom._support import checks
from funnystrom_core.arrays import Array


class Problem(Symmetric):
    """An operator that can tell its own spectrum and entries."""

    def _spectrum(self) -> Array:
        raise NotImplementedError

    def _entries(self) -> Array:
        raise NotImplementedError

    @cached_property
    def eigenvalues(self) -> Array:
        """All n eigenvalues, in descending order. The array is read-only."""
        values = self._spectrum()
        values.flags.writeable = False
        return values

    def trace(self) -> float:
        """tr A."""
        return float(self.eigenvalues.sum())

    def toarray(self) -> Array:
        """This matrix as a new n × n array."""
        n = self.shape[0]
        checks.fits_in_memory(f"a dense matrix of size {n}", 8 * n * n, "use @, or a smaller size")
        return self._entries()
