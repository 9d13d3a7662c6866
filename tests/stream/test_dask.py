import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import distance

import funnystrom as fn
from funnystrom._matrices import as_matrix, forming

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

N = 120
X = np.random.default_rng(0).standard_normal((300, N)) * 0.93 ** np.arange(N)
A = X.T @ X
UNEVEN = ((50, 0, 1, 69), (20, 20, 20, 20, 35, 5))


def chunked(array, chunks=UNEVEN):
    return da.from_array(array, chunks)


def assert_same(found, wanted, tolerance=1e-11):
    assert (found.dtype, found.matvecs) == (wanted.dtype, wanted.matvecs)
    assert distance(found.toarray(), wanted.toarray()) < tolerance
    assert_allclose(found.trace_bounds(), wanted.trace_bounds(), rtol=100 * tolerance)


OPTIONS = [
    {"rank": 10},
    {"rank": 100},
    {"rank": 10, "q": 2},
    {"rtol": 1e-3, "method": "gaussian"},
    {"rank": 10, "method": "sparse"},
    {"rank": 10, "method": "krylov", "q": 2},
    {"rank": 10, "method": "pivoted"},
    {"omega": np.eye(N, 5)},
]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix])
def test_every_method_gives_the_result_in_memory(options, kind):
    wanted = fn.funnystrom(A, fn.sqrt, rng=1, **options)
    for matrix in chunked(A).map_blocks(kind), fn.Gram(chunked(X, (170, 50)).map_blocks(kind)):
        assert_same(fn.funnystrom(matrix, fn.sqrt, rng=1, **options), wanted, 1e-9)


@settings(max_examples=15)
@given(st.lists(st.lists(st.integers(0, N), max_size=5), min_size=2, max_size=2))
def test_any_chunks_give_the_products_diagonal_and_survey(cuts):
    array = chunked(A, tuple(tuple(np.diff([0, *sorted(c), N]).tolist()) for c in cuts))
    matrix, x, out = as_matrix(array), X[:3].T.copy(), np.empty((N, 3))
    assert_array_equal(as_matrix(array).diagonal, A.diagonal())
    assert_allclose(matrix.multiply(x), A @ x, atol=1e-10)
    assert_array_equal(matrix.diagonal, A.diagonal())
    matrix.multiply_transposed(x, out)
    assert_allclose(out, A @ x, atol=1e-10)
    assert_allclose(matrix.column_squares(), np.sum(A**2, axis=0))
    assert_allclose(matrix.survey.squares, np.sum(A**2))
    assert_array_equal(forming.toarray(matrix), A)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-4), (">f8", 1e-11), ("i2", 1e-11)])
def test_any_real_type(dtype, tolerance):
    table = np.rint(3 * X)
    matrix, table = (table.T @ table).astype(dtype), table.astype(dtype)
    wanted = fn.nystrom(matrix, 10, rng=1)
    assert_same(fn.nystrom(chunked(matrix), 10, rng=1), wanted, tolerance)
    assert_same(fn.nystrom(fn.Gram(chunked(table, 100)), 10, rng=1), wanted, tolerance)


def test_repeated_entries_of_a_sparse_chunk_do_not_wrap_around():
    places = np.tile(np.arange(N), 2)
    chunk = scipy.sparse.coo_array((np.full(2 * N, 100, np.int8), (places, places)))
    array = chunked(A, N).map_blocks(lambda _: chunk, dtype=np.int8)
    assert fn.nystrom(array, 10, rng=0).trace_bounds()[1] == pytest.approx(200 * N)


VALUES, VECTORS = np.linalg.eigh(A)
RIDGE = VALUES / (VALUES + 5)


@pytest.fixture(params=["A", "Gram"])
def matrix(request):
    with dask.config.set(scheduler="synchronous"):
        yield chunked(A, (70, 60)) if request.param == "A" else fn.Gram(chunked(X, (170, 60)))


@pytest.mark.parametrize("budget", [None, N - 1])  # below n products, nothing is done exactly
@pytest.mark.parametrize(
    ("call", "truth"),
    [
        (partial(fn.trace, f=fn.sqrt), np.sqrt(VALUES).sum()),
        (partial(fn.logdet, shift=5), np.log(VALUES + 5).sum()),
        (partial(fn.effective_dimension, mu=5), RIDGE.sum()),
        (fn.diagonal, A.diagonal()),
        (partial(fn.leverage_scores, mu=5), VECTORS**2 @ RIDGE),
    ],
)
def test_every_estimate(matrix, call, truth, budget):
    found = call(matrix, rtol=0.05, max_matvecs=budget, rng=0)
    assert found.converged
    assert distance(found.value, truth) < 0.05


