"""The public matrix `Operator`."""

import numpy as np
from numpy.typing import DTypeLike

from funnystrom._matrices import Matrix
from funnystrom._matrices.blackbox import BlackBox, Product
from funnystrom._matrices.operator import Symmetric
from funnystrom._support import checks


class Operator(Symmetric):
    """A symmetric positive semi-definite matrix known only by its products.

    Parameters
    ----------
    matvec : callable
        Takes x of shape (n,) and returns A·x. It may change x, and may return one buffer every
        time, unless several workers share it. It may be left out if `matmat` is given.
    n : int
        The size of A, which must be given.
    matmat : callable, optional
        Takes a block of shape (n, k). If given, it is used in place of `matvec`.
    trace : float, optional
        tr A, if you know it. It gives `LowRank.trace_bounds` an upper end, and speeds up estimates.
    workers : int
        How many columns of a block go to `matvec` at once, each in a thread. This pays if
        `matvec` releases the GIL. BLAS runs on one thread meanwhile.
    dtype : float64 or float32
        The type of the vectors that the callbacks get, and of the results.

    Examples
    --------
    >>> d = 0.5 ** np.arange(1000)
    >>> A = fn.Operator(lambda x: d * x, 1000, trace=d.sum())
    >>> low, high = fn.funnystrom(A, fn.log1p, 30, rng=0).trace_bounds()
    >>> print(f"{low:.4f} {high:.4f}")
    1.5620 1.5620
    """

    def __init__(
        self,
        matvec: Product | None = None,
        n: int | None = None,
        *,
        matmat: Product | None = None,
        trace: float | None = None,
        workers: int = 1,
        dtype: DTypeLike = np.float64,
    ) -> None:
        if matvec is None and matmat is None:
            raise TypeError("matvec must be a function of a vector, unless matmat is given")
        if matvec is not None and not callable(matvec):
            raise TypeError(f"matvec must be a function of a vector, not {matvec!r}")
        if matmat is not None and not callable(matmat):
            raise TypeError(f"matmat must be a function of a block, or None, not {matmat!r}")
        super().__init__(checks.integer("n", n, 1), checks.working_dtype("dtype", dtype))
        self._callbacks = matvec, matmat
        self._trace = None if trace is None else checks.non_negative("trace", trace)
        self._workers = checks.integer("workers", workers, 1)

    def _as_matrix(self) -> Matrix:
        return BlackBox(
            self.shape, self.dtype, *self._callbacks, trace=self._trace, workers=self._workers
        )
