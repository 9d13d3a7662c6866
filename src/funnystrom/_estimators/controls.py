"""Control variates: forms in the probes whose means are known, and which follow vᵀf(A)v."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funnystrom._matrices import Matrix
from funnystrom._support.functions import Function
from funnystrom_core import tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs


@dataclass(frozen=True)
class Control:
    """Numbers with expectation zero, one for each probe."""

    values: Array
    rounding: float

    @cached_property
    def varies(self) -> bool:
        return bool(np.ptp(self.values) > 30 * self.rounding)


def low_rank_forms(found: Eigenpairs, f: Function, v: Array) -> tuple[Array, Array]:
    """vᵀÂv − tr Â, and the same for f(Â) − f(0)·I, for each column v."""
    excess = found.project(v) ** 2 - 1
    return found.values @ excess, (f.at(found.values) - f.at_zero) @ excess


@dataclass(frozen=True)
class Balanced:
    """diag(s)·A·diag(s), which is like f(A) off the diagonal, where sign probes vary.

    To first order about the diagonal d of A, f(A) has the entries aᵢⱼ·f[dᵢ, dⱼ]. For a concave f
    that divided difference is near √(f′(dᵢ)·f′(dⱼ)).
    """

    A: Matrix
    s: Array
    trace: float

    @classmethod
    def of(cls, A: Matrix, f: Function) -> "Balanced | None":
        """None unless d is known, and so uneven that A itself would be a poor control."""
        if not (f.operator_monotone and A.trace) or (d := A.diagonal) is None:
            return None
        with np.errstate(all="ignore"):
            shares = d / A.trace
            if shares @ shares < 2 / A.n:  # their standard deviation is below their mean
                return None
            slopes = np.where(d > 0, f.derivative(d), 0)
            s = np.sqrt(slopes / (slopes @ shares)).astype(A.dtype)
            return cls(A, s, float(s * d @ s)) if np.isfinite(s).all() else None

    def control(self, v: Array) -> Control:
        """It takes a product for each probe."""
        x = v * self.s[:, None]
        return Control(tall.dots(x, self.A.multiply(x)) - self.trace, self.A.eps * self.trace)
