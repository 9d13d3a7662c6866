import copy
import pickle
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from support import PRECISIONS, algorithm_1, distance, rbf

import funnystrom as fn
from funnystrom._support.randomness import Gaussian, key_from

N, RANK, SEED = 90, 12, 7
X = np.random.default_rng(0).standard_normal((150, N)) * 0.9 ** np.arange(N)
A = X.T @ X


def new(rank=RANK, **options):
    return fn.Sketch(N, rank, rng=SEED, **options)


def assert_holds(sketch, matrix, tolerance=1e-11):
    """Against Algorithm 1 in plain NumPy, and the true trace."""
    omega = Gaussian(key_from(SEED), sketch.n, sketch.rank, np.dtype(float)).toarray()
    U, values = algorithm_1(np.asarray(matrix, float), lambda x: x, omega, q=1)
    found = sketch.nystrom()
    assert distance(found.toarray(), U * values @ U.T) < tolerance
    low, high = found.trace_bounds()
    assert low <= np.trace(matrix) <= high <= np.trace(matrix) * (1 + 100 * tolerance)


def snapshot(sketch):
    return pickle.dumps(sketch)


def by_update(s, A, X):
    s.update(np.triu(A, 1) + np.tril(A, -1))
    s.update(scipy.sparse.diags_array(A.diagonal()))


def by_decay(s, A, X):
    s.update(4 * A, weight=2.0)
    s.update(A, weight=-1.0, decay=0.25)


def by_rows(s, A, X):
    for start in (60, 0, 75, 30):
        s.add_rows(start, A[start : start + (15 if start >= 60 else 30)])


def by_single_rows(s, A, X):
    for i in np.random.default_rng(1).permutation(N):
        s.add_rows(i, A[i])


def by_sparse_rows(s, A, X):
    s.add_rows(40, scipy.sparse.coo_array(A[40:]))
    s.add_rows(0, scipy.sparse.csc_matrix(A[:40]))


def by_samples(s, A, X):
    s.add_samples(X[0])
    s.add_samples(X[:0])
    s.add_samples(np.asfortranarray(X[1:70]))
    s.add_samples(X[70:][::-1])


def by_sparse_samples(s, A, X):
    s.add_samples(scipy.sparse.csr_array(2 * X[:50]))
    s.add_samples(scipy.sparse.csr_array((3, N), dtype=X.dtype))
    s.add_samples(scipy.sparse.coo_array(X[50:]), decay=0.25)


def by_gram(s, A, X):
    s.update(fn.Gram(X))