def test_every_other_call(matrix):
    b, root = X[0], VECTORS * np.sqrt(VALUES) @ VECTORS.T
    assert (
        distance(fn.solve(matrix, b, shift=5, rng=0), np.linalg.solve(A + 5 * np.eye(N), b)) < 1e-6
    )
    assert (
        distance(fn.funm_multiply(matrix, fn.ridge(5), b), VECTORS * RIDGE @ VECTORS.T @ b) < 1e-7
    )
    found, wanted = (fn.funnystrompp(M, fn.log1p, 30, 4, steps=5, rng=0) for M in (matrix, A))
    assert found.value == pytest.approx(wanted.value, rel=1e-8)
    draws = fn.sample(matrix, 4000, rng=0)
    assert distance(draws.T @ draws / 4000, root @ root) < 0.1


@pytest.mark.parametrize("table", [X, X.T])
def test_the_nuclear_norm_of_a_tall_or_wide_table(table):
    found = fn.nuclear_norm(chunked(table, 100), rng=0)
    assert found.value == pytest.approx(np.sqrt(VALUES).sum(), rel=0.01)


def test_a_sketch_takes_dask_arrays():
    s = fn.Sketch(N, 10, rng=1)
    s.update(chunked(A), weight=-1)
    s.add_samples(chunked(X[1:], 100))
    s.add_samples(chunked(X[0], 100))
    s.add_rows(45, chunked(A)[45:])
    s.add_rows(0, chunked(A)[:45])
    assert_same(s.nystrom(), fn.nystrom(A, 10, rng=1))


@pytest.mark.parametrize("rank", [10, 100])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix])
def test_row_blocks_make_each_chunk_once(rank, kind):
    s, made = fn.Sketch(N, rank, rng=1), []

    def note(chunk):
        made.append(chunk.size)
        return kind(chunk)

    for rows in slice(45, N), slice(0, 45):
        s.add_rows(rows.start, chunked(A[rows], (30, 50)).map_blocks(note, meta=A[:0]))
    assert sum(made) == A.size
    assert_same(s.nystrom(), fn.nystrom(A, rank, method="gaussian", rng=1))


@pytest.mark.parametrize("gram", [False, True])
@pytest.mark.parametrize("q", [1, 2])
def test_each_chunk_is_made_once_a_pass_and_within_the_cap_on_threads(gram, q):
    made = []

    def note(chunk):
        made.append(threading.get_ident())
        return chunk

    array = chunked(A, 40).map_blocks(note, meta=A[:0])
    with fn.threads(1):
        assert np.isfinite(fn.nystrom(fn.Gram(array) if gram else array, 10, q=q).trace_bounds()[1])
    assert (len(made), len(set(made))) == (9 * q, 1)


@pytest.mark.parametrize(
    ("array", "error", "words"),
    [
        (lambda: chunked(np.where(A > 100, np.nan, A)), ValueError, "not finite"),
        (lambda: chunked(np.triu(A)), ValueError, "not symmetric"),
        (lambda: chunked(-A), ValueError, "indefinite"),
        (lambda: chunked(1j * A), TypeError, "complex"),
        (lambda: chunked(X, 100), ValueError, "must be square"),
        (lambda: chunked(A)[chunked(A)[:, 0] > 0], ValueError, "compute_chunk_sizes"),
        (lambda: da.ma.masked_greater(chunked(A), 100), ValueError, "masked"),
    ],
)
def test_bad_arrays_are_refused(array, error, words):
    with pytest.raises(error, match=words):
        fn.nystrom(array(), 10, rng=0)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("cut", [np.s_[:-1], np.s_[:, :-1], np.s_[:, [*range(60), 0]]])
def test_a_chunk_that_is_not_of_its_declared_shape_is_refused(kind, cut):
    array = chunked(A, 60).map_blocks(lambda chunk: kind(chunk[cut]), meta=A[:0])
    for matrix in array, fn.Gram(array):
        with pytest.raises(ValueError, match=r"declares \(60, 60\)"):
            fn.nystrom(matrix, 10, rng=0)


