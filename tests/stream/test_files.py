import os
import pickle
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import PRECISIONS, distance

import funnystrom as fn
from funnystrom._matrices.dense import Dense

N = 60
X = np.random.default_rng(0).standard_normal((80, N)) * 0.9 ** np.arange(N)
A = X.T @ X


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stream.npz"


def halfway(rank=8, dtype=float):
    s = fn.Sketch(N, rank, rng=3)
    s.add_samples(X.astype(dtype))
    s.add_rows(10, A[10:35].astype(dtype))
    return s


def finished(s):
    for rows in s.missing_rows:
        s.add_rows(rows.start, A[rows].astype(s.dtype))
    return s.nystrom()


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("rank", [8, 50])
def test_a_resumed_stream_ends_on_the_same_bits(path, rank, dtype):
    s = halfway(rank, dtype)
    s.save(path)
    resumed = [fn.load(path), pickle.loads(pickle.dumps(s))]
    wanted = finished(s)
    for other in resumed:
        assert (other.updates, other.missing_rows) == (2, [range(10), range(35, N)])
        found = finished(other)
        assert_array_equal(found.eigenvectors, wanted.eigenvectors, strict=True)
        assert found.trace_bounds() == wanted.trace_bounds()


def test_format_version_1_goes_on_and_merges_on_any_processor(instruction_set):
    """The file holds rows 0 to 11 of min(i, j) + 1, for n = 20, rank 4 and the seed 1."""
    matrix = np.minimum.outer(np.arange(20), np.arange(20)) + 1
    s, rest = fn.load(Path(__file__).parents[1] / "data/sketch_v1.npz"), fn.Sketch(20, 4, rng=1)
    with fn.threads(1):
        s.add_rows(12, matrix[12:15])
    rest.add_rows(15, matrix[15:])
    s.merge(rest)
    wanted = fn.nystrom(matrix, 4, method="gaussian", rng=1)
    assert distance(s.nystrom().toarray(), wanted.toarray()) < 1e-13
    assert_allclose(s.nystrom().trace_bounds(), [wanted.trace(), 210], rtol=1e-12)


def rewrite(path, change):
    with np.load(path) as file:
        fields = dict(file)
    np.savez(path, **change(fields))


def test_a_file_from_a_machine_of_the_other_byte_order_goes_on(path):
    halfway().save(path)
    rewrite(path, lambda old: {k: a.astype(a.dtype.newbyteorder()) for k, a in old.items()})
    assert_array_equal(finished(fn.load(path)).eigenvalues, finished(halfway()).eigenvalues)


def test_an_unknown_trace_and_a_fixed_type_are_saved(path):
    s = fn.Sketch(N, 8, dtype=np.float32)
    s.update(fn.Operator(lambda x: A @ x, N))
    s.save(path)
    s = fn.load(path)
    s.update(A)
    assert (s.dtype, s.nystrom().trace_bounds()[1]) == (np.float32, np.inf)


def test_a_cut_or_altered_file_is_refused_or_unharmed(path):
    halfway(2).save(path)
    whole, wanted, refused = path.read_bytes(), finished(halfway(2)), 0
    places = range(0, len(whole), 47)
    for at in places:
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="damaged"):
            fn.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            s = fn.load(path)
        except ValueError:
            refused += 1
        else:  # the byte was one that a zip archive does not use
            assert_array_equal(finished(s).eigenvectors, wanted.eigenvectors)
    assert refused > len(places) / 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 3}, "newer.*upgrade"),
        ({"kind": "Other"}, "unknown kind"),
        ({"rank": 9}, "does not fit"),
        ({"Y": np.full((N, 8), np.nan)}, "not finite"),
        ({"rows": [[0, 10], [5, 20]]}, "row ranges"),
        ({"rows": [[0, N + 1]]}, "row ranges"),
        ({"rounding": -1.0}, "negative"),
        ({"trace": np.inf}, "infinite"),
        ({"diagonal": np.ones(3)}, "wrong shape"),
    ],
)
def test_fields_that_make_no_sense_are_named(path, change, words):
    halfway().save(path)
    rewrite(path, lambda fields: fields | change)
    with pytest.raises(ValueError, match=words):
        fn.load(path)