def by_entries(s, A, X):
    order = np.random.default_rng(2).permutation(2 * N * N) % (N * N)
    for part in np.array_split(order, 5):
        s.add_entries(part // N, part % N, A.flat[part] / 2)
    s.add_entries([], [], [])


def by_merging(s, A, X):
    for rows in (slice(50, N), slice(0, 50)):
        other = new(s.rank)
        other.add_rows(rows.start, A[rows])
        s.merge(other)
    s.merge(new(s.rank))


WAYS = [
    by_update, by_decay, by_rows, by_single_rows, by_sparse_rows, by_samples, by_sparse_samples,
    by_gram, by_entries, by_merging,
]  # fmt: skip


@pytest.mark.parametrize("feed", WAYS)
@pytest.mark.parametrize("rank", [1, RANK, 45, 46, 2 * N])
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_every_way_of_feeding_gives_the_one_shot_result(feed, rank, dtype):
    s, tolerance = new(rank), 1e-11 if dtype is np.float64 else 3e-4
    feed(s, A.astype(dtype), X.astype(dtype))
    found, wanted = s.nystrom(), fn.nystrom(A, rank, method="gaussian", rng=SEED)
    assert (found.dtype, found.matvecs, found.method) == (dtype, wanted.matvecs, "gaussian")
    assert distance(found.toarray(), wanted.toarray()) < tolerance
    assert_holds(s, A, tolerance)


@given(st.data())
def test_any_split_in_any_order_over_any_sketches(data):
    cuts = sorted({0, N, *data.draw(st.lists(st.integers(0, N), max_size=8))})
    sketches = [new(), new(), new()]
    for at in data.draw(st.permutations(range(len(cuts) - 1))):
        data.draw(st.sampled_from(sketches)).add_rows(cuts[at], A[cuts[at] : cuts[at + 1]])
    sketches[0].merge(sketches[1])
    sketches[2].merge(sketches[0])
    assert sketches[2].updates == len(cuts) - 1
    assert_holds(sketches[2], A)


@given(st.lists(st.tuples(st.floats(0.1, 10), st.sampled_from([0, 0.5, 1, 3])), min_size=1))
def test_weights_and_decay_are_linear(steps):
    s, total = new(), np.zeros((N, N))
    for step, (weight, decay) in enumerate(steps):
        batch = X[step % 7 * 20 :][:30]
        s.add_samples(batch, weight=weight, decay=decay)
        total = decay * total + weight * batch.T @ batch
    assert_holds(s, total, 1e-10)


@pytest.mark.parametrize(("m", "n", "rank"), [(5000, 40, 9), (1500, 40, 9), (300, 3000, 70)])
def test_batches_of_several_slabs_and_strips(m, n, rank):
    table = np.random.default_rng(3).standard_normal((m, n))
    s = fn.Sketch(n, rank, rng=SEED)
    s.add_samples(table)
    omega = Gaussian(key_from(SEED), n, rank, table.dtype).toarray()
    for found in s.nystrom(), fn.nystrom(fn.Gram(table), rank, method="gaussian", rng=SEED):
        assert distance(found @ omega, table.T @ (table @ omega)) < 1e-12
        assert found.trace_bounds()[1] == pytest.approx(np.sum(table**2), rel=1e-12)


def test_every_kind_of_matrix_is_an_update():
    points, low = X[:N, :2], fn.nystrom(A, 5, rng=0)
    s = new()
    s.update(fn.Kernel(points))
    s.update(low)
    s.update(fn.Operator(lambda x: A @ x, N, trace=np.trace(A)), weight=0.5)
    s.update(np.eye(N, dtype=int).tolist())
    s.update(A.astype(">f8"))
    assert_holds(s, rbf(points) + low.toarray() + 1.5 * A + np.eye(N))


def test_an_unknown_trace_opens_the_upper_bound_until_it_is_forgotten():
    s = new()
    s.add_samples(aslinearoperator(X))
    assert s.nystrom().trace_bounds()[1] == np.inf
    assert distance(s.nystrom() @ X[0], fn.nystrom(A, RANK, rng=SEED) @ X[0]) < 1e-11
    s.update(A, decay=0)
    assert_holds(s, A)


def test_the_stream_goes_on_after_a_result_and_after_a_copy():
    s = new()
    assert (s.nystrom().rank, s.nystrom().trace_bounds()) == (0, (0, 0))
    s.add_samples(X[:100])
    first, twin = s.nystrom(), copy.copy(s)
    kept = first.toarray()
    s.add_samples(X[100:])
    s.add_entries([0], [0], 1)
    assert_array_equal(first.toarray(), kept)
    assert_holds(twin, X[:100].T @ X[:100])
    assert_holds(s, A + np.diag(np.arange(N) == 0))


def test_the_precision_follows_the_data_unless_it_is_given():
    s, double, single = new(), new(dtype=np.float64), new(dtype=np.float32)
    rounded = X.astype(np.float32)
    for sketch in (s, double, single):
        sketch.add_samples(rounded)
    assert (s.dtype, double.dtype) == (np.float32, np.float64)
    assert_holds(double, rounded.astype(float).T @ rounded)
    for sketch in (s, single):
        sketch.add_rows(0, A)
        assert_holds(sketch, 2 * A, 1e-4)
    assert (s.dtype, single.dtype) == (np.float64, np.float32)


@pytest.mark.parametrize(
    ("dtype", "scale"), [(float, 1e200), (float, 1e-200), ("f4", 1e24), ("f4", 1e-24)]
)
def test_no_tolerance_is_absolute(dtype, scale):
    s = new()
    s.add_rows(0, (scale * A).astype(dtype))
    wanted = fn.nystrom(A, RANK, rng=SEED).eigenvalues
    assert_allclose(s.nystrom().eigenvalues / scale, wanted, rtol=1e-4)


@pytest.mark.parametrize("rank", [20, 60, N])
@pytest.mark.parametrize(("dtype", "size"), [(float, 1), (float, 1e2), (float, 1e4), ("f4", 2)])
def test_removed_samples_leave_no_false_eigenvalues(rank, dtype, size):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        kept, passing = rng.standard_normal((3, N)), size * rng.standard_normal((40, N))
        kept, passing = kept.astype(dtype), passing.astype(dtype)
        s = fn.Sketch(N, rank, rng=seed)
        s.add_samples(np.vstack([passing, kept]))
        for batch in np.split(passing, 4):
            s.add_samples(batch, weight=-1)
        root = s.nystrom().apply(fn.sqrt)
        wanted = np.linalg.svd(kept.astype(float), compute_uv=False)
        assert_allclose(root.eigenvalues, wanted, rtol=300 * np.finfo(dtype).eps * size**2)
        assert root.trace_bounds()[0] <= wanted.sum() <= root.trace_bounds()[1]


@pytest.mark.parametrize("rank", [RANK, N])
def test_removing_everything_leaves_rank_zero(rank):
    s = new(rank)
    s.add_samples(X)
    s.update(A, weight=-1)
    with pytest.warns(fn.ConvergenceWarning, match="unless A is meant to be zero"):
        found = s.nystrom()
    assert found.rank == 0
    assert 0 == found.trace_bounds()[0] <= found.trace_bounds()[1] < 1e-13 * np.trace(A)


@pytest.mark.parametrize("rank", [RANK, N])
def test_entries_that_cancel_within_one_call_are_accounted_for(rank):
    s, kept = new(rank), np.outer(X[0], X[0])
    i, j = np.tile(np.indices((N, N)).reshape(2, -1), 3)
    s.add_entries(i, j, np.ravel([1e8 * A, kept, -1e8 * A]))
    found = s.nystrom()
    assert found.rank == 1
    assert found.trace_bounds()[0] <= np.trace(kept) <= found.trace_bounds()[1]


def test_cancellation_that_leaves_few_digits_is_reported():
    s = new()
    s.add_samples(np.vstack([np.ones(N), 5e6 * X]))
    s.add_samples(5e6 * X, weight=-1)
    with pytest.warns(fn.ConvergenceWarning, match="cancelled"):
        low, high = s.nystrom().trace_bounds()
    assert low <= N <= high


@pytest.mark.parametrize("rank", [RANK, N])
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_stream_that_decays_into_underflow_says_so_and_goes_on(rank, dtype):
    s, table = new(rank), X.astype(dtype)
    s.add_samples(table, weight=float(np.finfo(dtype).tiny))
    for _ in range(8):
        s.add_samples(table[:0], decay=0.125)
        with pytest.warns(fn.ConvergenceWarning, match="underflows"):
            assert s.nystrom().rank == 0
    s.add_samples(table)
    assert_holds(s, A, 1e-11 if dtype is np.float64 else 3e-4)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_a_negligible_batch_is_taken_in(kind):
    s = new()
    s.add_samples(X)
    s.add_samples(kind(1e-155 * X))
    assert_holds(s, A)


def test_a_long_stream_in_float32_keeps_its_rank_and_true_bounds():
    rng = np.random.default_rng(4)
    table = (rng.standard_normal((1000, 3)) @ rng.standard_normal((3, N))).astype(np.float32)
    s = new()
    for sample in table:
        s.add_samples(sample)
    root, wanted = s.nystrom().apply(fn.sqrt), np.linalg.svd(table.astype(float), compute_uv=False)
    assert_allclose(root.eigenvalues, wanted[:3], rtol=1e-4)
    assert root.trace_bounds()[0] <= wanted.sum() <= root.trace_bounds()[1]


@pytest.mark.parametrize("rank", [3, 20])
@pytest.mark.parametrize("decay", [1, 0.999, 0.9995])
def test_the_bounds_hold_when_every_update_rounds_the_same_way(rank, decay):
    s, sample, trace = fn.Sketch(20, rank, rng=0), np.full(20, 0.1, np.float32), 0.0
    for _ in range(3000):
        s.add_samples(sample, decay=decay)
        trace = decay * trace + np.sum(sample.astype(float) ** 2)
    low, high = s.nystrom().trace_bounds()
    assert 0.999 * trace < low <= trace <= high < 1.001 * trace


@pytest.mark.parametrize(
    ("feed", "words"),
    [
        (lambda s: s.update(A, weight=-1), "indefinite"),
        (lambda s: (s.update(A), s.add_entries([N - 1], [N - 1], -0.1)), "indefinite"),
        (lambda s: s.add_entries(*np.triu_indices(N), A[np.triu_indices(N)]), "both triangles"),
        (lambda s: s.add_rows(0, np.triu(A)), "not symmetric"),
    ],
)
def test_a_total_that_is_not_semidefinite_is_refused(feed, words):
    s = new()
    feed(s)
    with pytest.raises(ValueError, match=words):
        s.nystrom()


def test_a_total_with_a_small_negative_part_gets_a_warning_that_sizes_it():
    s = new()
    s.update(A)
    s.add_entries([N - 1], [N - 1], -0.01)
    with pytest.warns(fn.ConvergenceWarning, match="negative part of about 6e-05"):
        s.nystrom()


def test_a_whole_update_shows_its_asymmetry_at_any_rank():
    with pytest.raises(ValueError, match="not symmetric"):
        new(1).update(np.triu(A))


def test_the_asymmetry_of_rows_shows_from_rank_two_on():
    def result(rank):
        s = new(rank)
        s.add_rows(0, np.triu(A))
        return s.nystrom()

    assert result(1).rank == 1
    with pytest.raises(ValueError, match="not symmetric"):
        result(2)


def spoilt(array, value):
    array = array.copy()
    array[-1, -1] = value
    return array


def broken(x):
    raise ZeroDivisionError("its own")


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda s: s.update(spoilt(A, np.nan)), ValueError, "H.*NaN"),
        (lambda s: s.update(spoilt(A, np.nan), weight=0), ValueError, "H.*NaN"),
        (lambda s: s.update(A[1:, 1:]), ValueError, r"\(90, 90\)"),
        (lambda s: s.update(np.triu(A)), ValueError, "H is not symmetric.*one triangle"),
        (lambda s: s.update(1j * A), TypeError, "complex"),
        (lambda s: s.update(A, weight=1e308), ValueError, "overflow"),
        (lambda s: s.update(1e307 * np.eye(N)), ValueError, "overflow"),
        (lambda s: s.update(A, weight=np.nan), ValueError, "weight"),
        (lambda s: s.update(A, decay=-1), ValueError, "decay"),
        (lambda s: s.update(fn.Operator(broken, N)), ZeroDivisionError, "its own"),
        (lambda s: s.add_rows(3, spoilt(A[3:9], np.inf)), ValueError, "rows.*infinite"),
        (lambda s: s.add_rows(80, A[:11]), ValueError, "row 90"),
        (lambda s: s.add_rows(-1, A[:1]), ValueError, "start"),
        (lambda s: s.add_rows(0, A[:, 1:]), ValueError, r"\(m, 90\)"),
        (lambda s: s.add_samples(spoilt(X, np.nan)), ValueError, "X.*NaN"),
        (lambda s: s.add_samples(scipy.sparse.csr_array(spoilt(X, np.nan))), ValueError, "NaN"),
        (lambda s: s.add_samples(1e200 * X), ValueError, "overflow"),
        (lambda s: s.add_samples(X.T), ValueError, r"\(m, 90\)"),
        (lambda s: s.add_samples("samples"), TypeError, "real numbers"),
        (lambda s: s.add_entries([0], [N], [1]), ValueError, "j has the index 90"),
        (lambda s: s.add_entries([-1], [0], [1]), ValueError, "i has the index -1"),
        (lambda s: s.add_entries([0.5], [0], [1]), TypeError, "integers"),
        (lambda s: s.add_entries([0, 1], [0], [1]), ValueError, "one shape"),
        (lambda s: s.add_entries([0], [0], [np.nan]), ValueError, "values is not finite"),
        (lambda s: s.add_entries([0, 0], [0, 0], 1.7e308), ValueError, "overflow"),
        (lambda s: s.merge(fn.Sketch(N, RANK, rng=SEED + 1)), ValueError, "different seed"),
        (lambda s: s.merge(new(RANK + 1)), ValueError, "rank 13"),
        (lambda s: s.merge(A), TypeError, "must be a Sketch"),
    ],
)
@pytest.mark.parametrize("rank", [RANK, N])
def test_a_refused_update_changes_nothing(call, error, words, rank):
    s = new(rank)
    s.add_samples(X)
    before = snapshot(s)
    with pytest.raises(error, match=words if rank == RANK else None):
        call(s)
    assert snapshot(s) == before
    s.add_samples(X)
    assert_holds(s, 2 * A)


