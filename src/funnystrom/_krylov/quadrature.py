"""vᵀf(A)v by Lanczos quadrature, with its error (Golub and Meurant)."""

import math
from typing import NamedTuple

import numpy as np

from funnystrom._krylov import features
from funnystrom._krylov.lanczos import Lanczos
from funnystrom._krylov.rounding import DOUBLE, Domain, RoundedSpectrum
from funnystrom._support import costs
from funnystrom._support.functions import Function
from funnystrom_core import pool, spectra, tridiagonal
from funnystrom_core.arrays import Array

_LEAST_STEPS = 6  # before an estimate of the error counts, for an f that gives no bound
_CONTINUED_STEPS = 128  # of the smooth density that the Gauss rule is compared with
_TINY = 1e-300  # keeps the node of a Radau rule below the spectrum of a zero matrix
_SAFETY = 2  # on each such estimate
_ALIGNED_ROUNDINGS = 0.01  # for each term of a dot product: where entries repeat, errors add up


class Rule(NamedTuple):
    """Nodes and weights, in a row for each column of the block."""

    nodes: Array
    weights: Array


class Rules(NamedTuple):
    """All of a quadrature that does not depend on f."""

    gauss: Rule
    radau: Rule
    delta: float
    """The rounding error of a node."""
    node: float
    """The fixed one of the Radau rule."""
    sure: bool
    """Whether that is a floor that holds in spite of rounding."""


class Integrals(NamedTuple):
    """vᵀf(A)v for each column v. It lies within `radius` of `centre`, apart from `rounding`."""

    gauss: Array
    centre: Array
    radius: Array
    rounding: Array
    rules: tuple[Rule, Rule]
    """The Gauss rule and the Radau rule. The weights of a column add up to ‖v‖²."""
    values: tuple[Array, Array]
    """f at their nodes."""
    null_weight: Array
    """If f has a pole at zero, the most that (uᵀv)² can be for a null vector u. Otherwise 0."""
    singular: bool
    """Whether f has a pole at zero, and a node cannot be told from zero."""
    searching: bool
    """Whether f has a pole at zero, and no floor rules out a null vector."""
    spectrum: RoundedSpectrum
    """That of the Gauss rule."""


def rules(run: Lanczos, domain: Domain) -> Rules:
    """The Gauss rule, and the Radau rule with a node at the floor."""
    gauss_rule, delta = _gauss_rule(run, domain)
    node = domain.floor - delta
    sure = 0 < 2 * domain.sure_floor < gauss_rule.nodes.min(where=gauss_rule.weights > 0, initial=1)
    node = max(node, domain.sure_floor) if sure else node
    radau_rule = _rule(run, run.lengths, node, radau=True)
    assert radau_rule is not None
    return Rules(gauss_rule, radau_rule, delta, node, bool(sure))


