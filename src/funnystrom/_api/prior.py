"""A Gaussian prior, given by its covariance C or by its precision C⁻¹."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from funnystrom._api import vectors
from funnystrom._api.estimates import known_sum
from funnystrom._api.session import Session
from funnystrom._estimators.draws import Draws
from funnystrom._estimators.readings import Goal
from funnystrom._matrices import MatrixLike, as_matrix, faults
from funnystrom._matrices.derived import congruence
from funnystrom._preconditioners import System
from funnystrom._support import calls, checks, notices
from funnystrom._support.estimate import Estimate
from funnystrom._support.functions import identity, inverse
from funnystrom_core import tall
from funnystrom_core.arrays import Array, converted

# The data may shrink the prior by orders of magnitude, and its errors would not shrink with it.
_DRAW_RTOL = 1e-5
_SOLVE_RTOL = 1e-8
_ROUGH_DRAW = 1e-3  # a draw with a larger error gets a warning

_SINGULAR = (
    "A is singular, or too near it; add a small multiple of the identity, or of the mass matrix"
)
_FLOAT64 = np.dtype(np.float64)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """A fault is reported of A, which here is one of two matrices."""
    try:
        yield
    except ValueError as error:
        text = _SINGULAR if "A is singular" in str(error) else str(error)
        if not text.startswith("A "):
            raise
        raise type(error)(name + text.removeprefix("A")) from None


class Prior:
    """It works in double precision, and keeps any factor. Its products are not counted as H's.

    An uneven diagonal is scaled to ones, so that no unknown is lost for being in small units. Then
    C = diag(units)·C̃·diag(units), and the session is about C̃ or its inverse.
    """

    def __init__(self, given: MatrixLike, is_precision: bool, seed: int) -> None:
        self.name = "prior_precision" if is_precision else "prior_covariance"
        matrix = as_matrix(given, self.name)
        self.n = matrix.n
        self.dtype = matrix.dtype
        self._is_precision = is_precision
        self._seed = seed
        system = System.of(matrix.widened() or matrix, 0.0, inverted=is_precision)
        self.units = np.ones(self.n)
        with naming(self.name), calls.begin(shift=system.shift):
            faults.inspect(system.A)
            if is_precision and system.evidently_singular:
                raise ValueError(_SINGULAR)
            if system.uneven:
                roots = np.sqrt(np.where(system.diagonal > 0, system.diagonal, 1.0))
                self.units = 1 / roots if is_precision else roots
                system = System.of(congruence(system.S, 1 / roots), 0.0, inverted=is_precision)
        self._system = system
        self._session = Session(self._system)
        self._lock = threading.RLock()

    @contextmanager
    def _asking(self) -> Iterator[None]:
        with self._lock, naming(self.name), calls.begin(shift=self._system.shift):
            yield

    def times(self, x: Array) -> Array:
        """C·x."""
        x = tall.scale_rows(self.units, x)
        with self._asking():
            if self._is_precision:
                result = vectors.solve_in(self._session, x, _SOLVE_RTOL, self._seed, False)
            else:
                result = self._system.S.multiply(converted(x, self._system.A.dtype))
        return tall.scale_rows(self.units, np.require(result, _FLOAT64, ["C", "A"]))

    def draws(self, size: int, seed: int) -> tuple[Array, float]:
        """Draws as columns, and their root mean square distance from exact ones in `units`."""
        checks.fits_in_memory(f"{size} draws", 16 * size * self.n, "take fewer at once")
        with self._asking():
            task = Draws(self._session.workspace, size, _DRAW_RTOL, self._is_precision)
            block, reading = self._session.block(task, seed)
        if (error := reading.error * _DRAW_RTOL) > _ROUGH_DRAW:
            notices.warn(f"draws from {self.name} have a relative error of up to {error:.1g}")
        block = np.require(block, _FLOAT64, ["C", "A"])
        return tall.scale_rows(self.units, block), error * tall.root_mean_square(
            block
        ) * self.n**0.5

    def variances(self, goal: Goal) -> Estimate[Any]:
        """The diagonal of C̃."""
        with self._asking():
            if not self._is_precision and (known := known_sum(self._system, goal, vector=True)):
                return known
            f = inverse if self._is_precision else identity
            return self._session.diagonal(f.shifted(self._system.shift), goal, self._seed)