def test_overlaps_and_gaps_are_named():
    s, other = new(), new()
    s.add_rows(10, A[10:20])
    s.add_rows(30, A[30:89])
    other.add_rows(15, A[15:35])
    before = snapshot(s)
    for call in (lambda: s.add_rows(15, A[15:35]), lambda: s.merge(other)):
        with pytest.raises(ValueError, match="overlap: rows 15 to 19, 30 to 34 are"):
            call()
    for call in (s.nystrom, lambda: s.update(A, decay=0.5)):
        with pytest.raises(ValueError, match="gap: rows 0 to 9, 20 to 29, 89 are"):
            call()
    assert snapshot(s) == before
    for rows in s.missing_rows:
        s.add_rows(rows.start, A[rows])
    assert s.missing_rows == []
    s.merge(copy.copy(s))
    assert_holds(s, 2 * A)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.update(A, decay=0.5),
        lambda s: s.add_rows(0, A),
        lambda s: s.add_samples(X),
        lambda s: s.add_entries([1], [1], [1.0]),
    ],
)
def test_an_interrupt_at_any_line_leaves_the_sketch_as_it_was(call):
    start, done = new(), new()
    for s in (start, done):
        s.add_samples(X)
    call(done)

    def interrupted(s, lines):
        def trace(frame, event, argument):
            nonlocal lines
            if event == "line" and (lines := lines - 1) < 0:
                raise KeyboardInterrupt
            return trace if "_stream" in frame.f_code.co_filename else None

        previous = sys.gettrace()
        try:
            sys.settrace(trace)
            call(s)
        except KeyboardInterrupt:
            return True
        finally:
            sys.settrace(previous)
        return False

    outcomes = []
    while interrupted(s := copy.copy(start), len(outcomes)):
        outcomes.append(snapshot(s) == snapshot(start))
        if outcomes[-1]:
            call(s)
        assert snapshot(s) == snapshot(done)
    # Only in leaving the lock, the very last step, has the update already been made.
    assert len(outcomes) > 30
    assert all(outcomes[:-1])


def test_threads_may_update_and_merge_at_once():
    s, a, b = new(), new(), new()
    jobs = [lambda i=i: s.add_rows(i, A[i]) for i in range(N)]
    jobs += [lambda x=x: s.add_samples(x) for x in X]
    jobs += [lambda: a.merge(b), lambda: b.merge(a), lambda: s.merge(a)] * 8
    np.random.default_rng(5).shuffle(jobs)
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda job: job(), jobs))
    assert s.updates == N + len(X)
    assert_holds(s, 2 * A)


def test_memory_stays_at_two_arrays():
    n, rank = 6000, 100
    batch = np.random.default_rng(6).standard_normal((16, n))
    tracemalloc.start()
    try:
        s = fn.Sketch(n, rank, rng=0)
        for step in range(6):
            s.add_samples(batch)
            s.add_rows(16 * step, batch)
            s.add_entries([step], [step], [1.0])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2.2 * n * rank * 8


def test_a_sketch_too_large_is_refused_at_once():
    with pytest.raises(MemoryError, match="GB"):
        fn.Sketch(10**10, 10**4)
