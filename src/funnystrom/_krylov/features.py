"""Where a user's f has a jump, a kink or a spike that the nodes of a Lanczos run do not resolve.

The nodes are all that the Lanczos method sees of f. So f is sampled densely in each gap between
them, and compared there with the polynomial of low degree that fits it best.
"""

from functools import cache

import numpy as np

from funnystrom._support.functions import Function
from funnystrom_core.arrays import Array

_SAMPLES = 1 << 14  # in all gaps together; a feature narrower than their spacing can escape
_LEAST_SAMPLES = 64  # in one gap
_DEGREE = 5  # leaves a smooth f almost nothing, and a jump half its height


@cache
def _fit(samples: int) -> tuple[Array, Array]:
    """Points inside (0, 1), and an orthonormal basis of the polynomials on them."""
    points = (np.arange(samples) + 0.5) / samples
    return points, np.linalg.qr(np.polynomial.legendre.legvander(2 * points - 1, _DEGREE))[0]


def unresolved(f: Function, edges: Array) -> tuple[Array, Array]:
    """In each gap between ascending edges: where f is furthest above and below its fit, how far."""
    samples = max(_SAMPLES >> (len(edges) - 1).bit_length(), _LEAST_SAMPLES)
    shares, basis = _fit(samples)
    points = edges[:-1, None] + np.diff(edges)[:, None] * shares
    values = f.attempt(points)
    finite = np.isfinite(values).all(axis=1)  # the outer gaps may leave the domain of f
    points, values = points[finite], values[finite]
    misfit = values - values @ basis @ basis.T
    worst = np.column_stack([misfit.argmax(axis=1), misfit.argmin(axis=1)])
    sizes = np.abs(np.take_along_axis(misfit, worst, axis=1))
    return np.take_along_axis(points, worst, axis=1).ravel(), sizes.ravel()


def christoffel(alpha: Array, beta: Array, points: Array) -> Array:
    """The most weight that a unit measure with this recurrence can have at each point.

    By the Chebyshev–Markov–Stieltjes inequalities, that is also how uncertain its weight below the
    point is. It is 1/Σ pⱼ(x)², for the orthonormal polynomials pⱼ.
    """
    previous, current = np.zeros(len(points)), np.ones(len(points))
    total = np.ones(len(points))
    with np.errstate(all="ignore"):
        for j in range(len(alpha)):
            following = ((points - alpha[j]) * current - beta[j - 1] * previous) / beta[j]
            previous, current = current, following
            total += current**2
        return np.nan_to_num(1 / total)
