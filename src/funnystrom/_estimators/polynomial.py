"""A control variate of high degree: the polynomial p that is nearest to f on the spectrum.

A Gauss rule gives each probe's vᵀp(M)v, and the traces of the powers of M give its mean. What is
left to sample is f − p, whose variance falls geometrically with the degree.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from funnystrom._estimators.probes import Control
from funnystrom._krylov.quadrature import Integrals
from funnystrom._krylov.rounding import DOUBLE
from funnystrom._matrices.powers import Powers
from funnystrom_core.arrays import Array

_COLLINEAR = 1e-7  # of the largest singular value; a smaller one would only magnify rounding


class Fitted(NamedTuple):
    p: Callable[[Array], Array]
    control: Control


def fit(batches: Sequence[Integrals], powers: Powers) -> Fitted | None:
    """Each batch must have more steps than half the degree. p is fitted on all their nodes."""
    rules = [each.rules[0] for each in batches]
    points = [np.where(w > 0, (nodes - powers.centre) / powers.spread, 0) for nodes, w in rules]
    x = np.concatenate([each.ravel() for each in points])
    weights = np.concatenate([each.weights.ravel() for each in rules])
    values = np.concatenate([each.values[0].ravel() for each in batches])
    basis = polynomial.polyvander(x, powers.degree) * np.sqrt(weights)[:, None]
    sizes = np.linalg.norm(basis, axis=0)
    if not (np.isfinite(values).all() and sizes.all()):
        return None
    p = np.linalg.lstsq(basis / sizes, values * np.sqrt(weights), _COLLINEAR)[0] / sizes
    forms = np.concatenate(
        [np.vecdot(w, polynomial.polyval(at, p)) for at, (_, w) in zip(points, rules, strict=True)]
    )

    # A node is off by δ, and a trace by the rounding of a sum of n terms.
    slopes = np.abs(polynomial.polyval(x, polynomial.polyder(p))) / powers.spread
    terms = polynomial.polyval(np.abs(x), np.abs(p))
    delta, n = max(each.spectrum.delta for each in batches), powers.traces[0]
    rounding = float(weights @ (delta * slopes + n * DOUBLE * terms)) / len(forms)
    control = Control(forms - p @ powers.traces, rounding)
    return Fitted(lambda at: polynomial.polyval((at - powers.centre) / powers.spread, p), control)
