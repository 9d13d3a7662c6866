"""Any call on any matrix ends within bounded work, and is right, or warns, or raises our error.

`FUNNYSTROM_EXAMPLES=5000 pytest tests/api/test_any_call.py` is the long form.
"""

import os
from contextlib import nullcontext
from dataclasses import dataclass
from unittest import mock

import numpy as np
import scipy.sparse
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from support import Counted, chain, holds, orthogonal, rbf, warned

import funnystrom as fn
from funnystrom._planning import routes

EXAMPLES = int(os.environ.get("FUNNYSTROM_EXAMPLES", "120"))
CONFIDENCE = 0.99999  # so that even the long form expects no miss by chance
BUDGET = 4000  # products, for an estimate
MOST_PRODUCTS = (
    130_000  # for a few columns: each takes at most 20,000 steps, on at most three routes
)

SPECTRA = {
    "flat": lambda i: 2 - i / len(i),
    "algebraic": lambda i: i**-2.0,
    "exponential": lambda i: 0.7**i,
    "wide": lambda i: 1e-6 ** (i / len(i)),
    "low rank": lambda i: (i <= 3) / i,
    "one tiny": lambda i: np.where(i == 1, 1e-7, 1 + i / len(i)),
    "one huge": lambda i: np.where(i == 1, 1e7, 1 + i / len(i)),
    "repeated": lambda i: 1.0 + (i % 2),
    "zero": lambda i: 0 * i,
}
KINDS = ["dense", "black box", "diagonal", "banded", "gram", "kernel", "mixed units"]
FUNCTIONS = {"sqrt": fn.sqrt, "log1p": fn.log1p, "tanh": np.tanh}
CALLS = [
    "trace", "logdet", "effective_dimension", "inverse trace", "diagonal", "leverage_scores",
    "inverse diagonal", "funm_multiply", "solve", "sample", "precision", "funnystrom",
]  # fmt: skip


@dataclass
class Case:
    kind: str
    spectrum: str
    n: int
    scale: float
    dtype: str
    call: str
    f: str
    rtol: float
    shift: float
    exact_route: bool
    seed: int


def build(case):
    """The input, and the array in float64 that it stands for."""
    n, rng = case.n, np.random.default_rng(case.seed)
    values = case.scale * SPECTRA[case.spectrum](np.arange(1.0, n + 1))
    root = orthogonal(n, case.seed % 4) * np.sqrt(values)
    if case.kind == "gram":
        X = root.T.astype(case.dtype)
        return fn.Gram(X), X.astype(float).T @ X.astype(float)
    if case.kind == "kernel":
        X = rng.standard_normal((n, 1 + case.seed % 5)).astype(case.dtype)
        return fn.Kernel(X, variance=case.scale), case.scale * rbf(X.astype(float))
    if case.kind == "diagonal":
        A = scipy.sparse.diags_array(values)
    elif case.kind == "banded":
        scaling = scipy.sparse.diags_array(np.sqrt(values))
        A = scaling @ chain(n, 2.1) @ scaling if n > 1 else scaling @ scaling
    else:
        root *= 10 ** rng.uniform(-2, 2, (n, 1)) if case.kind == "mixed units" else 1
        A = root @ root.T
    A = ((A + A.T) / 2).astype(case.dtype)
    dense = (A.toarray() if scipy.sparse.issparse(A) else A).astype(float)
    return Counted(A) if case.kind == "black box" else A, dense


def close(found, wanted, allowed):
    return np.linalg.norm(np.atleast_1d(found - wanted)) <= allowed


class Truth:
    """By a dense eigendecomposition, whose own rounding is the only slack that a check gets."""

    def __init__(self, dense):
        self.values, self.vectors = np.linalg.eigh(dense)
        self.noise = 8e-16 * np.abs(self.values).max() - 2 * min(self.values[0], 0)

    def of(self, f):
        """f at the eigenvalues, and how far off each may be."""
        with np.errstate(all="ignore"):
            low, mid, high = (f(np.maximum(self.values + d * self.noise, 0)) for d in (-1, 0, 1))
            slack = np.nan_to_num(np.maximum(abs(high - mid), abs(mid - low)), nan=np.inf)
            return mid, slack + 1e-14 * np.abs(mid).max()


def check_estimate(case, A, truth, options):
    mu = case.scale * (case.shift or 1e-3)
    shift, unit = case.scale * case.shift, case.scale
    g = FUNCTIONS[case.f]
    own = g if case.scale == 1 else lambda x: g(x / unit)
    call, arguments, f = {
        "trace": (fn.trace, [own], own),
        "diagonal": (fn.diagonal, [own], own),
        "logdet": (fn.logdet, [], lambda x: np.log(x + shift)),
        "effective_dimension": (fn.effective_dimension, [mu], fn.ridge(mu)),
        "leverage_scores": (fn.leverage_scores, [mu], fn.ridge(mu)),
        "inverse trace": (fn.trace, [fn.power(-1)], lambda x: 1 / (x + shift)),
        "inverse diagonal": (fn.diagonal, [fn.power(-1)], lambda x: 1 / (x + shift)),
    }[case.call]
    if case.call.startswith(("logdet", "inverse")):
        options = options | {"shift": shift}
    found, warning = warned(
        call, A, *arguments, confidence=CONFIDENCE, max_matvecs=BUDGET, rng=case.seed, **options
    )
    assert found.matvecs <= BUDGET
    assert found.converged or warning
    values, slack = truth.of(f)
    if not np.isfinite([values, slack]).all() or slack.max() > 1e150:
        return  # the truth itself is singular, or lost in rounding
    if np.ndim(found.value):
        wanted, slack = truth.vectors**2 @ values, slack.max()
        inside = (found.interval[0] - slack <= wanted) & (wanted <= found.interval[1] + slack)
        assert inside.mean() >= 0.97
        slack *= np.sqrt(case.n)
    else:
        wanted, slack = values.sum(), slack.sum()
        assert (
            holds(found, wanted) or found.interval[0] - slack <= wanted <= found.interval[1] + slack
        )
    assert not found.converged or close(
        found.value, wanted, case.rtol * np.linalg.norm(wanted) + slack
    )


