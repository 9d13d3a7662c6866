import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import distance

import funnystrom as fn
from funnystrom import gallery

SMALL = {
    "algebraic": lambda: gallery.algebraic(50, 3.0, 2.0),
    "exponential": lambda: gallery.exponential(51, 3.0, 0.7),
    "squared exponential": lambda: gallery.squared_exponential(60, rng=0),
    "closed-form Matérn": lambda: gallery.matern(60, 2.0, 2.5, rng=0),
    "Bessel Matérn": lambda: gallery.matern(60, 2.0, 0.8, rng=0),
    "fewer unknowns than readings": lambda: gallery.inverse_problem(8, noise=0.3),
    "inverse problem": lambda: gallery.inverse_problem(15, noise=0.3, workers=2),
}


@pytest.mark.parametrize("name", SMALL)
def test_products_entries_spectrum_and_trace_agree(name):
    A = SMALL[name]()
    dense = A.toarray()
    X = np.random.default_rng(0).standard_normal((len(dense), 3))
    before = X.copy()
    assert distance(A @ X, dense @ X) < 1e-13
    assert distance(A.T @ X[:, 0], dense @ X[:, 0]) < 1e-13
    assert_array_equal(X, before)
    assert distance(A.eigenvalues, np.linalg.eigvalsh(dense)[::-1]) < 1e-13
    assert A.trace() == pytest.approx(np.trace(dense), rel=1e-13)
    assert_array_equal(pickle.loads(pickle.dumps(A)) @ X, A @ X)
    with pytest.raises(ValueError, match="read-only"):
        A.eigenvalues[0] = 0


@pytest.mark.parametrize("name", SMALL)
def test_the_trace_reaches_the_algorithms(name):
    A = SMALL[name]()
    low, high = fn.funnystrom(A, fn.log1p, 10, rng=0).trace_bounds()
    assert low < np.log1p(A.eigenvalues).sum() < high < math.inf


@pytest.mark.parametrize("n", [1, 2, 3, 40])
def test_synthetic_matrices_follow_their_definition(n):
    i = np.arange(1, n + 1)
    U = np.sqrt(2 / (n + 1)) * np.sin(np.outer(i, i) * np.pi / (n + 1))
    for A, values in (
        (gallery.algebraic(n, 5, 2), 5 / i**2),
        (gallery.exponential(n, 5, 0.8), 5 * 0.8**i),
    ):
        assert_allclose(A.eigenvalues, values, rtol=1e-14)
        assert distance(A.toarray(), U * values @ U.T) < 1e-13
        assert distance(A @ np.eye(n), U * values @ U.T) < 1e-13


def test_squared_exponential_follows_its_definition():
    A = gallery.squared_exponential(500, 0.3, rng=1)
    assert_allclose(A.toarray(), np.exp(-(np.subtract.outer(A.points, A.points) ** 2) / 0.6))
    assert abs(A.points.mean()) < 0.15
    assert abs(A.points.std() - 1) < 0.1
    assert_array_equal(gallery.squared_exponential(500, rng=1).points, A.points)


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.5, 2.5, 3.7, 40])
def test_matern_follows_its_definition_and_its_limit(nu):
    alpha = 1.7
    A = gallery.matern(30, alpha, nu, rng=2)
    near = 1e-13 if nu < 10 else 1e-5
    r = alpha * np.maximum(np.abs(np.subtract.outer(A.points, A.points)), near)
    scale = math.sqrt(math.pi) / (2 ** (nu - 1) * math.gamma(nu + 0.5) * alpha ** (2 * nu))
    assert_allclose(A.toarray(), scale * (r**nu * scipy.special.kv(nu, r)), rtol=1e-11)


def finite_differences(grid):
    """The Laplacian, node by node, and the trapezoidal weights."""
    index = {(i, j): (i - 1) * grid + j - 1 for i in range(1, grid) for j in range(1, grid + 1)}
    laplacian = -4 * np.eye(len(index))
    for (i, j), row in index.items():
        for neighbour in (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1 if j < grid else j - 1):
            if neighbour in index:
                laplacian[row, index[neighbour]] += 1
    return laplacian * grid**2, np.array([0.5 if j == grid else 1 for _, j in index]) / grid**2


