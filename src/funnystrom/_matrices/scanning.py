"""The check of a stored matrix, which sees every entry in one pass over its rows.

A random product alone would hide a bad entry behind a large trace, and a faint asymmetry behind a
large diagonal. So the pass leaves out the diagonal, and measures each row on its own scale. It only
names suspects. Those few rows are then read again, with their columns, and judged entry by entry.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from funnystrom._matrices import faults
from funnystrom._matrices.base import Matrix
from funnystrom._matrices.survey import Survey, Witness
from funnystrom._support import calls
from funnystrom._support.randomness import white_noise
from funnystrom_core.arrays import Array

_EXAMINED_ROWS = 8  # the worst suspects of each kind; any one of them is enough to refuse A
_FAINTEST = 1e-10  # of √(aᵢᵢ·aⱼⱼ): an asymmetry that moves no result by a digit that we report
_ROUNDINGS = 16  # in an entry that came from a matrix product
_ISOLATED = 100  # times the typical asymmetry in its row: cancellation would spread more evenly
_BROKEN_MINOR = 1e-2  # of a large entry of A: more than any cancellation that leaves two digits
_LARGE_ENTRY = 0.98  # the quantile of the diagonal that is large, and yet no outlier


class Weights(NamedTuple):
    """What a pass needs before it starts."""

    scale: Array | None
    """1/√aᵢᵢ, or None for a pass that cannot know the diagonal beforehand."""
    omega: Array

    @classmethod
    def of(cls, n: int, diagonal: Array | None) -> "Weights":
        noise = white_noise(n, 1, np.dtype(np.float64))[:, 0]
        if diagonal is None:
            return cls(None, noise)
        with np.errstate(all="ignore"):
            scale = 1 / np.sqrt(diagonal)
        scale[~np.isfinite(scale)] = 0
        return cls(scale, noise * scale)

    @property
    def column_scale(self) -> Array:
        return np.ones(len(self.omega)) if self.scale is None else self.scale


class Scan(NamedTuple):
    """The result of a pass over the part B of A that is off the diagonal."""

    weights: Weights
    radii: Array
    squares: Array
    peaks: Array
    """The largest |aᵢⱼ|·scaleⱼ in each row."""
    product: Array
    """B·ω."""
    mirrored: Array
    """Bᵀ·ω."""

    @classmethod
    def of(cls, weights: Weights, totals: Array, mirrored: Array) -> "Scan":
        """From the rows of totals that the kernels in `scan` write."""
        return cls(weights, totals[0], totals[1], totals[2], totals[3], mirrored)


Lines = Callable[[int], tuple[Array, Array]]
"""Reads row i and column i of a matrix."""


@np.errstate(all="ignore")
def judge_symmetry(A: Matrix, scan: Scan, lines: Lines) -> None:
    """Refuse a matrix that is not symmetric, or note its asymmetry. It may be indefinite."""
    for i in _worst(_asymmetries(A, scan)):
        _judge_mirror_images(A, scan, i, *lines(i))


@np.errstate(all="ignore")
def judge(A: Matrix, scan: Scan, lines: Lines) -> Survey:
    """Refuse A, or note its flaws, and return its survey."""
    diagonal = A.diagonal
    assert diagonal is not None
    faults.require_finite(A, float(scan.radii.max()))
    faults.require_finite(A, diagonal)
    judge_symmetry(A, scan, lines)
    faults.judge_diagonal(A)
    lowest = [int(diagonal.argmin())] * bool(diagonal.min() < 0)
    for i in lowest + _worst(_broken_minors(A, scan, diagonal)):
        _judge_minors(A, scan, diagonal, i, lines(i)[0])
    omega = scan.weights.omega
    witness = Witness(omega, scan.product + diagonal * omega)
    survey = Survey.of_discs(diagonal, scan.radii, float(scan.squares.sum()))
    return survey._replace(witness=witness, symmetric=True)


def _worst(excess: Array) -> list[int]:
    """The rows in which the excess is largest, among those in which it is above 1."""
    rows = np.flatnonzero(excess > 1)
    worst: list[int] = rows[np.argsort(-excess[rows])[:_EXAMINED_ROWS]].tolist()
    return worst


def _asymmetries(A: Matrix, scan: Scan) -> Array:
    """How many times each entry of (B − Bᵀ)·ω exceeds what rounding in that row would explain."""
    rounding = max(_FAINTEST, _ROUNDINGS * A.data_eps)
    return np.asarray(np.abs(scan.product - scan.mirrored) / (rounding * scan.peaks))


def _broken_minors(A: Matrix, scan: Scan, diagonal: Array) -> Array:
    """How many times each row's largest entry exceeds √(aᵢᵢ·aⱼⱼ), which no entry may."""
    allowed = 1 + faults.leeway(A)
    if (scale := scan.weights.scale) is not None:
        excess: Array = scan.peaks * scale / allowed
        excess[(scale == 0) & (scan.radii > 0)] = np.inf
        return excess
    # The entry is in its column's row as well, so that is among the rows with as large a peak.
    ascending = np.argsort(scan.peaks)
    partners = np.maximum.accumulate(diagonal[ascending][::-1])[::-1]
    partner = partners[np.searchsorted(scan.peaks[ascending], scan.peaks / allowed)]
    roots = np.sqrt(np.maximum(diagonal, 0)) * np.sqrt(np.maximum(partner, 0))
    return np.asarray(scan.peaks / (allowed * roots))


