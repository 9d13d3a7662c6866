"""Choosing k, p and the rank by the bounds."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._support import checks, notices
from funnystrom._support.functions import FunctionLike
from funnystrom.bounds._gaussian import Theorem
from funnystrom.bounds._setting import NORMS, Setting, schatten_norm
from funnystrom_core.arrays import epsilon

_BATCH = 1 << 14  # splits that are weighed at once


class Split(NamedTuple):
    """A rank as k + p, and the bound that this gives."""

    k: int
    p: int
    bound: float


def _best(theorem: Theorem, rank: int) -> Split:
    ks = np.arange(theorem.least, rank - theorem.least + 1)
    batches = np.array_split(ks, 1 + len(ks) // _BATCH)
    found = np.concatenate([theorem(k, rank - k) for k in batches])
    k = int(ks[found.argmin()])
    return Split(k, rank - k, float(found.min()))


def best_split(
    eigenvalues: ArrayLike,
    f: FunctionLike,
    rank: int,
    *,
    norm: str = "nuclear",
    q: int = 1,
    failure: float | None = None,
) -> Split:
    """The k and p, with k + p = rank, whose bound is smallest.

    Parameters
    ----------
    eigenvalues, f, q, failure
        As for `nuclear`.
    rank : int
        The number of sketch columns: at least 4, or 10 with `failure`.
    norm : {"nuclear", "frobenius", "spectral"}

    Returns
    -------
    Split
        With ``k``, ``p`` and ``bound``.

    Examples
    --------
    >>> split = fn.bounds.best_split(0.5 ** np.arange(100), fn.log1p, 20)
    >>> split.k, split.p
    (17, 3)
    """
    theorem = Theorem(Setting(eigenvalues, f, q), norm, failure)
    rank = checks.integer("rank", rank, 0)
    if rank < 2 * theorem.least:
        raise ValueError(
            f"the bounds assume k ≥ {theorem.least} and p ≥ {theorem.least}, so rank must be at "
            f"least {2 * theorem.least}, not {rank}"
        )
    theorem.require_within("rank", rank)
    return _best(theorem, rank)


def smallest_rank(
    eigenvalues: ArrayLike,
    f: FunctionLike,
    rtol: float,
    *,
    norm: str = "nuclear",
    q: int = 1,
    failure: float | None = None,
) -> int:
    """The smallest rank whose best bound is at most rtol·‖f(A)‖.

    Parameters
    ----------
    eigenvalues, f, q, failure
        As for `nuclear`. Without `failure`, the tolerance is met on average.
    rtol : float
        The tolerance, relative to the same norm of f(A).
    norm : {"nuclear", "frobenius", "spectral"}

    Returns
    -------
    int
        k + p. If no bound is small enough this is n, where the approximation is exact.

    Warns
    -----
    ConvergenceWarning
        If the tolerance needs eigenvalues below ε·λ₁, which `funnystrom` takes for zero even in
        float64. The rank then serves only in exact arithmetic.

    Examples
    --------
    >>> fn.bounds.smallest_rank(0.5 ** np.arange(100), fn.log1p, 1e-6)
    27
    """
    theorem = Theorem(setting := Setting(eigenvalues, f, q), norm, failure)
    size = schatten_norm(setting.tail_maxima, NORMS[norm])
    goal = checks.positive("rtol", rtol) * size
    unseen = setting.values < epsilon(setting.values.dtype) * setting.values[0]
    if (lost := schatten_norm(setting.tail_maxima[unseen], NORMS[norm])) > goal:
        notices.warn(
            f"rtol={rtol:g} can be met only in exact arithmetic: the eigenvalues that rounding "
            f"hides in float64 leave an error of {lost / size:.2g} at any rank"
        )

    def suffices(rank: int) -> bool:
        return _best(theorem, rank).bound <= goal

    # Every bound falls as p grows, so the ranks that suffice are all those from some one on.
    low = high = 2 * theorem.least
    while high < setting.n and not suffices(high):
        low, high = high + 1, 2 * high
    return min(low + bisect_left(range(low, min(high, setting.n)), True, key=suffices), setting.n)