def check_vectors(case, A, dense, truth, options):
    shift, unit, g = case.scale * case.shift, case.scale, FUNCTIONS[case.f]
    B = np.random.default_rng(case.seed).standard_normal((case.n, 2))
    rtol = max(case.rtol, 100 * np.finfo(case.dtype).eps)
    if case.call == "solve":
        x, warning = warned(fn.solve, A, B, shift=shift, rng=case.seed, **options)
        residual = B - dense @ x.astype(float) - shift * x.astype(float)
        # The products of a matrix in float32 measure the residual no better than this.
        slack = np.finfo(case.dtype).eps * np.linalg.norm(np.abs(dense) @ np.abs(x))
        assert warning or close(residual, 0, rtol * np.linalg.norm(B) + slack)
    elif case.call == "funm_multiply":
        f = g if case.scale == 1 else lambda x: g(x / unit)
        found, warning = warned(fn.funm_multiply, A, f, B, **options)
        values, slack = truth.of(f)
        wanted = truth.vectors @ (values[:, None] * (truth.vectors.T @ B))
        allowed = rtol * np.linalg.norm(wanted) + slack.max() * np.linalg.norm(B)
        assert warning or close(found, wanted, allowed)
    else:
        precision = case.call == "precision"
        keywords = {"shift": shift, "precision": precision, "rng": case.seed}
        draws, warning = warned(fn.sample, A, 2, **keywords, **options)
        variances, slack = truth.of(lambda x: (x + shift) ** (-1.0 if precision else 1.0))
        if not warning and np.isfinite(variances + slack).all():
            # No coordinate along an eigenvector is beyond seven deviations, and some are not small.
            deviations, allowed = np.sqrt(variances + slack), 7 * rtol * np.sqrt(variances.sum())
            coordinates = np.abs(draws @ truth.vectors)
            assert (coordinates <= 7 * deviations + allowed).all()
            assert np.linalg.norm(coordinates) >= 1e-3 * np.sqrt(variances.sum()) or rtol > 1e-2


def check_low_rank(case, A, truth, options):
    f = fn.sqrt if case.f == "sqrt" else fn.ridge(case.scale)
    found, warning = warned(fn.funnystrom, A, f, rng=case.seed, **options)
    values, slack = truth.of(f)
    low, high = found.trace_bounds()
    assert low - slack.sum() <= values.sum() <= high + slack.sum()
    assert warning or values.sum() - found.trace() <= case.rtol * values.sum() + slack.sum()


@settings(max_examples=EXAMPLES, suppress_health_check=list(HealthCheck))
@example(Case("gram", "wide", 60, 1e9, "float64", "sample", "log1p", 1e-9, 0, False, 64))
@example(
    Case(
        "black box",
        "algebraic",
        250,
        1.0,
        "float32",
        "inverse trace",
        "log1p",
        0.3,
        0,
        False,
        2**18,
    )
)
@given(
    st.builds(
        Case,
        st.sampled_from(KINDS),
        st.sampled_from(list(SPECTRA)),
        st.sampled_from([1, 2, 7, 60, 250]),
        st.sampled_from([1.0, 1.0, 1e-9, 1e9]),
        st.sampled_from(["float64", "float32"]),
        st.sampled_from(CALLS),
        st.sampled_from(list(FUNCTIONS)),
        st.sampled_from([0.3, 1e-2, 1e-4, 1e-9]),
        st.sampled_from([0, 1e-6, 0.1]),
        st.booleans(),
        st.integers(0, 2**20),
    )
)
def test_a_call_ends_and_is_right_or_says_so(case):
    A, dense = build(case)

    def watch(products):
        assert products <= MOST_PRODUCTS

    options = {"rtol": case.rtol, "progress": watch}
    shut = mock.patch.object(routes, "direct", return_value=None)
    with nullcontext() if case.exact_route else shut:
        try:
            if case.call == "funnystrom":
                check_low_rank(case, A, Truth(dense), options)
            elif case.call in ("funm_multiply", "solve", "sample", "precision"):
                check_vectors(case, A, dense, Truth(dense), options)
            else:
                check_estimate(case, A, Truth(dense), options)
        except ValueError as error:
            # Every matrix here is semi-definite, so only a singular one may be refused.
            least = np.linalg.eigvalsh(dense)[0] + case.scale * case.shift
            if "result is not finite" in str(error) and least * float(np.finfo(case.dtype).max) < 1:
                return  # the inverse does overflow
            if "singular" not in str(error) or least > 1e-5 * np.abs(dense).max():
                raise
