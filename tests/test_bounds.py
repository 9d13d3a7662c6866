import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from support import orthogonal, spectrum

import funnystrom as fn
from funnystrom import bounds

NORMS = {"nuclear": 1, "frobenius": 2, "spectral": np.inf}
FUNCTIONS = [fn.sqrt, fn.log1p, fn.ridge(0.1), fn.power(0.3), fn.power(1)]
SPECTRA = ["flat", "algebraic", "exponential", "stepped", "ill-conditioned"]
VALUES, K, P = spectrum("algebraic", 60), 7, 6
GAP, TAIL = VALUES[K] / VALUES[K - 1], VALUES[K:]


@st.composite
def sketches(draw):
    """A small dense problem, an Ω that need not be Gaussian, and the eigenvalues of the error."""
    n = draw(st.integers(3, 24))
    k = draw(st.integers(1, n - 1))
    columns, q = draw(st.integers(k, n)), draw(st.integers(1, 3))
    f, seed = draw(st.sampled_from(FUNCTIONS)), draw(st.integers(0, 2**32))
    rng, U = np.random.default_rng(seed), orthogonal(n, seed)
    values = spectrum(draw(st.sampled_from(SPECTRA)), n) * 10.0 ** draw(st.integers(-3, 2))
    values = rng.permutation(values)
    omega = rng.standard_normal((n, columns)) if draw(st.booleans()) else rng.random((n, columns))
    found = fn.funnystrom(U * values @ U.T, f, omega=omega, q=q).toarray()
    errors = np.linalg.eigvalsh(U * f(values) @ U.T - found) / f(values).max()
    return (values, f, k, omega), {"q": q, "eigenvectors": U}, errors


@given(sketches())
def test_f_is_approximated_from_below(sketch):
    assert sketch[2].min() > -1e-9


@given(sketches(), st.sampled_from([1, 1.5, 2, 5, np.inf]))
def test_every_structural_bound_holds_for_every_draw(sketch, s):
    problem, options, errors = sketch
    values, f = problem[:2]
    found = [(s, bounds.structural(*problem, norm=s, **options))]
    for norm, order in NORMS.items():
        if norm != "frobenius" or options["q"] > 1 or f == fn.sqrt:
            found.append((order, bounds.structural(*problem, norm=norm, **options)))
    if f != fn.power(0.3):
        found.append((s, bounds.schatten(*problem, s, **options)))
    for order, bound in found:
        assert np.linalg.norm(errors, order) <= bound / f(values).max() + 1e-9


@cache
def sampled_errors(name, f, q):
    """The eigenvalues of the error in 100 runs, for n = 40 and a rank of 12."""
    values = spectrum(name, 40)
    runs = [
        fn.funnystrom(np.diag(values), f, 12, q=q, method="gaussian", rng=i) for i in range(100)
    ]
    return np.linalg.eigvalsh([np.diag(f(values)) - run.toarray() for run in runs])


@pytest.mark.parametrize("name", ["algebraic", "exponential", "stepped"])
@pytest.mark.parametrize("f", FUNCTIONS[:3], ids=repr)
@pytest.mark.parametrize("q", [1, 2])
def test_bounds_hold_on_average_and_as_often_as_they_say(name, f, q):
    for norm, order in NORMS.items():
        if norm != "frobenius" or q > 1 or f == fn.sqrt:
            errors = np.linalg.norm(sampled_errors(name, f, q), order, axis=1)
            problem, options = (spectrum(name, 40), f, 12), {"norm": norm, "q": q}
            assert errors.mean() <= bounds.best_split(*problem, **options).bound
            assert np.mean(errors > bounds.best_split(*problem, **options, failure=0.1).bound) < 0.1


@pytest.mark.parametrize("q", [1, 2, 3])
def test_expectation_bounds_are_the_printed_ones(q):
    def found(norm, f):
        return pytest.approx(getattr(bounds, norm)(VALUES[::-1], f, K, P, q=q))

    f, ratio, g, root = np.log1p, K / (P - 1), GAP ** (2 * q - 2), np.sqrt(TAIL)
    assert found("nuclear", f) == (1 + g * ratio) * f(TAIL).sum()
    assert found("nuclear", np.sqrt) == (1 + GAP ** (2 * q - 1.5) * ratio) * root.sum()
    assert found("frobenius", np.sqrt) == math.sqrt((1 + g * ratio) * TAIL.sum())
    if q > 1:
        assert found("frobenius", f) == math.sqrt((1 + 5 * g / GAP * ratio) * sum(f(TAIL) ** 2))
    last = f(g * 2 * math.e**2 * (K + P) / (P**2 - 1) * TAIL).sum()
    assert found("spectral", f) == f(TAIL[0]) + f(g * 2 * ratio * TAIL[0]) + last
    spread = math.sqrt(ratio) * root[0] + math.e * math.sqrt((K + P) * TAIL.sum()) / P
    assert found("spectral", np.sqrt) == root[0] + GAP ** (q - 1) * spread


