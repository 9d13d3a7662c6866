"""funNyström++: Algorithm 2 of Persson and Kressner, by the line numbers of their paper."""

import math
from typing import NamedTuple

import numpy as np

from funnystrom._estimators import statistics
from funnystrom._estimators.probes import low_rank_forms
from funnystrom._estimators.sampling import predicted_shape
from funnystrom._krylov import quadrature
from funnystrom._krylov.lanczos import MOST_STEPS, Lanczos
from funnystrom._krylov.quadrature import Integrals
from funnystrom._krylov.rounding import Domain
from funnystrom._matrices import Matrix, faults
from funnystrom._sketches import Products
from funnystrom._support import randomness
from funnystrom._support.functions import Function
from funnystrom._support.randomness import Stream
from funnystrom_core import draw, tall
from funnystrom_core.arrays import Array

CONFIDENCE = 0.95
_BELOW_SAMPLING = 0.05  # of the sampling error, at which the steps stop unless they are given
_FINEST = 1e-7  # relative; where there is one probe, and so no sampling error to compare with


class Result(NamedTuple):
    value: float
    centre: float
    half_width: float
    """Infinite if f has a pole at zero, and the steps have not ruled out a null vector."""
    singular: bool
    sampling: float
    truncation: float
    rounding: float
    steps: int


def funnystrompp(
    A: Matrix, f: Function, rank: int, probes: int, q: int, steps: int | None, seed: int
) -> Result:
    """tr f(A) ≈ tr f(Â) + the mean of φᵀf(A)φ − φᵀf(Â)φ, over Gaussian probes φ."""
    phi = randomness.block((A.n, probes), A.dtype, draw.normals, seed, Stream.PROBES)
    offsets = np.zeros(probes)
    if rank:
        low_rank = Products(A, seed, q).at_rank(rank)  # line 1: Algorithm 1
        offsets -= low_rank_forms(low_rank, f, phi)[1]  # line 2: tr f(Â) − φᵀf(Â)φ
    integrals, taken = _quadrature(A, f, phi, offsets, steps)  # line 3: φᵀf(A)φ
    value = float(np.mean(offsets + integrals.gauss))  # line 4
    return _with_interval(value, offsets, integrals, taken, rank, A.n)


def _quadrature(
    A: Matrix, f: Function, phi: Array, offsets: Array, steps: int | None
) -> tuple[Integrals, int]:
    """Take so many Lanczos steps, or else enough for their error to be well below the sampling."""
    product = A.multiply(phi)
    faults.check_products(A, phi, product)
    domain = Domain(A.survey.floor if f.has_pole else 0.0, tall.root_mean_square(product))
    run, goal = Lanczos(A, phi, product), steps or 1
    while True:
        while run.steps < goal and not run.exhausted:
            run.step()
        integrals = quadrature.integrate(run, f, domain)
        if steps or run.exhausted or run.steps >= MOST_STEPS or _has_settled(offsets, integrals):
            return integrals, run.steps
        goal += 1 + goal // 4


def _has_settled(offsets: Array, integrals: Integrals) -> bool:
    samples = offsets + integrals.centre
    sampling = 0.0
    if len(samples) > 1:
        sampling = statistics.half_width(samples, CONFIDENCE, 0.0)
    allowed = max(_BELOW_SAMPLING * sampling, _FINEST * abs(samples[0]), integrals.rounding.mean())
    nonsingular = integrals.null_weight.mean() <= statistics.NULL_WEIGHT
    return bool(integrals.singular or (nonsingular and integrals.radius.mean() <= allowed))


def _with_interval(
    value: float, offsets: Array, integrals: Integrals, steps: int, rank: int, n: int
) -> Result:
    # What a sketch leaves has no one eigenvalue that stands out.
    skewness = 0.0 if rank else predicted_shape([integrals], 0, n, 0).skewness
    mean = statistics.mean(
        offsets + integrals.centre, [], CONFIDENCE, statistics.Shape(0.0, skewness)
    )
    errors = mean.half_width, float(integrals.radius.mean()), float(integrals.rounding.mean())
    singular = bool(integrals.singular or integrals.null_weight.mean() > statistics.NULL_WEIGHT)
    return Result(
        value, mean.value, math.inf if singular else sum(errors), singular, *errors, steps
    )
