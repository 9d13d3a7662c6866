import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import Counted, holds, laplacian, spectrum, warned, with_spectrum

import funnystrom as fn
from funnystrom._krylov import counting
from funnystrom._krylov.lanczos import Lanczos
from funnystrom._matrices import as_matrix
from funnystrom._planning import spectrum as planning
from funnystrom._sketches.products import DenseSigns
from funnystrom._support.randomness import key_from

N = 600
NAMES = ["flat", "algebraic", "exponential", "stepped", "ill-conditioned", "low-rank"]
SHIFTS = np.geomspace(1e-2, 10, 30)
SURE = {"confidence": 0.999}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", NAMES)
def test_one_run_answers_every_question_without_another_product(name, dtype):
    A = with_spectrum(spectrum(name, N)).astype(dtype)
    values, box = np.linalg.eigvalsh(A.astype(float)).clip(0), Counted(A)
    S = fn.spectrum(box, 500, rng=0)
    for f in fn.sqrt, fn.log1p, fn.entropy, fn.power(2), np.tanh, None:
        assert holds(S.trace(f, **SURE), (f or np.abs)(values).sum())
    assert holds(S.logdet(SHIFTS, **SURE), np.log(values + SHIFTS[:, None]).sum(1)).all()
    dimensions = (values / (values + SHIFTS[:, None])).sum(1)
    assert holds(S.effective_dimension(SHIFTS, **SURE), dimensions).all()
    edges = np.array([0, 0.003, 0.11, 1.3, 1.77, 11, np.inf])
    assert holds(S.count(edges[:-1], edges[1:], **SURE), np.histogram(values, edges)[0]).all()
    assert box.products == S.matvecs <= 500


def test_a_decaying_spectrum_is_deflated_and_a_flat_one_is_not():
    values = spectrum("algebraic", N)
    path = fn.spectrum(with_spectrum(values), 500, rng=0).logdet(SHIFTS)
    assert path.rank > 60
    assert np.ptp(path.interval, axis=0).max() < 1
    flat = fn.spectrum(laplacian(50)[0], 1000, rng=0).logdet(1.0)
    assert flat.rank == 0
    assert flat.probes * flat.steps > 880


def test_the_error_of_a_path_is_smooth_in_the_shift():
    A, values = laplacian(50)
    error = fn.spectrum(A, 600, rng=0).logdet(SHIFTS).value
    error -= np.log(values + SHIFTS[:, None]).sum(1)
    assert np.abs(np.diff(error, 2)).max() < 0.05 * np.abs(error).max()


def test_a_budget_of_n_gives_all_eigenvalues():
    values = spectrum("ill-conditioned", 80)
    S = fn.spectrum(with_spectrum(values), 80)
    assert (S.logdet().method, S.matvecs) == ("exact", 80)
    assert_allclose(S.logdet().value, np.log(values).sum(), rtol=1e-10)
    assert S.count(0.5, 20).interval == (((values > 0.5) & (values < 20)).sum(),) * 2


def test_outliers_are_counted_exactly_and_an_empty_gap_is_empty():
    values = np.append([900.0, 300, 300, 50], np.linspace(1, 2, N - 4))
    S = fn.spectrum(with_spectrum(values), 400, rng=0)
    for low, high, count in (10, np.inf, 4), (3, 40, 0), (0, 0.5, 0), (299, 301, 2):
        assert S.count(low, high).interval == (count, count)


@pytest.mark.parametrize("budget", [100, 3000])
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_multiple_of_the_identity(level, budget):
    S = fn.spectrum(level * scipy.sparse.eye_array(1000), budget, rng=0)
    assert_allclose(warned(S.logdet, 1.0)[0].value, 1000 * np.log1p(level), atol=1e-8)
    assert S.count(level - 0.5, level + 0.5).interval == (1000, 1000)
    assert S.count(level, level).value == pytest.approx(1000)


@pytest.mark.parametrize("budget", [50, 300, N])
@pytest.mark.parametrize("top", [1.0, 6.0])
def test_an_end_may_lie_on_a_repeated_eigenvalue(top, budget):
    values = np.where(np.arange(N) < 20, top, 1.0)
    A = with_spectrum(values)
    for seed in range(5):
        counts = fn.spectrum(A, budget, rng=seed).count(
            [1, 1, -2], [1, np.inf, -1], confidence=0.95
        )
        assert holds(counts, [(values == 1).sum(), N, 0]).all()


