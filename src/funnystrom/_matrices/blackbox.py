"""Matrices known only by a user's code for their products."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeAlias

import numpy as np

from funnystrom._matrices.base import Advice
from funnystrom._matrices.table import Table
from funnystrom._support import calls, checks, costs
from funnystrom_core import threads
from funnystrom_core.arrays import Array, DType, epsilon

Product: TypeAlias = Callable[[Array], Any]

_TOGETHER = 8  # columns that are copied to and from a row-major block together


class BlackBox(Table):
    """Callbacks get a copy of their argument, and their result is copied at once.

    It is its own transpose, unless `set_transpose` gives it another.
    """

    opaque = True

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: DType,
        matvec: Product | None,
        matmat: Product | None,
        *,
        trace: float | None = None,
        workers: int = 1,
    ) -> None:
        super().__init__(shape, dtype)
        self.matvec = matvec
        self.matmat = matmat
        self.workers = workers
        self._eps = epsilon(dtype)
        self.trace = trace
        self._transposed: BlackBox | None = None
        self._prefix = ""
        """What stands before "matvec" and "matmat" in the user's names for the callbacks."""

    @property
    def eps(self) -> float:
        """That of the narrowest type that a callback has returned."""
        return self._eps

    def set_transpose(self, rmatvec: Product | None, rmatmat: Product | None) -> None:
        """Give the callbacks that multiply by Aᵀ."""
        self._transposed = BlackBox(self.shape[::-1], self.dtype, rmatvec, rmatmat)
        self._transposed._transposed = self
        self._transposed._prefix = "r"

    def _call(self, name: str, product: Product, x: Array) -> Array:
        name = self._prefix + name
        y = checks.real_array(f"the result of the callback {name}", product(x))
        wanted = (self.n, *x.shape[1:])
        if y.shape != wanted and not (x.size == len(x) and y.shape in ((self.n,), (self.n, 1))):
            raise ValueError(
                f"the callback {name} must return shape {wanted} for an argument of shape "
                f"{x.shape}, not {y.shape}"
            )
        if y.dtype.kind == "f":
            self._eps = max(self._eps, epsilon(checks.working_dtype(name, y.dtype)))
        return y.reshape(wanted)

    def product(self, x: Array, out: Array) -> None:
        k, matvec = x.shape[1], self.matvec
        if self.matmat is not None:
            with threads.threaded_blas():
                out[:] = self._call("matmat", self.matmat, x.copy())
            return
        assert matvec is not None
        workers = min(threads.within_cap(self.workers), k)
        step = _TOGETHER if workers == 1 else 1

        def apply(start: int) -> None:
            columns = np.array(x[:, start : start + step].T, order="C")
            results = np.empty((len(columns), self.n), self.dtype)
            for column, result in zip(columns, results, strict=True):
                result[:] = self._call("matvec", matvec, column)
            out[:, start : start + step] = results.T

        with threads.threaded_blas() if workers == 1 else nullcontext():
            calls.run_reporting(apply, range(0, k, step), workers)

    def transpose(self) -> "BlackBox":
        return self._transposed or self

    def cost(self, k: int) -> float:
        return 2.0 * self.n * costs.BLACK_BOX_ROW * k

    def advice(self) -> Advice:
        return Advice(
            "its callback (matvec or matmat) returned NaN or infinity",
            "check the adjoint in its callback, and tighten any inner solver's tolerance",
        )
