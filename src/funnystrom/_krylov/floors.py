"""Floors under a spectrum, from a few Gaussian vectors.

The squares of their components along any one direction add up to a χ² with eight degrees. That is
below `LEAST_WEIGHT` with a chance of 3e-11, which is the chance that such a floor is wrong.
"""

import numpy as np

from funnystrom._krylov import features
from funnystrom._krylov.lanczos import Lanczos
from funnystrom._matrices import Matrix
from funnystrom._support.randomness import white_noise
from funnystrom_core import spectra

COLUMNS = 8
LEAST_WEIGHT = 0.01

_BELOW_RITZ = 0.5  # of the least Ritz value; a nearer floor would take more steps than it saves
_MOST_STEPS = 40


def by_lanczos(M: Matrix) -> float:
    """A point below which the vectors have too little weight for an eigenvalue, or else 0.

    The Christoffel function bounds that weight (Chebyshev, Markov and Stieltjes).
    """
    run = Lanczos(M, np.ascontiguousarray(white_noise(M.n, COLUMNS, M.dtype)))
    while run.steps < _MOST_STEPS and run.scale.all():
        columns = list(zip(*run.coefficients(), strict=True))
        floor = _BELOW_RITZ * min(spectra.eigh_tridiagonal(*each)[0][0] for each in columns)
        if floor <= 0:
            break
        weights = [features.christoffel(*each, np.array([floor]))[0] for each in columns]
        if run.norms**2 @ weights < LEAST_WEIGHT:
            return float(floor)
        run.step()
    return 0.0
