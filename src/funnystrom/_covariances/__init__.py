"""Covariance functions k(x, x′) with their parameters, apart from any points."""

from funnystrom._covariances.base import Covariance
from funnystrom._covariances.convert import KINDS, KernelFunction, as_covariances

__all__ = ["KINDS", "Covariance", "KernelFunction", "as_covariances"]
