"""Low-rank functions, traces and log-determinants of large positive semi-definite matrices."""

from funnystrom import bounds, gallery, plot
from funnystrom._api import pickles as _pickles
from funnystrom._api.approximations import funnystrom, nystrom
from funnystrom._api.estimates import (
    diagonal,
    effective_dimension,
    leverage_scores,
    logdet,
    nuclear_norm,
    trace,
)
from funnystrom._api.factorization import Factorization, factorize
from funnystrom._api.funnystrompp import funnystrompp
from funnystrom._api.kernel import Kernel
from funnystrom._api.likelihood import Likelihood, log_likelihood
from funnystrom._api.load import load
from funnystrom._api.operators import Operator
from funnystrom._api.posterior import Posterior, posterior
from funnystrom._api.spectrum import Spectrum, spectrum
from funnystrom._api.threads import threads
from funnystrom._api.vectors import funm_multiply, sample, solve
from funnystrom._matrices.gram_operator import Gram
from funnystrom._sketches.lowrank import LowRank
from funnystrom._stream import Sketch
from funnystrom._support.estimate import Estimate
from funnystrom._support.functions import entropy, log1p, power, ridge, sqrt
from funnystrom._support.notices import ConvergenceWarning

_pickles.register_former_names()

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Estimate",
    "Factorization",
    "Gram",
    "Kernel",
    "Likelihood",
    "LowRank",
    "Operator",
    "Posterior",
    "Sketch",
    "Spectrum",
    "bounds",
    "diagonal",
    "effective_dimension",
    "entropy",
    "factorize",
    "funm_multiply",
    "funnystrom",
    "funnystrompp",
    "gallery",
    "leverage_scores",
    "load",
    "log1p",
    "log_likelihood",
    "logdet",
    "nuclear_norm",
    "nystrom",
    "plot",
    "posterior",
    "power",
    "ridge",
    "sample",
    "solve",
    "spectrum",
    "sqrt",
    "threads",
    "trace",
]