KILLED = """
import os, signal, sys
import numpy as np
import funnystrom as fn

s = fn.load(sys.argv[1])
s.add_samples(np.ones(s.n))

def kill_midway(frame, event, argument):
    if frame.f_code.co_name == "write_array" and frame.f_locals["array"].ndim == 1:
        os.kill(os.getpid(), signal.SIGKILL)

sys.setprofile(kill_midway)
s.save(sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_process_killed_while_saving_leaves_the_earlier_file(path):
    halfway().save(path)
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -signal.SIGKILL
    assert len(os.listdir(path.parent)) == 2  # it had begun to write
    assert_array_equal(finished(fn.load(path)).eigenvalues, finished(halfway()).eigenvalues)


@pytest.mark.parametrize("stored", [A, np.asfortranarray(A), A.astype(">f8")])
def test_the_path_of_an_npy_file_is_a_matrix(tmp_path, stored):
    np.save(tmp_path / "A.npy", stored)
    np.save(tmp_path / "X.npy", np.asfortranarray(X) if stored.flags.f_contiguous else X)
    s = fn.Sketch(N, 8, rng=3)
    s.update(tmp_path / "A.npy", weight=-1)
    s.add_rows(0, str(tmp_path / "A.npy"))
    s.add_samples(tmp_path / "X.npy")
    for found in (
        s.nystrom(),
        fn.nystrom(str(tmp_path / "A.npy"), 8, rng=3),
        fn.nystrom(fn.Gram(tmp_path / "X.npy"), 8, rng=3),
    ):
        assert distance(found.toarray(), fn.nystrom(A, 8, rng=3).toarray()) < 1e-12


def test_a_bad_npy_file_is_named(tmp_path):
    path = tmp_path / "A.npy"
    with pytest.raises(FileNotFoundError):
        fn.nystrom(path, 8)
    np.save(path, A)
    for content in (path.read_bytes()[:-8], b"", b"1, 2\n2, 5\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"A\.npy is damaged or not a \.npy file"):
            fn.nystrom(path, 8)


@pytest.mark.parametrize(("old", "new"), [(b" 'shape'", b"b'shape'"), (b"(60, 60)", b"(60,-60)")])
def test_a_damaged_header_is_named(tmp_path, path, old, new):
    np.save(tmp_path / "A.npy", A)
    halfway(N).save(path)
    for file, read in (tmp_path / "A.npy", lambda file: fn.nystrom(file, 8)), (path, fn.load):
        file.write_bytes(file.read_bytes().replace(old, new))
        with pytest.raises(ValueError, match="damaged"):
            read(file)


def test_a_failed_save_names_the_target_and_not_its_draft(path):
    path.touch()
    with pytest.raises(OSError, match=r"inside\.npz'"):
        halfway().save(path / "inside.npz")


class Watched(np.ndarray):
    """Notes the span of rows of every piece that is cut from the whole."""

    spans = None

    def __getitem__(self, index):
        if isinstance(index, slice) and index.start is not None:
            self.spans.append((index.start, index.stop))
            return np.asarray(self)[index]
        assert index == slice(2), "only the layout may be looked at outside a pass"
        return np.asarray(self)[index]

    def diagonal(self):
        raise AssertionError("the diagonal would take a pass of its own")


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("gram", [False, True])
@pytest.mark.parametrize("dtype", ["<f8", "<i2"])
def test_a_file_is_read_once_a_pass_in_order_and_not_held(tmp_path, q, gram, dtype):
    n = 4200
    stored = np.lib.format.open_memmap(tmp_path / "A.npy", "w+", dtype, (n, n))
    np.fill_diagonal(stored, 2)
    watched = stored.view(Watched)
    watched.spans = []

    class File:
        def _as_matrix(self):
            return Dense(watched, "A")

    tracemalloc.start()
    try:
        with fn.threads(1):
            found = fn.nystrom(fn.Gram(File()) if gram else File(), 4, q=q, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.trace_bounds()[1] == pytest.approx(4 * n if gram else 2 * n)
    assert len(watched.spans) > q
    assert_array_equal(np.concatenate([np.r_[a:b] for a, b in watched.spans]), [*range(n)] * q)
    assert peak < (2e6 if dtype == "<f8" else 4e7)
