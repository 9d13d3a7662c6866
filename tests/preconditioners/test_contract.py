"""What every kind in `KINDS` must do, on each system for which it makes an offer."""

import math
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from support import PRECISIONS, laplacian, rbf, spectrum, with_spectrum

import funnystrom as fn
from funnystrom._matrices import as_matrix
from funnystrom._preconditioners import KINDS, KernelVecchia, System
from funnystrom._sketches import Products
from funnystrom._support import calls

N = 64
RANK = 12
OPTIONS = {KernelVecchia: {"neighbours": 12}}  # its default would take in all of so few points
# The condition numbers are below 1e3 after scaling, and each sum has 64 terms.
TOLERANCE = {np.float64: 1e-11, np.float32: 1e-3}

POINTS = np.random.default_rng(0).standard_normal((N, 3))
MESH = laplacian(8, 0.1)[0]
ORDER = np.random.default_rng(1).permutation(N)
UNITS = scipy.sparse.diags_array(np.geomspace(0.3, 3, N)[ORDER])
DENSE = with_spectrum(spectrum("algebraic", N) + 0.2)


def stored(A, dtype):
    A = A.astype(dtype)
    return A, A.toarray() if scipy.sparse.issparse(A) else A


def black_box(dtype):
    A = DENSE.astype(dtype)
    return fn.Operator(A.dot, N, dtype=dtype), A


# Each gives an input of this precision, and the array that it stands for.
MATRICES = {
    "array": lambda dtype: stored(DENSE, dtype),
    "mesh": lambda dtype: stored(MESH, dtype),
    "shuffled mesh": lambda dtype: stored(MESH[ORDER][:, ORDER], dtype),
    "mixed units": lambda dtype: stored(scipy.sparse.csr_array(UNITS @ MESH @ UNITS), dtype),
    "kernel": lambda dtype: (
        fn.Kernel(POINTS.astype(dtype), lengthscale=0.5),
        rbf(POINTS.astype(dtype), 0.5),
    ),
    "black box": black_box,
}
SHIFTS = {"no shift": 0.0, "one shift": 0.3, "many shifts": np.linspace(0.1, 2, N)}


def system_of(matrix, shift, dtype):
    """The system, and S as an array."""
    A, array = MATRICES[matrix](dtype)
    S = array.astype(float) + np.diag(np.broadcast_to(SHIFTS[shift], N))
    system = System.of(as_matrix(A), SHIFTS[shift], inverted=True)
    system.A.survey  # noqa: B018  # every call begins with this check of the entries
    return system, S


@cache
def served(kind):
    return [
        (kind, matrix, shift, dtype)
        for matrix in MATRICES
        for shift in SHIFTS
        for dtype in PRECISIONS
        if kind.offer(system_of(matrix, shift, dtype)[0], RANK, math.inf) is not None
    ]


def name_of(case):
    kind, matrix, shift, dtype = case
    return f"{kind.__name__}, {matrix}, {shift}, {dtype.__name__}"


CASES = [case for kind in KINDS for case in served(kind)]


class Built:
    """A preconditioner, with S and W as arrays of float64."""

    def __init__(self, kind, matrix, shift, dtype):
        system, self.S = system_of(matrix, shift, dtype)
        sketch = Products(system.balanced.B, seed=0)
        sketch.grow(RANK)
        self.P = kind(system, sketch.look(), **OPTIONS.get(kind, {}))
        self.dtype = dtype
        self.tolerance = TOLERANCE[dtype]
        self.W = self.array_of(self.P.whiten)
        self.M = self.W @ self.S @ self.W.T

    def array_of(self, apply):
        return apply(np.eye(N, dtype=self.dtype)).astype(float)

    def assert_close(self, found, wanted):
        assert_allclose(found, wanted, rtol=0, atol=self.tolerance * np.abs(wanted).max())


@pytest.fixture(scope="module", params=CASES, ids=name_of)
def built(request):
    return Built(*request.param)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_has_a_name_and_a_system_that_it_serves(kind):
    assert kind.name
    assert served(kind), "add a matrix to MATRICES for which this kind makes an offer"


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_an_offer_is_a_cost_and_takes_no_products(case):
    kind, *problem = case
    system, _ = system_of(*problem)
    with calls.begin() as call:
        offer = kind.offer(system, RANK, math.inf)
    assert call.products == 0
    assert min(offer) >= 0
    assert offer.build < math.inf
    assert 0 < offer.solve(1) < offer.solve(2) < math.inf


def test_w_is_a_square_root_of_the_inverse(built):
    P, W = built.P, built.W
    built.assert_close(built.array_of(P.whiten_transposed), W.T)
    built.assert_close(built.array_of(P.solve), W.T @ W)
    built.assert_close(built.array_of(P.colour), np.linalg.inv(W))


def test_blocks_keep_their_type_and_are_left_unchanged(built):
    P, W = built.P, built.W
    maps = [(P.whiten, W), (P.whiten_transposed, W.T), (P.solve, W.T @ W)]
    for apply, array in [*maps, (P.colour, np.linalg.inv(W))]:
        for columns in 1, 3:
            x = np.random.default_rng(0).standard_normal((N, columns)).astype(built.dtype)
            before = x.copy()
            y = apply(x)
            assert_array_equal(x, before)
            assert y.dtype == built.dtype
            built.assert_close(y, array @ x)


def test_it_knows_its_determinant_and_its_inverse(built):
    P, W = built.P, built.W
    truth = -2 * np.linalg.slogdet(W)[1]
    assert P.log_determinant == pytest.approx(truth, rel=0, abs=built.tolerance)
    assert P.inverse_diagonal().dtype == np.float64
    assert_allclose(P.inverse_diagonal(), np.diag(W.T @ W), rtol=built.tolerance)
    assert P.inverse_trace == pytest.approx(np.sum(W**2), rel=built.tolerance)
    assert np.linalg.norm(W, 2) <= P.norm * (1 + built.tolerance)


def test_the_whitened_matrix_is_above_its_floor(built):
    built.assert_close(built.array_of(built.P.whitened.multiply), built.M)
    least = np.linalg.eigvalsh(built.M)[0]
    assert 0 <= built.P.domain.floor <= least + built.tolerance
    if np.all(built.P.system.shifts):
        assert built.P.domain.floor > 0


def test_the_whitened_matrix_is_the_identity_just_where_the_kind_is_exact(built):
    assert (np.abs(built.M - np.eye(N)).max() <= built.tolerance) == built.P.exact


@pytest.mark.parametrize("power", [1, 2])
def test_any_companions_are_unbiased(built, power):
    """The mean over the columns of a Hadamard matrix is the expectation over random signs."""
    companions = built.P.companions(
        power, lambda rows: scipy.linalg.hadamard(N, built.dtype)[:rows]
    )
    if companions is None:
        return
    offsets, w = companions
    estimates = offsets if w is None else offsets - np.vecdot(w, built.S @ w, axis=0)
    W, inverse = built.W, built.W.T @ built.W
    truth = np.trace(built.S @ inverse) if power == 1 else np.trace(W.T @ built.M @ W)
    assert np.mean(estimates) == pytest.approx(truth, rel=built.tolerance)
