"""The running mean of a centred stream, and the term that joins two groups of samples."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from funnystrom._matrices import as_table
from funnystrom._matrices.centred import Group, centred
from funnystrom._matrices.gram import GramMatrix
from funnystrom._stream import sums, terms
from funnystrom._stream.state import Summand
from funnystrom._stream.terms import Omega, Precision, Term
from funnystrom_core import tall
from funnystrom_core.arrays import epsilon
from funnystrom_core.factor import NOISE
from funnystrom_core.threads import serial_blas

_NOTHING_LEFT = 1e-12  # of the weight; adding and removing fractional ones need not cancel exactly


@serial_blas()
def samples(
    value: Any, omega: Omega, precision: Precision, before: Group, weight: float
) -> tuple[Term, Group]:
    """The term that, times the weight, adds some samples to a scatter matrix, and the new group."""
    if not value.shape[0]:
        return terms.samples(value, omega, precision), before
    X = as_table(value, "X")
    dtype = precision(X.dtype)
    table = centred((dtype != X.dtype and X.widened()) or X)
    Y = omega.times(GramMatrix(table))
    summand = sums.term(Y, table.column_squares(), table.eps, dtype)
    summand, after = joined(summand, omega, before, table.group, weight)
    return Term(summand, None, terms.blame("X", X)), after


@serial_blas()
@np.errstate(all="ignore")
def joined(
    scatter: Summand, omega: Omega, before: Group, own: Group, weight: float = 1.0
) -> tuple[Summand, Group]:
    """Add the term in δδᵀ to a new group's own scatter matrix, which is overwritten."""
    total = before.weight + weight * own.weight
    if abs(total) <= _NOTHING_LEFT * before.weight:
        return scatter, Group.empty(omega.n)
    if total < 0:
        raise ValueError(
            f"weight={weight} would take the count of samples from {before.weight:g} to "
            f"{total:g}; a centred sketch can only remove samples that it has"
        )
    after = before.joined(own._replace(weight=weight * own.weight))
    factor, delta = before.weight * own.weight / total, before.towards(own)
    if not factor:
        return scatter, after

    root = (math.sqrt(factor) * delta)[:, None]
    column = root.astype(scatter.Y.dtype)
    tall.times(column, tall.inner(column, omega.array(column.dtype)), add_to=scatter.Y)
    square = float(np.square(root).sum())
    summand = replace(
        scatter,
        diagonal=scatter.diagonal + root[:, 0] ** 2,
        trace=scatter.trace + square,
        trace_error=scatter.trace_error + NOISE * epsilon(column.dtype) * square,
    )
    return summand, after