def unaligned(array):
    """As an array arrives from another worker, in the middle of a message."""
    moved = np.empty(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[:] = array
    return moved


def fortran_view(array):
    return np.asfortranarray(np.vstack([array, array]))[: len(array)]


def row_view(array):
    return np.hstack([array, array])[:, : array.shape[1]]


@pytest.mark.parametrize("layout", [unaligned, np.asfortranarray, fortran_view, row_view])
@pytest.mark.parametrize("method", ["gaussian", "pivoted"])
@pytest.mark.parametrize("rank", [1, 20])
def test_the_layout_in_which_a_chunk_arrives_changes_no_bit(layout, method, rank):
    table = np.random.default_rng(1).standard_normal((1503, 603))

    def results(arrange):
        tall = chunked(table, (1100, 600)).map_blocks(arrange, meta=A[:0])
        square = chunked(table.T @ table, 600).map_blocks(arrange, meta=A[:0])
        return [fn.nystrom(M, rank, method=method, rng=0) for M in (fn.Gram(tall), square)]

    for found, wanted in zip(results(layout), results(np.ascontiguousarray), strict=True):
        assert_array_equal(found.eigenvectors, wanted.eigenvectors)
        assert found.trace_bounds() == wanted.trace_bounds()


def test_passes_that_overlap_leave_the_settings_of_dask_as_they_were():
    setting = "distributed.admin.large-graph-warning-threshold"
    before, passes = dask.config.get(setting), []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(2):
            begun, released = threading.Event(), threading.Event()

            def held(chunk, begun=begun, released=released):
                begun.set()
                assert released.wait(30)
                return chunk

            array = chunked(A, N).map_blocks(held, name=f"held-{len(passes)}", meta=A[:0])
            passes.append((released, pool.submit(fn.nystrom, array, omega=X[:5].T)))
            assert begun.wait(30)
        for released, result in passes:  # the first to begin is the first to end
            released.set()
            result.result()
    assert dask.config.get(setting) == before


class TestOnACluster:
    @pytest.fixture(scope="class")
    @staticmethod
    def client():
        with (
            distributed.LocalCluster(
                n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            ) as cluster,
            distributed.Client(cluster) as client,
        ):  # fmt: skip
            yield client

    def test_the_result_is_that_in_memory(self, client):
        here = os.getpid()

        def on_a_worker(chunk):
            assert os.getpid() != here
            return chunk

        array = chunked(A).map_blocks(on_a_worker, meta=A[:0])
        held, table = chunked(A, 60).persist(), chunked(X, (100, 70)).persist()
        for matrix in array, held, held[:, :].T, fn.Gram(table), table.T @ table:
            assert_same(fn.nystrom(matrix, 10, q=2, rng=1), fn.nystrom(A, 10, q=2, rng=1))
        assert_array_equal(as_matrix(held).diagonal, A.diagonal())

    def test_omega_is_not_sent_and_only_y_comes_back(self, client):
        n, rank, traffic = 2000, 50, []

        def metered(graph, keys, **options):
            found = client.get(graph, keys, **options)
            sent = distributed.protocol.pickle.dumps(graph)
            traffic.append((len(sent), sum(a.nbytes for parts in found for a in parts)))
            return found

        with dask.config.set(scheduler=metered):
            found = fn.nystrom(da.ones((n, n), chunks=500), rank, rng=0)
        assert_allclose(found.eigenvalues, [n])
        [(sent, received)] = traffic
        assert sent < n * rank * 8 / 20
        assert received == n * (rank + 6) * 8  # the diagonal, and five vectors from the check

    def test_a_large_block_is_sent_without_a_warning(self, client):
        n = 30_000
        found = fn.nystrom(fn.Gram(da.ones((2, n), chunks=(1, n))), 50, q=2, rng=0)
        assert_allclose(found.eigenvalues, [2 * n])

    @pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
    def test_a_worker_killed_in_mid_run_changes_no_bit(self, client, tmp_path):
        here = os.getpid()
        # Chunks this large are summed in several parts, and travel without being copied.
        table = np.random.default_rng(1).standard_normal((2000, 1000))

        def fatal(chunk, block_id=None):
            assert os.getpid() != here
            if block_id == (2, 1) and not (tmp_path / "killed").exists():
                (tmp_path / "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return chunk

        def run(array):  # a given omega has to be sent, and must outlive the worker
            return fn.nystrom(fn.Gram(array), omega=table[:10].T)

        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 GB"}):
            wanted = run(chunked(table, 500))
            found = run(chunked(table, 500).map_blocks(fatal, meta=A[:0]))
        assert (tmp_path / "killed").exists()
        assert_array_equal(found.eigenvectors, wanted.eigenvectors)
        assert found.trace_bounds() == wanted.trace_bounds()
        client.wait_for_workers(2)  # the cluster closes cleanly once it has replaced the worker