@pytest.mark.parametrize("failure", [0.3, 1e-2, 1e-9])
def test_deviation_bounds_take_the_best_t_and_u(failure):
    a, b, tail = math.sqrt(3 * K / (P + 1)), math.e * math.sqrt(K + P) / (P + 1), np.log1p(TAIL)
    size, first, total = np.linalg.norm(tail), math.sqrt(TAIL[0]), math.sqrt(TAIL.sum())
    printed = {
        "nuclear": lambda t, u: (
            tail.sum() + (GAP * t * (a * tail.sum() ** 0.5 + b * u * tail[0] ** 0.5)) ** 2
        ),
        "frobenius": lambda t, u: size + math.sqrt(5 * GAP) * t * (a * size + b * u * tail[0]),
        "spectral": lambda t, u: (
            tail[0] + math.log1p((GAP * t * (a * first + b * total + b * u * first)) ** 2)
        ),
    }
    for norm, formula in printed.items():
        best = minimize_scalar(
            lambda u, g=formula: g((2 / (failure - math.exp(-u * u / 2))) ** (1 / P), u),
            bounds=(math.sqrt(-2 * math.log(failure)) + 1e-6, 10),
        ).fun
        found = getattr(bounds, norm)(VALUES, fn.log1p, K, P, q=2, failure=failure)
        assert best * (1 - 1e-9) <= found <= best * 1.001


def test_structural_bounds_are_the_printed_ones():
    omega = np.random.default_rng(0).standard_normal((60, K + P))
    X, f, last = omega[K:] @ np.linalg.pinv(omega[:K]), np.log1p, VALUES[K - 1]

    def norm(power, s):
        return np.linalg.norm(np.linalg.svdvals(TAIL[:, None] ** power * X), s)

    def found(f, norm):
        return pytest.approx(bounds.structural(VALUES, f, K, omega, norm=norm, q=2))

    slope, best = f(last) / last, np.linalg.norm(f(TAIL), 3)
    assert found(f, "nuclear") == f(TAIL).sum() + GAP**2 * slope * norm(0.5, 2) ** 2
    assert found(f, "frobenius") == (sum(f(TAIL) ** 2) + 5 * GAP * (slope * norm(1, 2)) ** 2) ** 0.5
    assert found(np.sqrt, "frobenius") == (TAIL.sum() + (GAP * norm(0.5, 2)) ** 2) ** 0.5
    assert found(f, "spectral") == f(TAIL[0]) + f((GAP * norm(0.5, np.inf)) ** 2)
    G = TAIL[:, None] ** 1.5 * X / VALUES[:K]
    assert found(f, 3) == best + np.linalg.norm(f(np.linalg.eigvalsh(G.T @ G)), 3)
    excess = min((GAP * norm(0.5, 6)) ** 2, GAP**0.5 * norm(1, 3))
    assert bounds.schatten(VALUES, f, K, omega, 3, q=2) == pytest.approx(best + excess)
    assert bounds.schatten(VALUES, f, K, omega, 3) == pytest.approx(best + norm(0.5, 6) ** 2)
    root = np.linalg.norm(TAIL**0.5, 3) + GAP * norm(0.5, 3)
    assert bounds.schatten(VALUES, np.sqrt, K, omega, 3, q=2) == pytest.approx(root)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("failure", [None, 0.05])
def test_the_best_split_and_the_smallest_rank_are_those_of_a_full_search(norm, failure):
    values, least = spectrum("exponential", 45), 5 if failure else 2
    options, bound = {"q": 2, "failure": failure}, getattr(bounds, norm)
    best = {
        r: min(
            (bound(values, fn.log1p, k, r - k, **options), k) for k in range(least, r - least + 1)
        )
        for r in range(2 * least, 46)
    }
    split = bounds.best_split(values, fn.log1p, 30, norm=norm, **options)
    assert split == (best[30][1], 30 - best[30][1], pytest.approx(best[30][0]))
    for rtol in np.geomspace(1e-5, 1e2, 30):
        goal = rtol * np.linalg.norm(np.log1p(values), NORMS[norm])
        wanted = min((r for r in best if best[r][0] <= goal), default=45)
        assert bounds.smallest_rank(values, fn.log1p, rtol, norm=norm, **options) == wanted


@pytest.mark.parametrize("norm", NORMS)
def test_degenerate_and_scaled_spectra(norm):
    bound, low = getattr(bounds, norm), np.array([3, 2, 1, -1e-17, 0, 0, 0, 0])
    omega = np.random.default_rng(0).standard_normal((8, 8))
    for k in 3, 5:
        assert bound(low, fn.sqrt, k, 2) == 0
    for k in 3, 5, 8:
        assert bounds.structural(low, fn.sqrt, k, omega, norm=norm) == 0
        assert bounds.schatten(low, fn.log1p, k, omega, NORMS[norm], q=2) == 0
    assert bounds.smallest_rank(low, fn.sqrt, 1e-9, norm=norm) == 5
    assert bounds.smallest_rank([1, 2], fn.sqrt, 0.1, norm=norm) == 2
    for scale in 1e-200, 1e200:
        found = bound(scale * VALUES, fn.power(1), K, P, q=2) / scale
        assert found == pytest.approx(bound(VALUES, fn.power(1), K, P, q=2))


