"""Approximations P of a shifted matrix S whose inverse is cheap. An exact factor is one too."""

from funnystrom._preconditioners.base import Offer, Preconditioner
from funnystrom._preconditioners.cholesky import (
    BandCholesky,
    Cholesky,
    DenseCholesky,
    SparseCholesky,
)
from funnystrom._preconditioners.jacobi import Jacobi
from funnystrom._preconditioners.kernel_vecchia import KernelVecchia
from funnystrom._preconditioners.nystrom import Nystrom
from funnystrom._preconditioners.system import System
from funnystrom._preconditioners.vecchia import Vecchia

__all__ = [
    "KINDS",
    "Cholesky",
    "DenseCholesky",
    "Jacobi",
    "KernelVecchia",
    "Nystrom",
    "Offer",
    "Preconditioner",
    "System",
]

# The planner asks them in this order, so those whose offers cost least to make come first.
KINDS: tuple[type[Preconditioner], ...] = (
    Jacobi,
    Nystrom,
    Vecchia,
    KernelVecchia,
    DenseCholesky,
    BandCholesky,
    SparseCholesky,
)
