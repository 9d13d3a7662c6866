import io
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support import Counted, exact, nuclear

import funnystrom as fn

A = fn.gallery.algebraic(80, 10.0, 2.0)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="raw", dpi=20)


def curves(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_the_spectrum_is_drawn_beside_the_exact_one(ax):
    result = fn.funnystrom(A, fn.sqrt, 20, rng=0)
    assert fn.plot.spectrum(result, exact=A.eigenvalues[::-1] ** 0.5, ax=ax) is ax
    assert_allclose(curves(ax)["gaussian, 20 products"], [np.arange(1, 21), result.eigenvalues])
    assert_allclose(curves(ax)["exact"][1][:20], A.eigenvalues[:20] ** 0.5)
    assert ax.get_yscale() == "log"


def test_the_error_is_the_nuclear_one_and_lies_between_its_bounds(ax):
    found = curves(fn.plot.error(A, fn.log1p, [20, 5, 10], q=2, rng=3, ax=ax))
    truth = exact(A.toarray(), np.log1p)
    runs = [fn.funnystrom(A, fn.log1p, rank, q=2, rng=3) for rank in (5, 10, 20)]
    errors = [nuclear(truth - run.toarray()) / nuclear(truth) for run in runs]
    assert_allclose(found["error, q = 2"], [[10, 20, 40], errors])
    assert np.all(found["best of that rank"][1] < errors)
    assert np.all(found["sure bound"][1] > errors)
    bound = fn.bounds.best_split(A.eigenvalues, fn.log1p, 20, q=2).bound
    assert_allclose(found["bound on the mean"][1, -1], bound / nuclear(truth))


def test_only_what_is_known_is_drawn(ax):
    assert list(curves(fn.plot.error(A.toarray(), fn.sqrt, [2, 9], ax=ax))) == ["sure bound"]
    ax.clear()
    fn.plot.error(A.toarray(), np.tanh, [2, 9], eigenvalues=A.eigenvalues, ax=ax)
    assert list(curves(ax)) == ["error, q = 1", "best of that rank"]


def test_the_eigenvalues_of_f_are_not_taken_for_those_of_the_matrix(ax):
    with pytest.raises(ValueError, match=r"not of f\(A\)"):
        fn.plot.error(A.toarray(), fn.log1p, [5], eigenvalues=np.log1p(A.eigenvalues), ax=ax)
    fn.plot.error(A.toarray().astype(np.float32), fn.log1p, [5], eigenvalues=A.eigenvalues, ax=ax)
    assert len(ax.lines) == 4


def test_a_zero_matrix_draws_nothing(ax):
    zero = fn.nystrom(np.zeros((5, 5)), 2)
    fn.plot.spectrum(zero, exact=np.zeros(5), ax=ax)
    fn.plot.error(zero, fn.sqrt, [2, 4, 99], ax=ax)
    assert not ax.lines


def test_refusals_cost_no_products(monkeypatch):
    box = Counted(A)
    with pytest.raises(ValueError, match="unknown without eigenvalues"):
        fn.plot.error(box, fn.sqrt, [5])
    with pytest.raises(ValueError, match="all 80"):
        fn.plot.error(box, fn.sqrt, [5], eigenvalues=[1.0])
    with pytest.raises(TypeError, match="ranks must list"):
        fn.plot.error(box, fn.sqrt, 5)
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        fn.plot.error(box, fn.sqrt, [5], eigenvalues=A.eigenvalues, ax=Figure().subplots(2))
    with pytest.raises(TypeError, match="must be a LowRank"):
        fn.plot.spectrum(np.eye(3))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fn.plot.error(box, fn.sqrt, [5], eigenvalues=A.eigenvalues)
    assert box.products == 0


@pytest.mark.parametrize("values", [np.linspace(1, 2, 400), np.geomspace(1e-4, 10, 400)])
def test_the_band_of_a_density_holds_the_histogram(values):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((400, 400)))[0]
    S = fn.spectrum(Q * values @ Q.T, 350, rng=0)
    high, edges, low = fn.plot.density(S, confidence=0.999).patches[1].get_data()
    counts = np.histogram(values, edges)[0]
    assert counts.sum() > 395
    assert ((low <= counts) & (counts <= high)).all()
    with pytest.raises(ValueError, match="ascending"):
        fn.plot.density(S, bins=[2, 1])
