"""Labelled tables are matched to a stream by name, or refused."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funnystrom as fn

pd = pytest.importorskip("pandas")

NAMES = ["width", "age", "mass", "größe", "index", "columns"]
SHUFFLE = [2, 0, 5, 1, 3, 4]
X = np.random.default_rng(0).standard_normal((20, 6)) * np.arange(1, 7)
A = X.T @ X
FRAME = pd.DataFrame(X, columns=NAMES)
SQUARE = pd.DataFrame(A, NAMES, NAMES)


class Table:
    """As polars has it: a list of names, and no index."""

    def __init__(self, frame):
        self.columns = list(frame.columns)
        self.shape = frame.shape
        self.values = frame.to_numpy()

    def __array__(self, dtype=None, copy=None):
        return self.values


def begun(first=FRAME):
    s = fn.Sketch(6, 6, rng=0)
    s.add_samples(first)
    return s


def assert_holds(sketch, matrix):
    assert_allclose(sketch.nystrom().toarray(), matrix, atol=1e-9)


def by_series(s):
    for _, sample in FRAME.iloc[:, SHUFFLE].iterrows():
        s.add_samples(sample)


def by_rows(s):
    s.add_rows(3, SQUARE.iloc[[5, 3, 4], SHUFFLE])
    s.add_rows(2, SQUARE.iloc[2, SHUFFLE])
    s.add_rows(0, SQUARE.iloc[:2, SHUFFLE].reset_index(drop=True))


@pytest.mark.parametrize(
    "feed",
    [
        lambda s: s.add_samples(FRAME.iloc[:, SHUFFLE]),
        lambda s: s.add_samples(Table(FRAME.iloc[:, SHUFFLE])),
        lambda s: s.add_samples(X),
        lambda s: s.update(SQUARE.iloc[SHUFFLE, SHUFFLE]),
        lambda s: s.update(SQUARE.iloc[::-1, SHUFFLE]),
        lambda s: s.update(Table(SQUARE.iloc[SHUFFLE, SHUFFLE])),
        lambda s: s.update(fn.Gram(FRAME.iloc[:, SHUFFLE])),
        lambda s: s.merge(begun()),
        lambda s: s.merge(begun(X)),
        by_series,
        by_rows,
    ],
)
def test_every_update_is_matched_by_name_and_keeps_the_labels(feed):
    s = begun()
    feed(s)
    assert_holds(s, 2 * A)
    s.add_samples(FRAME.iloc[:, ::-1])
    assert_holds(s, 3 * A)


@pytest.mark.parametrize(
    "feed",
    [
        lambda s: s.update(SQUARE),
        lambda s: s.update(fn.Gram(FRAME)),
        lambda s: s.add_rows(0, SQUARE),
        lambda s: s.merge(begun()),
        lambda s: (s.add_samples(FRAME[:0]), s.add_samples(X)),
    ],
)
def test_any_update_can_be_the_first_with_labels(feed):
    s = begun(X)
    feed(s)
    s.add_samples(FRAME.iloc[:, SHUFFLE])
    assert_holds(s, 3 * A)


@pytest.mark.parametrize(
    "columns", [range(6), pd.MultiIndex.from_product([["x", "y"], [1, 2, 3]])], ids=repr
)
def test_labels_need_not_be_text(columns):
    frame = pd.DataFrame(X, columns=columns)
    s = begun(frame)
    s.add_samples(frame.iloc[:, SHUFFLE])
    assert_holds(s, 2 * A)


def test_the_count_that_pandas_gives_to_rows_is_no_label():
    s = fn.Sketch(6, 6, rng=0)
    s.add_rows(4, pd.DataFrame(A[4:]))
    s.add_rows(0, pd.DataFrame(A[:4]))
    assert_holds(s, A)


@pytest.mark.parametrize(
    ("feed", "words"),
    [
        (lambda s: s.add_samples(FRAME.rename(columns={"age": "Age"})), "lack 'age'.*have 'Age'"),
        (lambda s: s.add_samples(FRAME.assign(extra=1.0)), "have 'extra'"),
        (lambda s: s.add_samples(FRAME.iloc[0, 1:]), "lack 'width'"),
        (lambda s: s.add_samples(pd.DataFrame(X)), "plain array"),
        (lambda s: s.update(pd.DataFrame(A)), "columns of H"),
        (lambda s: s.add_rows(0, SQUARE.iloc[1:3]), "start=0.*lack 'width'.*have 'mass'"),
        (lambda s: s.add_rows(0, SQUARE.iloc[1]), "start=0.*lack 'width'.*have 'age'"),
        (lambda s: s.merge(begun(FRAME.iloc[:, SHUFFLE])), "'mass' for column 0.*'width'"),
    ],
)
def test_labels_that_disagree_are_refused_and_change_nothing(feed, words):
    s = begun()
    before = pickle.dumps(s)
    with pytest.raises(ValueError, match=words):
        feed(s)
    assert pickle.dumps(s) == before


def test_repeated_labels_are_taken_only_in_the_same_order():
    frame = pd.DataFrame(X, columns=list("aabcde"))
    s = begun(frame)
    s.add_samples(frame)
    with pytest.raises(ValueError, match="repeat a label"):
        s.add_samples(frame.iloc[:, SHUFFLE])
    assert_holds(s, 2 * A)


def test_a_refused_table_leaves_no_labels():
    s = fn.Sketch(6, 6, rng=0)
    with pytest.raises(ValueError, match="not finite"):
        s.add_samples(FRAME.iloc[:, SHUFFLE] * np.nan)
    s.add_samples(FRAME)
    assert_holds(s, A)


def test_labels_are_saved_and_pickled(tmp_path):
    begun().save(tmp_path / "stream.npz")
    with np.load(tmp_path / "stream.npz") as file:
        assert file["version"] == 1
        assert file["labels"].tolist() == NAMES
    for s in fn.load(tmp_path / "stream.npz"), pickle.loads(pickle.dumps(begun())):
        s.add_samples(FRAME.iloc[:, SHUFFLE])
        assert_holds(s, 2 * A)
