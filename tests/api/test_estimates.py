import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from support import Counted, distance, exact, laplacian, rbf, spectrum, with_spectrum

import funnystrom as fn
from funnystrom._support import randomness
from funnystrom_core import draw

N = 900
MATRICES = {name: with_spectrum(spectrum(name, N)) for name in ("flat", "algebraic", "stepped")}


def holds(estimate, truth):
    return estimate.interval[0] <= truth <= estimate.interval[1]


def test_funnystrompp_is_algorithm_2():
    A, key = MATRICES["algebraic"], randomness.key_from(7)
    omega = randomness.Gaussian(key, N, 30, A.dtype).toarray()
    phi = randomness.fill(np.empty((N, 9)), draw.normals, key, randomness.Stream.PROBES)
    Y = A @ A @ omega
    low_rank = exact(Y @ np.linalg.solve(omega.T @ A @ Y, Y.T), np.log1p)
    wanted = np.trace(low_rank) + np.trace(phi.T @ (exact(A, np.log1p) - low_rank) @ phi) / 9
    counted = Counted(A)
    found = fn.funnystrompp(counted, fn.log1p, 30, 9, q=2, steps=60, rng=7)
    assert found.value == pytest.approx(wanted, rel=1e-7)
    assert found.matvecs == counted.products == 2 * 30 + 9 * 60
    plain = fn.funnystrompp(A, fn.power(1), 0, 9, rng=7)
    assert (plain.value, plain.matvecs) == (pytest.approx(np.trace(phi.T @ A @ phi) / 9), 9)


def test_too_few_steps_widen_the_interval():
    truth = np.sqrt(spectrum("algebraic", N)).sum()
    found = fn.funnystrompp(MATRICES["algebraic"], fn.sqrt, 50, 40, steps=3, rng=0)
    assert found.value > 1.5 * truth
    assert holds(found, truth)


@pytest.mark.parametrize(
    "f",
    [np.cos, lambda x: np.exp(-x), lambda x: 1 / (1 + x), lambda x: x * np.log1p(x), fn.power(3)],
)
@pytest.mark.parametrize("name", MATRICES)
def test_any_function_is_served(f, name):
    truth = f(spectrum(name, N)).sum()
    runs = [fn.trace(Counted(MATRICES[name]), f, rtol=0.03, rng=seed) for seed in range(5)]
    assert all(each.converged for each in runs)
    assert sum(holds(each, truth) for each in runs) >= 4


@given(
    st.integers(1, 150),
    st.integers(0, 2**32),
    st.floats(0, 8),
    st.integers(1, 200),
    st.sampled_from([fn.sqrt, fn.log1p, fn.ridge(0.01), np.tanh]),
    st.booleans(),
)
def test_a_budget_is_kept_and_its_interval_is_honest(n, seed, decades, budget, f, vector):
    values = 10 ** -np.random.default_rng(seed).uniform(0, decades, n)
    A = Counted(with_spectrum(values, seed))
    call = fn.diagonal if vector else fn.trace
    found = call(A, f, rtol=0, max_matvecs=budget, confidence=0.99999, rng=seed)
    assert found.matvecs == A.products <= budget
    truth = exact(A.A, f).diagonal() if vector else f(values).sum()
    assert np.mean((found.interval[0] <= truth) & (truth <= found.interval[1])) > 0.9


def test_a_spent_budget_warns():
    with pytest.warns(fn.ConvergenceWarning, match="max_matvecs=200") as caught:
        found = fn.trace(MATRICES["algebraic"], fn.sqrt, rtol=1e-6, max_matvecs=200, rng=0)
    assert caught[0].filename == __file__
    assert not found.converged
    assert holds(found, np.sqrt(spectrum("algebraic", N)).sum())


@pytest.mark.parametrize("f", [fn.log1p, fn.ridge(1)])
@pytest.mark.parametrize("side", [5, 40])
def test_a_matrix_far_below_the_shift_is_not_lost_in_a_factorisation(f, side):
    A, values = laplacian(side, 0.1)
    assert fn.trace(1e-30 * A, f, rng=0).value == pytest.approx(1e-30 * values.sum(), 1e-2, 0)