def test_a_tolerance_that_rounding_forbids_is_not_promised():
    A, f = fn.gallery.exponential(300, 1, 0.5), fn.power(0.1)
    with pytest.warns(fn.ConvergenceWarning, match="only in exact arithmetic"):
        futile = bounds.smallest_rank(A.eigenvalues, f, 1e-3, failure=1e-6)
    enough = bounds.smallest_rank(A.eigenvalues, f, 0.1, failure=1e-6)
    for rank in futile, enough:
        assert 1e-3 < 1 - fn.funnystrom(A, f, rank, rng=0).trace() / f(A.eigenvalues).sum() < 0.1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_eigenvectors_must_be_orthonormal_to_their_own_precision(dtype):
    U, omega = orthogonal(60, 0), np.random.default_rng(0).standard_normal((60, K + P))
    found = bounds.structural(VALUES, fn.sqrt, K, omega, eigenvectors=U.astype(dtype))
    assert found == pytest.approx(bounds.structural(VALUES, fn.sqrt, K, U.T @ omega), rel=1e-5)
    with pytest.raises(ValueError, match="orthonormal columns"):
        bounds.structural(VALUES, fn.sqrt, K, omega, eigenvectors=(U * VALUES).astype(dtype))


ONES = np.ones((60, 9))


@pytest.mark.parametrize(
    ("call", "assumption"),
    [
        (lambda: bounds.nuclear(VALUES, fn.power(2), 5, 5), "operator monotone"),
        (lambda: bounds.nuclear(VALUES, np.tanh, 5, 5), "operator monotone"),
        (lambda: bounds.nuclear(VALUES, np.log, 5, 5), r"f\(0\) = 0"),
        (lambda: bounds.nuclear(VALUES - 1, fn.sqrt, 5, 5), "semi-definite"),
        (lambda: bounds.nuclear(VALUES * np.nan, fn.sqrt, 5, 5), "not finite"),
        (lambda: bounds.nuclear(np.eye(20), fn.sqrt, 5, 5), "eigvalsh"),
        (lambda: bounds.nuclear(fn.gallery.algebraic(20), fn.sqrt, 5, 5), r"A\.eigenvalues"),
        (lambda: bounds.nuclear([], fn.sqrt, 5, 5), "n ≥ 1"),
        (lambda: bounds.nuclear(np.linspace(-0.01, 1, 10**5, dtype="f"), fn.sqrt, 5, 5), "semi-"),
        (lambda: bounds.nuclear(VALUES, fn.sqrt, 1, 5), "k ≥ 2"),
        (lambda: bounds.spectral(VALUES, fn.sqrt, 5, 1), "p ≥ 2"),
        (lambda: bounds.nuclear(VALUES, fn.sqrt, 5, 4, failure=0.1), "p ≥ 5"),
        (lambda: bounds.nuclear(VALUES, fn.sqrt, 5, 5, failure=1), "failure must lie"),
        (lambda: bounds.nuclear(VALUES, fn.sqrt, 50, 11), r"k \+ p ≤ n"),
        (lambda: bounds.nuclear(VALUES, fn.sqrt, 5, 5, q=0), "q must be at least 1"),
        (lambda: bounds.frobenius(VALUES, fn.log1p, 5, 5), "q ≥ 2"),
        (lambda: bounds.best_split(VALUES, fn.log1p, 3), "at least 4"),
        (lambda: bounds.best_split(VALUES, fn.log1p, 61), "rank ≤ n"),
        (lambda: bounds.smallest_rank(VALUES, fn.log1p, 0.1, norm="fro"), "norm must be one of"),
        (lambda: bounds.structural(VALUES, fn.log1p, 1, ONES, norm="frobenius"), "q ≥ 2"),
        (lambda: bounds.structural(VALUES, fn.log1p, 2, ONES), "has rank k"),
        (lambda: bounds.structural(VALUES, fn.log1p, 1, ONES.T), "omega must have shape"),
        (lambda: bounds.structural(VALUES, fn.sqrt, 1, ONES, eigenvectors=ONES), "eigenvectors"),
        (lambda: bounds.schatten(VALUES, fn.log1p, 1, ONES, 0.5), "s ≥ 1"),
        (lambda: bounds.schatten(VALUES, fn.power(0.3), 1, ONES, 2), r"f′\(0\) is finite"),
    ],
)
def test_a_call_outside_a_theorem_is_refused_by_name(call, assumption):
    with pytest.raises(ValueError, match=assumption):
        call()