def test_a_budget_keeps_the_gain_of_signs_on_a_matrix_that_is_mostly_diagonal():
    d = np.linspace(2, 40, 3000)
    A = fn.Operator(lambda x: d * x - np.roll(x, 1) / 2 - np.roll(x, -1) / 2, len(d))
    assert fn.trace(A, rtol=1e-3, max_matvecs=500, rng=0).matvecs < 100
    assert np.ptp(fn.trace(A, rtol=0, max_matvecs=100, rng=0).interval) < 2e-3 * d.sum()


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.integers(1, 40), st.floats(-1, 12), st.booleans())
def test_the_bracket_holds_each_probe_s_weight(seed, steps, x, clustered):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, 9, 60) + 0.0 if clustered else 10 * rng.random(60) ** 3
    v = rng.standard_normal((60, 3))
    run = Lanczos(as_matrix(np.diag(values)), v.copy())
    while run.steps < steps and not run.exhausted:
        run.step()
    under, over = (
        counting.weight_below(run, x - 1e-12, -1),
        counting.weight_below(run, x + 1e-12, 1),
    )
    assert (under.low <= (values < x) @ v**2 + 1e-9).all()
    assert (over.high >= (values <= x) @ v**2 - 1e-9).all()


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_scale_does_not_matter(scale):
    A = with_spectrum(spectrum("algebraic", N))
    plain, scaled = fn.spectrum(A, 300, rng=0), fn.spectrum(scale * A, 300, rng=0)
    assert_allclose(scaled.trace(fn.sqrt).value, scale**0.5 * plain.trace(fn.sqrt).value, rtol=1e-3)
    assert scaled.count(scale * 0.9, scale * 200).interval == (10, 10)


@pytest.mark.parametrize("budget", [300, N])
def test_a_singular_matrix_has_no_logdet_in_silence(budget):
    S = fn.spectrum(with_spectrum(spectrum("low-rank", N)), budget, rng=0)
    result, text = warned(S.logdet, [0.0, 1.0])
    assert "singular" in text
    assert not result.converged
    assert np.isfinite(result.interval[0]).tolist() == [False, True]


@pytest.mark.parametrize("budget", [1, 2, 7])
def test_a_tiny_budget_is_kept_and_warns(budget):
    A = Counted(with_spectrum(spectrum("flat", N)))
    S = fn.spectrum(A, budget, rng=0)
    for result, text in warned(S.trace, fn.sqrt), warned(S.count, 1.2, 1.5):
        assert "too few" in text
        assert not result.converged
    assert A.products <= budget


def test_a_pickle_gives_the_same_answers_and_names_no_private_class():
    S = fn.spectrum(with_spectrum(spectrum("algebraic", N)), 300, rng=0)
    before, data = S.logdet(SHIFTS), pickle.dumps(S)
    assert b"funnystrom._" not in data
    assert_array_equal(pickle.loads(data).logdet(SHIFTS).interval, before.interval)


def test_probes_in_several_batches_give_the_same(monkeypatch):
    A = laplacian(30, 0.1)[0]
    whole = fn.spectrum(A, 800, rng=0).logdet(SHIFTS)
    monkeypatch.setattr(planning, "_BATCH_BYTES", 1)
    assert_allclose(fn.spectrum(A, 800, rng=0).logdet(SHIFTS).interval, whole.interval, rtol=1e-9)


@pytest.mark.parametrize("budget", [20, 300])
def test_bad_input_is_refused(budget):
    with pytest.raises(ValueError, match="indefinite"):
        fn.spectrum(Counted(with_spectrum(np.linspace(-1, 1, N))), budget, rng=0)
    with pytest.raises(ValueError, match="not symmetric"):
        fn.spectrum(Counted(np.tri(N)), budget, rng=0)
    S = fn.spectrum(np.eye(3), 3)
    for call, match in [
        (lambda: S.count(2, 1), "low must"),
        (lambda: S.count(np.nan, 1), "low must"),
        (lambda: S.logdet([1, -1]), "shifts must"),
        (lambda: S.effective_dimension(0), "mus must"),
        (lambda: S.trace(confidence=1), "confidence"),
        (lambda: fn.spectrum(np.eye(3), 0), "max_matvecs"),
    ]:
        with pytest.raises(ValueError, match=match):
            call()


def test_entropy_gives_the_vendi_score():
    groups = np.repeat(np.arange(5) * 100.0, 60)
    entropy = fn.trace(fn.Kernel(groups) / len(groups), fn.entropy, rtol=1e-4, rng=0)
    assert np.exp(entropy.value) == pytest.approx(5, rel=1e-3)
    assert fn.entropy(0.0) == 0


@pytest.mark.parametrize("name", ["algebraic", "flat", "low-rank"])
def test_few_products_give_xnystrace(name):
    A, k = with_spectrum(spectrum(name, 200)), 20
    omega = DenseSigns(as_matrix(A), key_from(0)).columns(k)
    terms = []
    for i in range(k):
        Q = np.linalg.qr(np.delete(omega, i, axis=1))[0]
        low_rank = A @ Q @ np.linalg.pinv(Q.T @ A @ Q, 1e-13) @ Q.T @ A
        v = omega[:, i] - Q @ (Q.T @ omega[:, i])
        terms.append(low_rank.trace() + (200 - k + 1) * v @ (A - low_rank) @ v / (v @ v))
    found = fn.trace(Counted(A), shift=0.5, rtol=0, max_matvecs=k, confidence=0.99, rng=0)
    assert_allclose(found.value, np.mean(terms) + 100, rtol=1e-9)
    assert found.matvecs == k
    assert holds(found, A.trace() + 100)