def test_the_interval_holds_where_the_truth_lies_at_the_end_of_the_lanczos_bracket():
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(20_000, 20_000))
    truth = np.log1p(4e-5 * np.sin(np.arange(1, 20_001) * np.pi / 40_002) ** 2).sum()
    A = 1e-5 * line.tocsr()
    assert sum(holds(fn.trace(A, fn.log1p, rng=seed), truth) for seed in range(40)) >= 36


def test_a_tolerance_out_of_reach_warns_early():
    A, values = laplacian(150, 0.1)
    with pytest.warns(fn.ConvergenceWarning, match="loosen"):
        found = fn.trace(A, fn.sqrt, rtol=1e-10, rng=0)
    assert found.matvecs < 5000
    assert holds(found, np.sqrt(values).sum())


@pytest.mark.parametrize("n", [50, 200, 400, 800, 1600])
def test_accuracy_is_the_same_on_both_sides_of_each_switch(n):
    X = np.random.default_rng(0).standard_normal((n, 5))
    truth = np.linalg.slogdet(rbf(X, 2) + 0.1 * np.eye(n))[1]
    for A in (fn.Kernel(X, lengthscale=2), rbf(X, 2), Counted(rbf(X, 2))):
        found = fn.logdet(A, shift=0.1, rtol=1e-3, confidence=0.999, rng=0)
        assert found.value == pytest.approx(truth, rel=1e-3)
        assert (found.method == "exact") == (found.matvecs >= n)


def test_each_spectrum_gets_its_own_method():
    points = np.random.default_rng(0).standard_normal((4000, 6))
    assert fn.logdet(laplacian(150, 0.1)[0], rng=0).method == "lanczos"
    assert fn.logdet(fn.Kernel(points[:, 0]), shift=0.1, rng=0).method == "pivoted"
    assert fn.logdet(fn.Kernel(points, lengthscale=2), shift=0.1, rng=0).method == "pivoted+lanczos"
    assert fn.logdet(np.eye(30)).method == fn.trace(fn.Kernel(points)).method == "exact"


def test_logdet_keeps_its_sign_and_its_zero():
    for given_as in (np.asarray, scipy.sparse.csr_array, Counted):
        assert fn.logdet(given_as(0.5 * np.eye(1001))).value == pytest.approx(-693.8403277)
        assert fn.logdet(given_as(np.eye(1001))).value == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("shape", [(30, 8), (8, 30), (700, 1500)])
def test_nuclear_norm(form, shape):
    X = np.random.default_rng(0).standard_normal(shape)
    truth = np.linalg.svd(X, compute_uv=False).sum()
    assert fn.nuclear_norm(form(X), confidence=0.999, rng=0).value == pytest.approx(truth, rel=1e-2)


@pytest.mark.parametrize("f", [None, fn.sqrt, fn.ridge(0.5), np.cos])
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("form", [np.asarray, Counted])
def test_diagonal_meets_its_tolerance(f, name, form):
    A = MATRICES[name]
    truth = (exact(A, f) if f else A).diagonal()
    found = fn.diagonal(form(A), f, rtol=0.1, confidence=0.99, rng=0)
    assert found.converged
    assert distance(found.value, truth) <= 0.1
    assert np.mean((found.interval[0] <= truth) & (truth <= found.interval[1])) >= 0.97


def test_leverage_scores_of_a_kernel():
    X = np.random.default_rng(0).standard_normal((3000, 3))
    truth = 1 - np.linalg.inv(rbf(X) + np.eye(3000)).diagonal()
    found = fn.leverage_scores(fn.Kernel(X), 1.0, rng=0)
    assert found.matvecs < 1500
    assert distance(found.value, truth) <= 1e-2


