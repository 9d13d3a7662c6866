"""Low-rank functions, traces and log-determinants of large positive semi-definite matrices."""

from funnystrom import bounds, gallery, plot
from funnystrom._estimators.api import (
    diagonal,
    effective_dimension,
    leverage_scores,
    logdet,
    nuclear_norm,
    trace,
)
from funnystrom._estimators.estimate import Estimate
from funnystrom._estimators.funnystrompp import funnystrompp
from funnystrom._functions import log1p, power, ridge, sqrt
from funnystrom._load import load
from funnystrom._lowrank import LowRank
from funnystrom._nystrom import funnystrom, nystrom
from funnystrom._operators import Gram, Kernel, Operator
from funnystrom._stream import Sketch
from funnystrom._threads import threads
from funnystrom._vectors.multiply import funm_multiply
from funnystrom._vectors.sample import sample
from funnystrom._vectors.solve import solve
from funnystrom._warnings import ConvergenceWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Estimate",
    "Gram",
    "Kernel",
    "LowRank",
    "Operator",
    "Sketch",
    "bounds",
    "diagonal",
    "effective_dimension",
    "funm_multiply",
    "funnystrom",
    "funnystrompp",
    "gallery",
    "leverage_scores",
    "load",
    "log1p",
    "logdet",
    "nuclear_norm",
    "nystrom",
    "plot",
    "power",
    "ridge",
    "sample",
    "solve",
    "sqrt",
    "threads",
    "trace",
]
