"""vᵀf(A)v by Lanczos quadrature, with its error (Golub and Meurant)."""

import math
from typing import Any, NamedTuple

import numpy as np

from funnystrom._krylov.lanczos import Lanczos
from funnystrom._matrices import faults
from funnystrom._support.functions import Function
from funnystrom_core import pool, spectra, tridiagonal
from funnystrom_core.arrays import Array

UNSEEN = 0.02  # less weight than this at zero rules out a null vector, which would put about 1
_LEAST_STEPS = 6  # before an estimate of the error counts
_BOTH_WAYS = np.array([-1.0, 1.0]).reshape(2, 1, 1)
_LARGEST = np.finfo(np.float64).max


class Domain(NamedTuple):
    """What is known of the low end of a spectrum."""

    floor: float
    """No eigenvalue is below this, but for rounding."""
    rounding: float
    """How far rounding may move an eigenvalue."""
    leeway: float = 0.0
    """How far below the floor one may be before the matrix counts as indefinite."""


class Integrals(NamedTuple):
    """One entry for each column."""

    gauss: Array
    centre: Array
    radius: Array
    """vᵀf(A)v lies within this of the centre, apart from rounding."""
    rounding: Array
    unseen: Array
    """If f is infinite at zero: the most that (uᵀv)² can be for a null vector u. Otherwise 0."""
    singular: bool
    """Whether f is infinite at zero, and a node cannot be told from zero."""
    lean: float = 0.0
    """How far from the centres the integrals are likely to lie, on average."""


def cost(steps: int, k: int) -> float:
    """Of `integrate`."""
    return k * (2200 * steps**2 + 5e4) + 8e6


def _rules(
    alpha: Array, beta: Array, lengths: Array, node: float, radau: bool, continued: bool = False
) -> tuple[Array, Array] | None:
    """Nodes and weights for every column, or None if a Ritz value is not above `node`."""
    k, most = alpha.shape
    nodes, weights = np.empty((k, most + 1)), np.empty((k, most + 1))
    valid: list[bool] = []

    def solve(at: slice) -> None:
        runs = alpha[at], beta[at], lengths[at]
        valid.append(tridiagonal.rules(*runs, node, radau, nodes[at], weights[at], continued))

    pool.run(solve, pool.split(k, 750 * most**2))
    return (nodes, weights) if all(valid) else None


def _between_nodes(alpha: Array, beta: Array, f: Function, lowest: float) -> float:
    """How far the Gauss rule is from the integral of f over a smooth density with its moments.

    That density comes from continuing the recurrence with constant coefficients, for a spectrum a
    little wider than the nodes.
    """
    ritz, vectors = spectra.eigh_tridiagonal(alpha, beta)
    low, high = max(ritz[0] - beta[-1] / 2, lowest), ritz[-1] + beta[-1] / 2
    more = np.ones(128 + len(alpha) // 2)
    nodes, finer = spectra.eigh_tridiagonal(
        np.append(alpha, more * (low + high) / 2), np.append(beta, more * (high - low) / 4)
    )
    coarse, fine = (
        np.nan_to_num(f.attempt(np.maximum(x, lowest)), posinf=0, neginf=0) @ weights[0] ** 2
        for x, weights in ((ritz, vectors), (nodes, finer))
    )
    return abs(float(fine - coarse))


def integrate(run: Lanczos, f: Function, domain: Domain, at_floor: bool = False) -> Integrals:
    """The Gauss rule, and the Radau rule with a node at the floor.

    Where the derivatives of f alternate in sign, the two bracket the integral. For any other f the
    radius is an estimate, which also counts the change over the last third of the steps, and what
    f does between the nodes. A spectrum that begins `at_floor` allows a guess within the bracket.
    """
    alpha, beta = run.coefficients()
    top = float((alpha + beta).max())
    # The recurrence adds errors of its own, and where entries repeat, those of its sums add up.
    rounding = max(3 * domain.rounding + 1e-16 * (20 + run.A.n / 50) * top, 1e-300)
    while (gauss_rule := _rules(alpha, beta, run.lengths, domain.floor - rounding, False)) is None:
        if rounding > domain.leeway + 4 * faults.leeway(run.A) * top:
            faults.refuse_indefinite("the Lanczos method finds a negative eigenvalue")
        rounding *= 4  # a Ritz value below the floor shows how large the rounding really is
    node = domain.floor - rounding

    has_pole = f.has_pole and domain.floor <= 2 * rounding
    lowest = max(node, 0.0 if math.isfinite(f.at_zero) else rounding)

    squares = run.norms**2

    def total(rule: tuple[Array, Array] | None, move: Any = 0.0, strict: bool = False) -> Array:
        assert rule is not None
        nodes = np.maximum(rule[0] * (rule[0] > rounding) + move, lowest)
        values = f.at(nodes) if strict else np.where(rule[1] > 0, f.attempt(nodes), 0)
        with np.errstate(invalid="ignore"):
            return np.asarray(squares * np.vecdot(rule[1], values))

    gauss = total(gauss_rule, strict=True)
    radau_rule = _rules(alpha, beta, run.lengths, node, True)
    assert radau_rule is not None
    radau = total(radau_rule)
    if f.alternating:
        centre, radius = (gauss + radau) / 2, np.abs(gauss - radau) / 2
    else:
        earlier = np.minimum(run.lengths, max(2 * run.steps // 3, 1))
        change = 2 * np.abs(gauss - total(_rules(alpha, beta, earlier, node, False)))
        longest = int(run.lengths.argmax())
        between = run.norms**2 * _between_nodes(alpha[longest], beta[longest], f, lowest)
        radius = np.fmax(np.fmax(change, 2 * between), np.abs(gauss - radau))
        radius = radius if run.steps >= _LEAST_STEPS else np.inf
        centre, radius = gauss, np.where(run.scale > 0, radius, 0)
    changes = np.abs(total(gauss_rule, rounding * _BOTH_WAYS) - gauss)
    rounded = np.fmin(np.fmax.reduce(changes, initial=0), _LARGEST) + 2 * run.A.eps * np.abs(gauss)
    if not has_pole:
        guess = _rules(alpha, beta, run.lengths, node, True, continued=True) if at_floor else None
        lean = float(np.mean(total(guess) - centre)) if guess else 0.0
        return Integrals(gauss, centre, radius, rounded, np.zeros(len(gauss)), False, lean)
    unseen = squares * np.vecdot(radau_rule[1], radau_rule[0] <= 2 * rounding)
    singular = bool((gauss_rule[0] <= 2 * rounding).any())
    return Integrals(gauss, centre, radius, rounded, unseen, singular)
