"""The posterior covariance (H + C⁻¹)⁻¹ from one pass over H.

For prior draws Ω and Y = HΩ, BBᵀ = Y(ΩᵀY)⁺Yᵀ ⪯ H is funNyström on A = C^½HC^½ with a Gaussian test
matrix, though no root of C is ever taken. B is rotated so that BᵀCB = Λ. Then

    (BBᵀ + C⁻¹)⁻¹ = C − CB·(I + Λ)⁻¹·(CB)ᵀ,

which is above the true covariance, and by at most the factor 1 + ‖A − Â‖.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from funnystrom._krylov.rounding import DOUBLE
from funnystrom._matrices import Matrix, faults
from funnystrom._sketches.base import generous_mean
from funnystrom._sketches.leave_one_out import LeaveOneOut
from funnystrom._support.functions import log1p
from funnystrom_core import axes, small, tall
from funnystrom_core.arrays import Array, converted
from funnystrom_core.factor import NOISE

# Residuals that share one direction are all small together with the chance of one χ² term, which
# falls as the root of a factor on them. The calibration holds this one to 95%.
_FOR_ONE_DIRECTION = 20


class Update(NamedTuple):
    """What the data take off the prior, and how much of that the sketch may have missed."""

    values: Array
    """Λ, descending."""
    B: Array
    CB: Array
    missing_trace: float
    """A bound on tr(A − Â), at a confidence of 95% or more."""
    missing_norm: float
    """The same for ‖A − Â‖."""
    rounding: float
    """How far rounding may have moved Â, in the nuclear norm."""
    sketch: LeaveOneOut | None
    """None if the sketch has a column to spare, and so has all of A."""

    @property
    def gain_bounds(self) -> tuple[float, float]:
        """Those on ½·log det(I + A). The slope of log(1 + x) is at most 1."""
        captured = math.fsum(np.log1p(self.values))
        low, high = captured - self.rounding, captured + self.rounding + self.missing_trace
        return max(low, 0) / 2, high / 2

    def gain(self) -> float:
        """The best guess, between those."""
        value = math.fsum(np.log1p(self.values))
        if self.sketch:
            missing = float(np.mean(self.sketch.residuals - self.sketch.losses))
            value += max(self.sketch.gain(log1p, max(missing, 0.0)), 0.0)
        return min(value / 2, self.gain_bounds[1])

    @property
    def error(self) -> float:
        """The larger of the relative errors in the gain and in any variance."""
        low, high = self.gain_bounds
        in_gain = (high - low) / low if low else math.inf if high else 0.0
        return max(in_gain, self.missing_norm + 2 * self.rounding)


class Sketching:
    """The products so far. `prior` multiplies a block by C, in double precision."""

    def __init__(self, H: Matrix, prior: Callable[[Array], Array]) -> None:
        self.H = H
        self._prior = prior
        self._Y = np.empty((H.n, 0))
        self._core = np.empty((0, 0))

    @property
    def size(self) -> int:
        return len(self._core)

    def add(self, draws: Array) -> None:
        """One product with H for each prior draw."""
        omega = converted(draws, self.H.dtype)
        Y = converted(self.H.multiply(omega), np.dtype(np.float64))
        omega = converted(omega, Y.dtype)
        cross = tall.inner(omega, self._Y) if self.size else np.empty((Y.shape[1], 0))
        self._core = np.block([[self._core, cross.T], [cross, tall.inner(omega, Y)]])
        self._Y = np.hstack([self._Y, Y]) if self._Y.size else Y

    def update(self, draw_error: float, units: Array) -> Update:
        """`draw_error` is the root mean square error of a draw, in these units."""
        D, V, noise = self._core_eigenpairs()
        kept = np.count_nonzero(noise < D)
        if not kept:
            nothing = self._Y[:, :0]
            return Update(D[:0], nothing, nothing, 0.0, 0.0, 0.0, None)
        B = tall.times(self._Y, V[:, :kept] / np.sqrt(D[:kept]))
        CB = self._prior(B)
        gram, _, asymmetry = small.symmetrize(tall.inner(B, CB))
        values, W = axes.eigh(gram)
        # Column j of B has the relative error noise/Dⱼ, and carries gramⱼⱼ of the trace.
        rounding = float(noise / D[:kept] @ np.abs(gram.diagonal())) + asymmetry
        rounding += NOISE * DOUBLE * kept * float(values[0])

        # E = A − Â, and the draws were exact for a prior whose root is off by `draw_error`. Where
        # they do not reach, H is taken to be no larger than where they do.
        unseen = draw_error * tall.root_mean_square(tall.scale_rows(units, B)) * math.sqrt(B.size)
        sketch = None
        if kept == self.H.n:
            trace = norm = unseen = 0.0
        elif kept == self.size and values[-1] > 0:
            sketch = LeaveOneOut(values, (W.T * np.sqrt(D)) @ V.T / np.sqrt(values)[:, None])
            margin = 1 + _FOR_ONE_DIRECTION / sketch.directions**2
            trace = margin * generous_mean(sketch.residuals)
            squares = generous_mean(sketch.residuals * sketch.losses)
            norm = min(margin * math.sqrt(squares), trace)
        else:  # the residual of each column against the others, with the core's noise for its zeros
            residuals = 1 / (V**2 @ (1 / np.maximum(D, noise)))
            trace = norm = min(generous_mean(residuals), self.size * float(residuals.max()))
        trace, norm = ((math.sqrt(each) + unseen) ** 2 for each in (trace, norm))
        B, CB = tall.rotate(B, W), tall.rotate(CB, W)
        return Update(np.maximum(values, 0), B, CB, trace, norm, rounding, sketch)

    def _core_eigenpairs(self) -> tuple[Array, Array, float]:
        """Those of ΩᵀHΩ, and the level up to which its eigenvalues are rounding error."""
        core, asymmetry = faults.symmetrized(self.H, self._core)
        D, V = axes.eigh(core)
        size = faults.judge_core(self.H, D, 0.0)
        return D, V, max(NOISE * self.H.eps * size, 2 * asymmetry, -2 * float(D[-1]))


def variances(values: Array, CB: Array, prior: Array) -> Array:
    """The diagonal of C − CB·(I + Λ)⁻¹·(CB)ᵀ, given that of C."""
    return np.asarray(prior - tall.row_squares(CB, 1 / (1 + values))) if len(values) else prior


def condition(values: Array, B: Array, CB: Array, draws: Array) -> None:
    """Turn prior draws x into posterior ones: x − CB·Λ⁻¹(I − (I + Λ)^(−½))·Bᵀx."""
    if len(values):
        roots = np.sqrt(1 + values)[:, None]
        tall.times(CB, -tall.inner(B, draws) / (roots * (1 + roots)), add_to=draws)