def _judge_mirror_images(A: Matrix, scan: Scan, i: int, row: Array, column: Array) -> None:
    assert A.diagonal is not None
    roots = np.sqrt(np.abs(A.diagonal))
    units = np.maximum(roots[i] * roots, np.finfo(float).tiny)
    skew = np.abs(row - column)
    sizes = np.maximum(np.abs(row), np.abs(column))
    sizes[i] = 0
    largest = min(float(np.max(sizes / units)), 1.0)
    rounding = max(_FAINTEST, _ROUNDINGS * A.data_eps) + faults.leeway(A) * largest
    j = int(np.argmax(skew / units))
    if skew[j] <= rounding * units[j]:
        return
    # Cancellation leaves errors of one size in all entries, however small some of those are.
    others = np.delete(skew, j)[np.delete(sizes, j) > 0]
    isolated = not others.size or skew[j] > _ISOLATED * np.quantile(others, 0.9, method="lower")
    share = float(skew.sum() / np.median(scan.radii))
    if isolated or not share <= faults.tolerated(A):
        evidence = f"A[{i}, {j}] = {row[j]:.9g} and A[{j}, {i}] = {column[j]:.9g}"
        faults.refuse_asymmetric(A, evidence)
    if share > faults.leeway(A):
        faults.note_asymmetry(share)


def _judge_minors(A: Matrix, scan: Scan, diagonal: Array, i: int, row: Array) -> None:
    """Judge the least eigenvalue of the 2 × 2 principal submatrices that hold row i."""
    eigenvalues = (diagonal + diagonal[i]) / 2 - np.hypot((diagonal - diagonal[i]) / 2, row)
    # That difference cancels where aⱼⱼ dwarfs the rest, and the determinant does not.
    larger = diagonal + diagonal[i] - eigenvalues
    stable = diagonal[i] * (diagonal / larger) - row * (row / larger)
    eigenvalues = np.where(larger > 0, stable, eigenvalues)
    eigenvalues[i] = diagonal[i]
    j = int(np.argmin(eigenvalues))
    amount = -float(eigenvalues[j])

    positive = diagonal[diagonal > 0]
    typical, large = np.quantile(positive, [0.5, _LARGE_ENTRY]) if positive.size else (0.0, 0.0)
    if amount <= faults.leeway(A) * typical:
        return
    off_diagonal = np.fmax.reduce(scan.squares / scan.radii, initial=0)
    size = max(typical, min(large, off_diagonal))
    if amount > max(_BROKEN_MINOR * size, faults.tolerated(A) * calls.current().shift):
        bound = math.sqrt(max(diagonal[i], 0)) * math.sqrt(max(diagonal[j], 0))
        evidence = f"A[{i}, {j}] = {row[j]:.6g}, and the diagonal entries allow at most {bound:.6g}"
        if diagonal[i] < 0:
            evidence = f"it has the negative diagonal entry {diagonal[i]:.6g}"
        faults.refuse_indefinite(evidence)
    faults.note_negative(amount / max(size, amount))


def why_not_symmetric(below: bool, above: bool, dense: bool) -> str:
    """Advice for a matrix that has entries `below` the diagonal, `above` it, or both."""
    if below and above:
        return (
            "if its rows were scaled, so that A = D⁻¹·S for a symmetric S, then D^½·A·D^−½ is "
            "symmetric and has the same eigenvalues; (A + A.T) / 2 has other eigenvalues, so use "
            "it only for rounding error; for A.T @ A, use fn.Gram(A)"
        )
    diagonal = "np.diag(np.diag(A))" if dense else "scipy.sparse.diags_array(A.diagonal())"
    return f"only one triangle is filled; if that is the cause, use A + A.T - {diagonal}"
