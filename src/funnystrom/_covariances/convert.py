"""The door: what a user gave as the kind of a kernel becomes a sum of covariances, and noise."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from funnystrom._covariances.base import Covariance
from funnystrom._covariances.custom import Custom, KernelFunction
from funnystrom._covariances.matern import FACTORS, Matern
from funnystrom._support import checks
from funnystrom_core.arrays import Array

__all__ = ["KINDS", "KernelFunction", "as_covariances", "terms_of"]

KINDS: dict[str, Callable[..., Covariance]] = {
    "rbf": partial(Matern, nu=math.inf),
    "matern12": partial(Matern, nu=0.5),
    "matern32": partial(Matern, nu=1.5),
    "matern52": partial(Matern, nu=2.5),
}


def as_covariances(
    kind: str | KernelFunction, lengthscale: Array, variance: float, d: int
) -> tuple[list[Covariance], float]:
    """The terms of a kernel on points with d coordinates, and the variance of its white noise."""
    if not callable(kind):
        build = KINDS[checks.choice("kind", kind, KINDS)]
        return [build(lengthscale=lengthscale, variance=variance)], 0.0
    terms = terms_of(kind, lengthscale, variance, d)
    covariances = [term for term in terms if isinstance(term, Covariance)]
    if not covariances:  # noise alone
        return [Custom(function=kind, lengthscale=lengthscale, variance=variance)], 0.0
    return covariances, sum(term for term in terms if isinstance(term, float))


def terms_of(k: Any, scale: Array, variance: float, d: int) -> list[Covariance | float]:
    """The terms of a kernel, with a number for white noise. What is not known stays a callable.

    Types are compared exactly, since a subclass may be another function altogether.
    """
    kernels: Any = sys.modules.get("sklearn.gaussian_process.kernels")
    kind = type(k)
    if kernels and kind is kernels.Sum:
        return [t for part in (k.k1, k.k2) for t in terms_of(part, scale, variance, d)]
    if kernels and kind is kernels.Product:
        for factor, other in ((k.k1, k.k2), (k.k2, k.k1)):
            if type(factor) is kernels.ConstantKernel and factor.constant_value > 0:
                return terms_of(other, scale, variance * float(factor.constant_value), d)
    if kernels and kind is kernels.WhiteKernel:
        return [variance * checks.non_negative("the kernel's noise_level", k.noise_level)]
    if kernels and kind in (kernels.RBF, kernels.Matern):
        nu, own = getattr(k, "nu", math.inf), np.ravel(k.length_scale).astype(np.float64)
        if nu in FACTORS and len(own) in (1, d) and own.min() > 0:
            return [Matern(nu=nu, lengthscale=scale * own, variance=variance)]
    return [Custom(function=k, lengthscale=scale, variance=variance)]
