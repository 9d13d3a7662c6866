"""The Matérn covariances of half-integer order, and their limit, the squared exponential."""

import math
from dataclasses import dataclass, replace

import numpy as np

from funnystrom._covariances.base import Covariance
from funnystrom._support import costs
from funnystrom_core import kernel, slopes
from funnystrom_core.arrays import Array, DType

# The orders ν of the compiled tiles, each with the factor on r that they leave to the points.
FACTORS = {math.inf: math.sqrt(0.5), 0.5: 1.0, 1.5: math.sqrt(3), 2.5: math.sqrt(5)}

_FLOAT32_REACH = 64  # lengthscales from the centre, past which float32 blurs near points
_FLOAT64_REACH = 1e150  # past which a squared distance may overflow


@dataclass(frozen=True, eq=False, kw_only=True)
class Matern(Covariance):
    """The Matérn covariance of order ν, scaled as in scikit-learn."""

    nu: float

    def place(self, X: Array, centre: Array, dtype: DType) -> Array:
        centred = np.subtract(X, centre, dtype=np.float64)
        with np.errstate(over="ignore"):
            centred *= FACTORS[self.nu] / self.lengthscale
        reach = max(centred.max(), -centred.min())
        if not reach < _FLOAT64_REACH:
            raise ValueError("X / lengthscale is too large to square; use a longer lengthscale")
        return np.ascontiguousarray(centred, dtype if reach < _FLOAT32_REACH else np.float64)

    def tile(self, left: Array, right: Array) -> Array:
        dtype = np.result_type(left, right)
        out = np.empty((len(left), len(right)), dtype)
        packed = kernel.pack(right.astype(dtype, copy=False))
        kernel.entries(self.compiled(), self.variance, left.astype(dtype, copy=False), packed, out)
        return out

    def entry_cost(self, d: int) -> float:
        return costs.KERNEL_ENTRY + costs.KERNEL_COORDINATE * d

    def compiled(self) -> int:
        return list(FACTORS).index(self.nu)


@dataclass(frozen=True, eq=False, kw_only=True)
class MaternSlope(Matern):
    """Its derivative in the logarithm of the lengthscale: that of one axis, or of all.

    It is no covariance, but has tiles as one does, and so its products can be compressed.
    """

    axis: int | None

    @classmethod
    def of(cls, covariance: Matern, axis: int | None) -> "MaternSlope":
        return cls(**vars(covariance), axis=axis)

    def diagonal(self, points: Array) -> Array:
        return np.zeros(len(points))

    def along_a_line(self) -> "MaternSlope":
        return replace(self, axis=None)

    def compiled(self) -> int:
        return slopes.kind_of(super().compiled(), self.axis)
