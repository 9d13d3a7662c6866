"""`Nystroem` against scikit-learn's kernel matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import kernel_approximation
from sklearn.datasets import load_diabetes
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import pairwise_kernels, rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import funnystrom as fn
from funnystrom.sklearn import Nystroem

X, NEW = np.split(np.random.default_rng(0).random((500, 3)), [400])


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([Nystroem(), Nystroem(rtol=1e-3)])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def by_formula(landmarks, **options):
    """k(new, Z)·k(Z, Z)⁺·k(Z, new)."""
    C = pairwise_kernels(NEW, landmarks, **options)
    return C @ np.linalg.pinv(pairwise_kernels(landmarks, **options), 1e-12, hermitian=True) @ C.T


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        ("rbf", {"gamma": 3.0}),
        ("rbf", {}),
        ("laplacian", {}),
        ("poly", {"degree": 2}),
        ("cosine", {}),
    ],
    ids=str,
)
def test_the_features_are_those_of_its_landmarks(kernel, options, form):
    model = Nystroem(kernel, n_components=20, random_state=0, **options).fit(form(X))
    features = model.transform(form(NEW))
    assert features.shape == (100, 20)
    wanted = by_formula(X[model.component_indices_], metric=kernel, **options)
    assert_allclose(features @ features.T, wanted, atol=1e-8)


@pytest.mark.parametrize("kernel", [Matern(0.5), lambda x, y: np.exp(-np.abs(x - y).sum())])
def test_a_callable(kernel):
    model = Nystroem(kernel, n_components=8, random_state=0).fit(X[:50])
    features = model.transform(NEW)
    assert_allclose(features @ features.T, by_formula(model.components_, metric=kernel), atol=1e-10)


def test_a_precomputed_kernel():
    model = Nystroem("precomputed", n_components=20, random_state=0).fit(rbf_kernel(X))
    features = model.transform(rbf_kernel(NEW, X))
    assert_allclose(
        features @ features.T, by_formula(X[model.component_indices_], metric="rbf"), atol=1e-8
    )


def test_a_tolerance_is_met_with_few_landmarks_or_warns():
    features = Nystroem(gamma=2.0, n_components=None, rtol=1e-4, random_state=0).fit_transform(X)
    assert 1 - np.mean(np.sum(features**2, axis=1)) <= 1e-4
    tails = np.linalg.eigvalsh(rbf_kernel(X, gamma=2.0)).cumsum() / len(X)
    assert features.shape[1] < 2.5 * np.count_nonzero(tails > 1e-4)
    with pytest.warns(fn.ConvergenceWarning, match="raise n_components"):
        Nystroem(gamma=2.0, n_components=5, rtol=1e-4).fit(X)


def test_own_landmarks_may_repeat():
    landmarks = NEW[[0, 1, 2, 1, 3]]
    model = Nystroem(gamma=2.0, landmarks=landmarks).fit(X)
    features = model.transform(NEW)
    assert_allclose(model.components_, landmarks)
    assert_allclose(
        features @ features.T, by_formula(landmarks, metric="rbf", gamma=2.0), atol=1e-10
    )
    with pytest.raises(ValueError, match="3 columns of X"):
        Nystroem(landmarks=landmarks[:, :2]).fit(X)


def test_it_beats_even_sampling_on_new_points_of_real_data():
    data = load_diabetes().data

    def error(kind):
        models = (kind(gamma=10.0, n_components=80, random_state=seed) for seed in range(10))
        return np.mean(
            [1 - np.square(m.fit(data[:350]).transform(data[350:])).sum(1) for m in models]
        )

    assert error(Nystroem) < error(kernel_approximation.Nystroem)


def test_a_fit_holds_only_the_landmarks():
    model = Nystroem(n_components=10).fit(np.random.default_rng(0).random((20_000, 3)))
    assert len(pickle.dumps(model)) < 3000


def test_in_a_search_with_labelled_output():
    frame = pd.DataFrame(X, columns=list("abc"))
    pipeline = make_pipeline(Nystroem(gamma=3.0, random_state=0), Ridge(1e-6)).set_output(
        transform="pandas"
    )
    search = GridSearchCV(pipeline, {"nystroem__n_components": [2, 60]}, cv=2).fit(
        frame, np.sin(5 * X[:, 0])
    )
    assert search.best_score_ > 0.99
    assert list(search.best_estimator_[0].transform(frame).columns[:2]) == [
        "nystroem0",
        "nystroem1",
    ]


def test_float32_features_are_right_beyond_the_numerical_rank():
    narrow = X[:, :2].astype("f4")
    features = Nystroem(random_state=0).fit_transform(narrow)
    assert features.dtype == np.float32
    assert_allclose(features @ features.T, rbf_kernel(narrow.astype(float)), atol=1e-5)


@pytest.mark.parametrize(
    "options", [{"kernel": "sigmoid"}, {"kernel": "poly", "coef0": -1}], ids=str
)
def test_an_indefinite_kernel_is_left_to_scikit_learn(options):
    kinds = Nystroem, kernel_approximation.Nystroem
    found, wanted = (
        kind(n_components=9, random_state=0, **options).fit(X).transform(NEW) for kind in kinds
    )
    assert_allclose(found, wanted, atol=1e-6)
    with pytest.raises(ValueError, match="indefinite"):
        Nystroem(rtol=0.1, **options).fit(X)