@pytest.mark.parametrize("grid", [8, 16])
def test_the_inverse_problem_matches_a_dense_matrix_exponential(grid):
    A = gallery.inverse_problem(grid, kappa=0.02, reaction=0.7, noise=0.5)
    laplacian, weights = finite_differences(grid)
    identity = np.eye(len(laplacian))
    flows = [scipy.linalg.expm(t * (0.02 * laplacian + 0.7 * identity)) for t in (1, 1.5, 2)]
    sensors = np.all((8 * A.nodes % 1 == 0) & (A.nodes < 1), axis=1)
    F = np.vstack([flow[sensors] for flow in flows])
    S = np.linalg.inv(-laplacian) / np.sqrt(weights)
    assert F.shape == (147, len(identity))
    assert distance(A.forward @ identity, F) < 1e-13
    assert distance(A.prior_root @ identity, S) < 1e-13
    assert distance(A @ identity, S.T @ F.T @ F @ S / 0.25) < 1e-13
    assert distance(A.solve(F[0], 1.5), flows[1] @ F[0]) < 1e-13


@given(st.integers(2, 50), st.integers(0, 2**32))
def test_the_adjoints_are_adjoint(grid, seed):
    A, rng = gallery.inverse_problem(grid), np.random.default_rng(seed)
    for B in A.forward, A.prior_root, A:
        y, x = (rng.standard_normal(size) for size in B.shape)
        assert abs(y @ (B @ x) - x @ (B.T @ y)) < 1e-13 * np.linalg.norm(y) * np.linalg.norm(B @ x)


@pytest.mark.parametrize("grid", [40, 50, 100])
def test_readings_approach_the_equations_own_solution_at_second_order(grid):
    def mode(x, y):
        return np.sin(np.pi * x) * np.sin(1.5 * np.pi * y)

    A, at = gallery.inverse_problem(grid), np.arange(1, 8) / 8
    growth = np.exp((1 - 0.01 * 3.25 * np.pi**2) * np.array([1, 1.5, 2]))
    wanted = np.multiply.outer(growth, mode(at[:, None], at)).ravel()
    assert distance(A.forward @ mode(*A.nodes.T), wanted) < 4 / grid**2


def test_the_information_gain_converges_with_the_grid():
    gains = [np.log1p(gallery.inverse_problem(grid).eigenvalues).sum() for grid in (40, 80, 160)]
    assert (gains[0] - gains[1]) / (gains[1] - gains[2]) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gallery.algebraic(0), ValueError, "n must be at least 1"),
        (lambda: gallery.algebraic(5.5), TypeError, "n must be an integer"),
        (lambda: gallery.algebraic(5, 1, -1), ValueError, "c must be positive"),
        (lambda: gallery.exponential(5, 1, 1.0), ValueError, "gamma must lie strictly"),
        (lambda: gallery.exponential(2_000_000).toarray(), MemoryError, "GB"),
        (lambda: gallery.squared_exponential(5, 0), ValueError, "sigma2 must be positive"),
        (lambda: gallery.matern(10**13), MemoryError, "smaller n"),
        (lambda: gallery.matern(5, nu=0.8).points.sort(), ValueError, "read-only"),
        (lambda: gallery.inverse_problem(noise=1e-200), ValueError, "noise must lie between"),
        (lambda: gallery.inverse_problem(noise=1e200), ValueError, "noise must lie between"),
        (lambda: gallery.inverse_problem(8).solve(np.ones(56), 1e3), ValueError, "overflows"),
        (lambda: gallery.matern(5, nu=41), ValueError, "nu must be at most 40"),
        (lambda: gallery.matern(5, alpha=1e-200), ValueError, "alpha nearer to 1"),
        (lambda: gallery.inverse_problem(1), ValueError, "grid must be at least 2"),
        (lambda: gallery.inverse_problem(10**6), MemoryError, "coarser grid"),
        (lambda: gallery.inverse_problem(reaction=1e3), ValueError, "overflows"),
        (lambda: gallery.inverse_problem(8).solve(np.ones(3), 1), ValueError, r"shape \(56,\)"),
        (lambda: gallery.inverse_problem(8).solve(np.ones(56), -1), ValueError, "t must be zero"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
