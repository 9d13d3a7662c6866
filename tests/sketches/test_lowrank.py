import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import PRECISIONS, Counted, spectrum, with_spectrum

import funnystrom as fn

VALUES = spectrum("algebraic", 60)
A = with_spectrum(VALUES)


@pytest.fixture
def root():
    return fn.funnystrom(A, fn.sqrt, 12, rng=0)


def assert_same(found, wanted):
    assert_array_equal(found.eigenvalues, wanted.eigenvalues, strict=True)
    assert_array_equal(found.eigenvectors, wanted.eigenvectors, strict=True)
    assert (found.matvecs, found.method) == (wanted.matvecs, wanted.method)
    assert found.apply(fn.log1p).trace_bounds() == wanted.apply(fn.log1p).trace_bounds()


def test_acts_as_its_array(root):
    dense, X = root.toarray(), np.random.default_rng(0).standard_normal((60, 3))
    for x in (X, X[:, 0], X + 1j * X[::-1], np.ones(60, int)):
        assert_allclose(root @ x, dense @ x, atol=1e-12)
    assert_allclose(X.T @ root.T, X.T @ dense, atol=1e-12)
    assert_allclose(root.diagonal(), dense.diagonal())
    assert_allclose(root.trace(), dense.trace())
    assert_allclose(fn.nystrom(root, 12, rng=0).eigenvalues, root.eigenvalues)


def test_functions_compose_and_keep_their_bounds(root):
    fourth = root.apply(fn.sqrt).truncate(5)
    assert_allclose(fourth.eigenvalues, np.sqrt(root.eigenvalues[:5]))
    low, high = fourth.trace_bounds()
    assert fourth.trace() < low < np.sum(VALUES**0.25) < high < np.inf


def test_the_upper_bound_fills_the_missing_trace_to_one_level():
    found = fn.nystrom(np.diag([9.0, 0.5, 1.0, 3.0, 0.5]), omega=np.eye(5)[:, :2])
    assert_allclose(found.apply(fn.sqrt).trace_bounds(), [3 + 0.5**0.5, 3 + 4 * 1.25**0.5])


def test_no_upper_bound_is_claimed_without_proof():
    assert fn.funnystrom(Counted(A), fn.sqrt, 12).trace_bounds()[1] == np.inf
    assert fn.funnystrom(A, np.tanh, 12).trace_bounds()[1] == np.inf
    assert fn.funnystrom(A, fn.power(2), 12).apply(fn.sqrt).trace_bounds()[1] == np.inf


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("matrix", [A, 0 * A])
def test_survives_saving_and_pickling(tmp_path, dtype, matrix):
    wanted = fn.funnystrom(matrix.astype(dtype), lambda x: x**0.4, 12, rng=0)
    wanted.save(tmp_path / "result")
    assert os.listdir(tmp_path) == ["result"]
    assert_same(fn.load(tmp_path / "result"), wanted)
    assert_same(pickle.loads(pickle.dumps(wanted)), wanted)


def test_opens_format_version_1():
    """The file holds funnystrom(diag(9, 4, 1, 1), sqrt, omega=eye(4)[:, :2])."""
    found = fn.load(Path(__file__).parents[1] / "data" / "lowrank_v1.npz")
    assert_allclose(found.toarray(), np.diag([3, 2, 0, 0]), atol=1e-14)
    assert_allclose(found.trace_bounds(), [5, 7])
    assert (found.matvecs, found.method) == (2, "gaussian")


def test_a_damaged_file_is_refused_or_unharmed(tmp_path):
    path, wanted = tmp_path / "a.npz", fn.nystrom(A[:4, :4], 2, rng=0)
    wanted.save(path)
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 5):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="damaged"):
            fn.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert_same(fn.load(path), wanted)
        except ValueError:
            refused += 1
    assert refused > len(whole) / 10


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 99}, "upgrade"),
        ({"format": "other"}, "not saved by"),
        ({"method": np.array([{}])}, "pickled"),
        ({"eigenvalues": np.ones(3)}, "wrong shape"),
    ],
)
def test_foreign_files_are_named(tmp_path, root, change, words):
    root.save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as fields:
        np.savez(tmp_path / "b.npz", **{**fields, **change})
    with pytest.raises(ValueError, match=words):
        fn.load(tmp_path / "b.npz")


def test_a_failed_save_leaves_the_earlier_file(tmp_path, root, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    root.save(tmp_path / "a.npz")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        root.truncate(1).save(tmp_path / "a.npz")
    assert os.listdir(tmp_path) == ["a.npz"]
    assert_same(fn.load(tmp_path / "a.npz"), root)
