"""`spectrum`: one run, and any number of answers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._estimators import statistics
from funnystrom._estimators.counts import Counter, histogram_edges
from funnystrom._estimators.density import Density
from funnystrom._estimators.readings import Reading, norm
from funnystrom._matrices import MatrixLike, as_matrix
from funnystrom._planning.spectrum import measure
from funnystrom._preconditioners import System
from funnystrom._support import calls, checks, notices, randomness
from funnystrom._support.calls import Progress
from funnystrom._support.estimate import Estimate
from funnystrom._support.functions import Function, FunctionLike, Log, as_function, identity, ridge
from funnystrom_core.arrays import Array
from funnystrom_core.threads import serial_blas


@serial_blas()
def spectrum(
    A: MatrixLike, max_matvecs: int, *, rng: Any = None, progress: Progress = False
) -> "Spectrum":
    """Measure the spectrum of A once, for any traces, paths of shifts and counts afterwards.

    It finds the outlying eigenvalues by block Lanczos, and probes the rest. For one number to a
    tolerance, `trace` and `logdet` are faster.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    max_matvecs : int
        The most products with A. A few thousand give two or three digits of most traces. With n
        or more, all eigenvalues are computed where that is affordable.
    rng : None, int or Generator
        The same seed gives the same result.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    Spectrum

    Examples
    --------
    >>> S = fn.spectrum(np.diag(0.5 ** np.arange(1000)), 300, rng=0)
    >>> S.logdet([1.0, 2.0]).value.round(4)
    array([  1.562 , 694.0161])
    >>> S.count(0.1, 2.0).interval
    (4.0, 4.0)
    """
    matrix, budget = as_matrix(A), checks.integer("max_matvecs", max_matvecs, 1)
    seed = randomness.key_from(rng)
    with calls.begin(progress, budget) as call:
        matrix.survey  # noqa: B018
        density = measure(System(matrix, None, 0.0, inverted=False), budget, seed)
    return Spectrum(_fields=density.fields(), _matvecs=call.products)


class Spectrum:
    """What `spectrum` has found of the eigenvalues of A. It takes no products, and does not keep A.

    There is no tolerance, so read each interval. `converged` says only that it is finite and can be
    trusted. All answers share their probes: their errors go together, and a path is smooth. Each
    entry of an array has an interval of its own, and is in float64.

    Attributes
    ----------
    matvecs : int
        The products with A that it counts as.

    Examples
    --------
    >>> S = fn.spectrum(np.diag([1.0, 4.0, 9.0]), 3)
    >>> f"{S.trace(fn.sqrt):.1f}", S.count(2, 10).value
    ('6.0', 2.0)
    """

    __module__ = "funnystrom"

    def __init__(self, *, _fields: dict[str, Any], _matvecs: int) -> None:
        self._density = Density.restore(_fields)
        self.matvecs = _matvecs

    def __getstate__(self) -> dict[str, Any]:
        return {"_fields": self._density.fields(), "_matvecs": self.matvecs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Spectrum.__init__(self, **state)

    def __repr__(self) -> str:
        known, rest = len(self._density.values), self._density.rest
        n = known + (rest.n if rest else 0)
        return f"<Spectrum of a {n}x{n} matrix from {self.matvecs} products, {known} eigenvalues>"

    def trace(self, f: FunctionLike | None = None, *, confidence: float = 0.95) -> Estimate[float]:
        """tr f(A).

        Parameters
        ----------
        f : callable, optional
            Vectorised, and finite on the spectrum. By default it is f(x) = x. For a function with
            jumps, `count` has a surer interval.
        confidence : float
            The chance with which the interval must hold.
        """
        function = identity if f is None else as_function(f)
        return self._path(lambda _: function, np.zeros(()), confidence)

    def logdet(self, shifts: ArrayLike = 0.0, *, confidence: float = 0.95) -> Estimate[Any]:
        """log det(A + μI) for each shift μ, in the shape of `shifts`.

        Parameters
        ----------
        shifts : float or array
            Zero or positive. Each is one multiple of the identity.
        confidence : float
            The chance with which each interval must hold.
        """
        numbers = checks.finite_array("shifts", shifts)
        return self._path(lambda mu: Log(checks.non_negative("shifts", mu)), numbers, confidence)

    def effective_dimension(self, mus: ArrayLike, *, confidence: float = 0.95) -> Estimate[Any]:
        """tr A(A + μI)⁻¹ for each μ, in the shape of `mus`.

        Parameters
        ----------
        mus : float or array
            Positive.
        confidence : float
            The chance with which each interval must hold.
        """
        numbers = checks.finite_array("mus", mus)
        return self._path(lambda mu: ridge(checks.positive("mus", mu)), numbers, confidence)

    @serial_blas()
    def count(self, low: ArrayLike, high: ArrayLike, *, confidence: float = 0.95) -> Estimate[Any]:
        """The number of eigenvalues from `low` to `high`, both included.

        The ends of the interval are whole numbers. It allows for an eigenvalue that is within
        rounding of `low` or `high` to be on either side.

        Parameters
        ----------
        low, high : float or array
            They may be infinite. Arrays are broadcast, as for the bins of a histogram.
        confidence : float
            The chance with which each interval must hold.
        """
        counter = Counter(self._density, checks.fraction("confidence", confidence))
        ends = np.broadcast(checks.real_array("low", low), checks.real_array("high", high))
        counts = []
        for first, last in ends:
            if not first <= last:
                raise ValueError(f"low must be a number not above high, not {first} and {last}")
            counts.append(counter.count(float(first), float(last)))
        intervals = [(each.low, each.high) for each in counts]
        return self._report([each.reading for each in counts], intervals, ends.shape, confidence)

    @serial_blas()
    def _path(
        self, function: Callable[[float], Function], numbers: Array, confidence: float
    ) -> Estimate[Any]:
        confidence = checks.fraction("confidence", confidence)
        readings = [self._density.trace(function(x), confidence) for x in numbers.ravel().tolist()]
        if any(each.singular for each in readings):
            notices.warn(
                "f is not finite at zero, and this run has not ruled out that A is singular, so "
                "the interval is unbounded; give a positive shift, or more products"
            )
        intervals = [
            (r.value - r.error, r.value + r.error) if r.error < math.inf else (-math.inf, math.inf)
            for r in readings
        ]
        return self._report(readings, intervals, numbers.shape, confidence)

    def _report(
        self,
        readings: Sequence[Reading],
        intervals: Sequence[tuple[float, float]],
        shape: tuple[int, ...],
        confidence: float,
    ) -> Estimate[Any]:
        def shaped(numbers: Sequence[float]) -> Any:
            return np.array(numbers, float).reshape(shape) if shape else float(numbers[0])

        def part(name: str) -> float:
            return norm(np.array([getattr(each, name) for each in readings], float))

        rest = self._density.rest
        probes, steps = rest.alpha.shape if rest else (0, 0)
        enough = not rest or probes >= statistics.least_probes(confidence)
        trusted = enough and all(each.error < math.inf for each in readings)
        if not (trusted or any(each.singular for each in readings)):
            notices.warn(
                f"{probes} probes of {steps} steps are too few for a sure interval on this at a "
                f"confidence of {confidence:g}; give spectrum a larger max_matvecs"
            )
        return Estimate(
            shaped([each.value for each in readings]),
            (shaped([ends[0] for ends in intervals]), shaped([ends[1] for ends in intervals])),
            confidence,
            trusted,
            self.matvecs,
            "lanczos" if rest else "exact",
            rank=len(self._density.values) if rest else 0,
            probes=probes,
            steps=steps,
            sampling=part("sampling"),
            quadrature=part("truncation"),
            rounding=part("rounding"),
        )

    def _edges(self, bins: int | None) -> Array:
        """For a histogram of all the eigenvalues."""
        return histogram_edges(self._density, bins)