def integrate(run: Lanczos, f: Function, domain: Domain, known: Rules | None = None) -> Integrals:
    """By the run's two rules, which may be `known` already.

    Where the derivatives of f alternate in sign, the two bracket the integral. For any other f the
    radius is an estimate.
    """
    gauss_rule, radau_rule, delta, node, sure = known or rules(run, domain)
    least = max(node, delta if f.has_pole and not sure else 0.0)

    def values_at(rule: Rule) -> Array:
        values = f.attempt(RoundedSpectrum(f, rule.nodes, delta, run.A.eps, least).points)
        return np.where(rule.weights > 0, values, 0)

    @np.errstate(invalid="ignore")
    def total(rule: Rule, values: Array) -> Array:
        return np.asarray(np.vecdot(rule.weights, values))

    spectrum = RoundedSpectrum(f, gauss_rule.nodes, delta, run.A.eps, least)
    values = spectrum.values, values_at(radau_rule)
    gauss, radau = total(gauss_rule, values[0]), total(radau_rule, values[1])
    if f.alternating:
        centre, radius = (gauss + radau) / 2, np.abs(gauss - radau) / 2
    else:
        earlier = _rule(run, np.minimum(run.lengths, max(2 * run.steps // 3, 1)), node)
        assert earlier is not None
        change = np.abs(gauss - total(earlier, values_at(earlier)))
        estimate = np.fmax(change, _between_nodes(run, f, least))
        radius = np.fmax(_SAFETY * estimate, np.abs(gauss - radau))
        centre = gauss
        radius = np.where(run.scale > 0, radius if run.steps >= _LEAST_STEPS else np.inf, 0)

    near_pole = f.has_pole and domain.floor <= 2 * delta and not sure
    null_weight = np.vecdot(radau_rule.weights, near_pole & (radau_rule.nodes <= 2 * delta))
    singular = near_pole and bool((gauss_rule.nodes <= 2 * delta).any())
    rounding = spectrum.error_in_forms(gauss_rule.weights)
    return Integrals(
        gauss,
        centre,
        radius,
        rounding,
        (gauss_rule, radau_rule),
        values,
        null_weight,
        singular,
        near_pole,
        spectrum,
    )


def _gauss_rule(run: Lanczos, domain: Domain) -> tuple[Rule, float]:
    """The Gauss rule and the rounding error δ, which a node below the floor shows to be larger."""
    alpha, beta = run.coefficients()
    largest = float((np.abs(alpha) + beta).max())
    delta = domain.rounding_error(run.A, largest) + _ALIGNED_ROUNDINGS * run.A.n * DOUBLE * largest
    delta = max(delta, _TINY)
    rule = _rule(run, run.lengths, domain.floor - delta)
    if rule is None:
        runs = (spectra.eigh_tridiagonal(a[:m], b[:m]) for a, b, m in _columns(run) if m)
        deficit = domain.floor - min(float(nodes[0]) for nodes, _ in runs)
        domain.judge(run.A, deficit, largest)
        delta += 2 * abs(deficit)
        rule = _rule(run, run.lengths, domain.floor - delta)
    assert rule is not None
    return rule, delta


def _columns(run: Lanczos) -> "zip[tuple[Array, Array, int]]":
    return zip(*run.coefficients(), run.lengths, strict=True)


def _rule(run: Lanczos, lengths: Array, node: float, radau: bool = False) -> Rule | None:
    """The rule after so many steps of each column, or None if a Ritz value is not above `node`."""
    alpha, beta = run.coefficients()
    k, most = alpha.shape
    nodes, weights = np.empty((k, most + 1)), np.empty((k, most + 1))
    valid: list[bool] = []

    def solve(at: slice) -> None:
        runs = alpha[at], beta[at], lengths[at]
        valid.append(tridiagonal.rules(*runs, node, radau, nodes[at], weights[at]))

    pool.run(solve, pool.split(k, costs.QUADRATURE[1] * most**2 / 2))
    return Rule(nodes, weights * run.norms[:, None] ** 2) if all(valid) else None


def _between_nodes(run: Lanczos, f: Function, least: float) -> Array:
    """What f does between the nodes, which the Gauss rule cannot see, judged on the longest run."""
    alpha, beta, _ = max(_columns(run), key=lambda column: column[2])
    if not beta[-1]:
        return np.zeros(len(run.norms))
    nodes, vectors = spectra.eigh_tridiagonal(alpha, beta)
    low, high = max(nodes[0] - beta[-1] / 2, least), nodes[-1] + beta[-1] / 2

    # A smooth density with the same moments, from the recurrence continued with constants.
    more = np.ones(_CONTINUED_STEPS + len(alpha) // 2)
    finer_nodes, finer_vectors = spectra.eigh_tridiagonal(
        np.append(alpha, more * (low + high) / 2), np.append(beta, more * (high - low) / 4)
    )
    coarse, fine = (
        np.nan_to_num(f.attempt(np.maximum(x, least)), posinf=0, neginf=0) @ weights[0] ** 2
        for x, weights in ((nodes, vectors), (finer_nodes, finer_vectors))
    )

    # A jump that even those nodes may miss meets at most the weight that the moments allow there.
    edges = np.concatenate([[least], np.maximum(nodes, least), [nodes[-1] + 2 * beta[-1]]])
    points, misfit = features.unresolved(f, edges)
    rough = float(misfit @ features.christoffel(alpha, beta, points)) / 2
    return np.asarray(run.norms**2 * (math.fabs(fine - coarse) + rough))