def test_an_estimate_is_frozen_readable_and_repeats():
    found = fn.trace(MATRICES["flat"], fn.sqrt, rng=0)
    assert found == pickle.loads(pickle.dumps(found)) == fn.trace(MATRICES["flat"], fn.sqrt, rng=0)
    assert float(found) == found.value
    assert "95% confidence, converged" in repr(found)
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.value = 0
    with pytest.raises(TypeError, match="vector"):
        float(fn.diagonal(np.eye(2)))


def test_progress_counts_up_to_the_products(capsys):
    counts = []
    found = fn.logdet(Counted(MATRICES["algebraic"]), shift=1, rng=0, progress=counts.append)
    assert counts == sorted(counts)
    assert counts[-1] == found.matvecs
    fn.logdet(MATRICES["flat"], progress=True)
    assert "products" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"rtol": 0}, "max_matvecs"),
        ({"confidence": 95}, "confidence"),
        ({"shift": -1}, "shift"),
        ({"max_matvecs": 0}, "max_matvecs"),
        ({"atol": np.nan}, "atol"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        fn.logdet(np.eye(2), **arguments)


@pytest.mark.parametrize(
    ("f", "rtol"),
    [
        (lambda x: 1 + 10 * x**60, 0.01),
        (lambda x: np.maximum(x - 0.95, 0), 0.05),
        (lambda x: np.minimum(x, 0.9), 0.005),
        (lambda x: 1.0 * (abs(x - 0.3) < 0.05), 1),
    ],
)
def test_what_f_does_between_the_first_nodes_is_seen(f, rtol):
    values = np.linspace(0, 1, 5000)
    found = fn.trace(scipy.sparse.diags_array(values), f, rtol=rtol, rng=0)
    assert found.converged
    assert holds(found, f(values).sum())


@pytest.mark.filterwarnings("ignore::funnystrom.ConvergenceWarning")
@pytest.mark.parametrize("budget", [4, 12, 300])
def test_probes_that_agree_by_chance_prove_nothing(budget):
    blocks = [s * np.array([[1, c], [c, 1]]) for c, s in [(0.9, 1), (0.6, 2)]]
    A = scipy.sparse.block_diag([*blocks, scipy.sparse.eye_array(5000)], "csr")
    truth = sum(np.linalg.slogdet(block)[1] for block in blocks)
    runs = [fn.logdet(A, rtol=0, atol=0.5, max_matvecs=budget, rng=seed) for seed in range(40)]
    assert sum(each.converged and abs(each.value - truth) > 0.5 for each in runs) <= 2


@pytest.mark.parametrize("mu", [1e-3, 1e5, 1e9])
def test_leverage_scores_do_not_cancel(mu):
    values = np.linspace(0.5, 1, 13_000, dtype=np.float32)
    found = fn.leverage_scores(scipy.sparse.diags_array(values), mu, rng=0)
    truth = values / (values + np.float64(mu))
    assert distance(found.value, truth) <= 1e-2
    assert np.mean((found.interval[0] <= truth) & (truth <= found.interval[1])) >= 0.95


@pytest.mark.parametrize(("dtype", "scale"), [("f8", 1e-155), ("f8", 1e-170), ("f4", 1e-30)])
def test_a_nuclear_norm_whose_squares_underflow_is_refused(dtype, scale):
    X = np.random.default_rng(0).standard_normal((50, 20)).astype(dtype)
    with pytest.raises(ValueError, match="underflows"):
        fn.nuclear_norm(X * scale)
    assert fn.nuclear_norm(X * 0).value == 0


def test_the_trace_of_a_kernels_root_spends_nothing_on_lanczos():
    X = np.random.default_rng(0).standard_normal((2500, 4))
    found = fn.trace(fn.Kernel(X, lengthscale=2.0), fn.sqrt, rng=0)
    truth = np.sqrt(np.maximum(np.linalg.eigvalsh(rbf(X, 2.0)), 0)).sum()
    assert found.method == "pivoted"
    assert found.interval[0] <= truth <= found.interval[1]
