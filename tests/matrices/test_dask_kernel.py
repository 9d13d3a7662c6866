"""A kernel of Dask's points gives what one of an array does, from tiles on the workers."""

import os
import pickle
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from support import ROUTES, distance, holds, on_route, rbf

import funnystrom as fn

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

X = np.random.default_rng(0).random((1100, 2))
V = np.random.default_rng(1).standard_normal((1100, 3))
POINTS = da.from_array(X, (300, 1))


def callback(left, right):
    return np.exp(-cdist(left, right, "sqeuclidean") / 2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["rbf", "matern12", callback])
def test_products_and_entries(kind, dtype):
    K, local = (fn.Kernel(each.astype(dtype), kind, lengthscale=0.2) for each in (POINTS, X))
    tolerance = 100 * np.finfo(dtype).eps
    for read in (
        lambda A: A @ V,
        lambda A: A.toarray(),
        lambda A: A.diagonal(),
        lambda A: A.cross(X[:5]) @ V,
        lambda A: A.cross(X[:5]).T @ V[:5],
        lambda A: A.cross(X[:5]).toarray(),
    ):
        assert read(K).dtype == dtype
        assert distance(read(K), read(local)) < tolerance


@pytest.mark.parametrize("route", ROUTES)
def test_the_likelihood_and_its_gradient_on_every_route(route, monkeypatch):
    options = {"shift": np.linspace(0.5, 1, len(X)), "gradient": True, "rng": 0}
    K, local = (fn.Kernel(each, "matern32", lengthscale=[0.2, 0.3]) for each in (POINTS, X))
    with monkeypatch.context() as patch:
        on_route("cholesky", patch)
        truth = fn.log_likelihood(local, V[:, 0], **options)
    on_route(route, monkeypatch)
    found = fn.log_likelihood(K, V[:, 0], confidence=0.999, **options)
    assert found.method == ROUTES[route]
    assert holds(found, truth.value)
    assert holds(found.gradient, truth.gradient.value).all()


def test_a_pickle_stays_on_the_workers_and_compress_does_not():
    K = fn.Kernel(POINTS, lengthscale=0.2)
    with pytest.importorskip("dask").config.set(scheduler=lambda *_, **__: 1 / 0):
        with pytest.raises(ZeroDivisionError):
            pickle.loads(pickle.dumps(K)) @ V
        assert distance(K.compress() @ V, rbf(X, 0.2) @ V) < 1e-7


class TestOnACluster:
    @pytest.fixture(scope="class")
    @staticmethod
    def client():
        options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
        options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with (
            distributed.LocalCluster(n_workers=2, **options) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client

    def test_no_call_computes_a_tile_on_the_client(self, client):
        here = os.getpid()

        def kernel(left, right):
            assert os.getpid() != here
            return np.exp(-cdist(left, right, "sqeuclidean") / 2)

        K, dense = fn.Kernel(POINTS[:600], kernel, lengthscale=0.3), rbf(X[:600], 0.3)
        S, y = dense + np.eye(600), V[:600, 0]
        logdet = fn.logdet(K, shift=1, rtol=1e-4, rng=0)
        assert_allclose(logdet.value, np.linalg.slogdet(S)[1], rtol=1e-4)
        for method in "cholesky", "nystrom", "vecchia":
            x = fn.factorize(K, shift=1, method=method, rng=0).solve(y)
            assert distance(S @ x, y) < 1e-8
        for method in "pivoted", "gaussian":
            assert distance(fn.nystrom(K, 100, method=method, rng=0).toarray(), dense) < 1e-6
        assert fn.log_likelihood(K, y, shift=1, gradient=True, rng=0).converged
        assert_allclose(K.cross(X[:3]) @ y, dense[:3] @ y)

    @pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
    def test_a_worker_killed_in_mid_product_changes_no_bit(self, client, tmp_path):
        armed = tmp_path / "armed"

        def kernel(left, right):
            try:
                armed.unlink()
                os.kill(os.getpid(), signal.SIGKILL)
            except FileNotFoundError:
                return np.exp(-cdist(left, right, "sqeuclidean") / 2)

        K, compiled = fn.Kernel(POINTS, kernel), fn.Kernel(POINTS)
        before = K @ V
        armed.touch()
        assert_array_equal(K @ V, before)
        assert not armed.exists()
        assert distance(compiled @ V, before) < 1e-13
        client.wait_for_workers(2)
