"""Bounds on tr f(A) from Â alone, for an operator monotone f. They take no products."""

import math

import numpy as np

from funnystrom._matrices import Matrix
from funnystrom._sketches import LowRankPart
from funnystrom._sketches.enclosure import Enclosure
from funnystrom._support.functions import Function
from funnystrom_core.arrays import Array
from funnystrom_core.factor import NOISE

_SUM_ERROR = 1e-13  # of a pairwise sum of positive terms, each with a few roundings


def trace_bounds(A: Matrix, low_rank: LowRankPart, f: Function) -> tuple[float, float] | None:
    """Where tr A is unknown, the upper one rests on a generous estimate of it."""
    eigenpairs, missing = low_rank.eigenpairs, low_rank.decay.missing
    if not f.operator_monotone or not math.isfinite(f.at_zero + missing):
        return None
    trace = float(eigenpairs.values.sum()) + missing
    low, high = Enclosure.of(A.n, eigenpairs, trace, A.eps).apply(f).bounds()
    if (diagonal := low_rank.residual_diagonal) is not None:
        # The trace that neither Â nor the diagonal surely holds counts most if it is spread evenly.
        unplaced = max(missing - float(diagonal.sum()), 0) + float(eigenpairs.slack.sum())
        unplaced += NOISE * A.eps * trace
        own = math.fsum(f.at(eigenpairs.values + eigenpairs.slack) - f.at_zero) + A.n * f.at_zero
        upper = own + trace_gap(f, diagonal) + A.n * trace_gap(f, np.array([unplaced / A.n]))
        high = min(high, upper + _SUM_ERROR * abs(upper))
    return low, high


def trace_gap(f: Function, diagonal: Array) -> float:
    """The most that tr f(A) − tr f(Â) can be for a concave f, given the diagonal of E = A − Â.

    With f(0) = 0, it is at most tr f(E) (Rotfel'd), and that is at most Σ f(Eᵢᵢ).
    """
    return float((f.at(diagonal) - f.at_zero).sum()) * (1 + _SUM_ERROR)


def rounding_in_trace(A: Matrix, low_rank: LowRankPart, f: Function) -> float:
    """How wide the bounds would be if Â missed nothing."""
    eigenpairs = low_rank.eigenpairs
    trace = float(eigenpairs.values.sum())
    low, high = Enclosure.of(A.n, eigenpairs, trace, A.eps).apply(f).bounds()
    return high - low
