"""Low-rank functions, traces and log-determinants of large positive semi-definite matrices."""

from funnystrom import bounds, gallery, plot
from funnystrom._functions import log1p, power, ridge, sqrt
from funnystrom._load import load
from funnystrom._lowrank import LowRank
from funnystrom._nystrom import funnystrom, nystrom
from funnystrom._operators import Gram, Kernel, Operator
from funnystrom._threads import threads
from funnystrom._warnings import ConvergenceWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Gram",
    "Kernel",
    "LowRank",
    "Operator",
    "bounds",
    "funnystrom",
    "gallery",
    "load",
    "log1p",
    "nystrom",
    "plot",
    "power",
    "ridge",
    "sqrt",
    "threads",
]
