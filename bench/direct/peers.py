"""The direct methods, as an expert would call them. Making one factorises S."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from bench.direct.matrices import KernelPoints, Problem

try:
    from sksparse import cholmod
except ImportError:
    cholmod = None

FACTOR, LOGDET, SOLVE, DIAGONAL = "factor", "logdet", "solve", "diagonal"
INSTALLATIONS = "SuperLU", "CHOLMOD"
SAMPLED_COLUMNS = 16  # of the inverse, whose time stands for that of all n

_PANEL = 8  # columns; SuperLU's default is slower, and we do not use it ourselves
_LARGEST_THREADED_CHOLESKY = 16_000  # SciPy 1.17.1's has crashed above this n
# Beyond these a method cannot be the fastest, and would only make the run longer.
_LARGEST_DENSIFIED = 5000  # rows of a sparse matrix
_MOST_BAND_FLOPS = 5e10
_LARGEST_SUPERLU_BESIDE_CHOLMOD = 20_000  # rows


def installation() -> str:
    """The best sparse solver here, for the peers and for us."""
    return INSTALLATIONS[cholmod is not None]


class Dense:
    """LAPACK's Cholesky factor, in place. Of a kernel only one triangle is formed."""

    name = "dense Cholesky"

    def __init__(self, problem: Problem) -> None:
        A, n = problem.A, problem.n
        if isinstance(A, KernelPoints):
            S = np.zeros((n, n))
            for rows, panel in A.upper_panels():
                S[rows, rows.start :] = panel
        else:
            S = A.toarray() if scipy.sparse.issparse(A) else A.copy()
        S.flat[:: n + 1] += problem.shift
        self._L, info = lapack.dpotrf(S.T, lower=1, clean=0, overwrite_a=1)
        if info:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def logdet(self) -> float:
        return 2 * np.log(self._L.diagonal()).sum()

    def solve(self, B: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve((self._L, True), B, check_finite=False)

    def inverse_diagonal(self) -> np.ndarray:
        """The squared lengths of the columns of L⁻¹, which overwrites L."""
        inverse = lapack.dtrtri(self._L, lower=1, overwrite_c=1)[0]
        return np.array([column[j:] @ column[j:] for j, column in enumerate(inverse.T)])


class Tridiagonal:
    """The LDLᵀ factorisation that `solveh_banded` takes for three diagonals."""

    name = "tridiagonal LDLᵀ"

    def __init__(self, problem: Problem) -> None:
        self._d, self._e, _ = lapack.dpttrf(problem.A.diagonal(), problem.A.diagonal(1))

    def logdet(self) -> float:
        return np.log(self._d).sum()

    def solve(self, B: np.ndarray) -> np.ndarray:
        return lapack.dpttrs(self._d, self._e, B)[0]


class Banded:
    """LAPACK's banded Cholesky factor, in the order given."""

    name = "banded Cholesky"

    def __init__(self, problem: Problem) -> None:
        self._order, rows, columns, values = self._entries(problem.A)
        band = np.zeros((1 + (rows - columns).max(), problem.n), order="F")
        band[rows - columns, columns] = values
        self._L = scipy.linalg.cholesky_banded(band, True, lower=True, check_finite=False)

    @staticmethod
    def _entries(A) -> tuple:
        """The order, and the rows, columns and values of the lower triangle in that order."""
        lower = scipy.sparse.tril(A)
        return slice(None), lower.row, lower.col, lower.data

    @classmethod
    def width(cls, A) -> int:
        _, rows, columns, _ = cls._entries(A)
        return int((rows - columns).max())

    def logdet(self) -> float:
        return 2 * np.log(self._L[0]).sum()

    def solve(self, B: np.ndarray) -> np.ndarray:
        X = np.empty_like(B)
        X[self._order] = scipy.linalg.cho_solve_banded(
            (self._L, True), B[self._order], check_finite=False
        )
        return X


class ReorderedBanded(Banded):
    """The same in the reverse Cuthill–McKee order."""

    name = "reordered banded Cholesky"

    @staticmethod
    def _entries(A) -> tuple:
        order = reverse_cuthill_mckee(A, symmetric_mode=True)
        lower = scipy.sparse.tril(A[order][:, order])
        return order, lower.row, lower.col, lower.data


class SuperLU:
    """SciPy's `splu` with a symmetric ordering and no pivoting."""

    name = "splu"

    def __init__(self, problem: Problem) -> None:
        self._lu = splu(
            problem.A.T,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            panel_size=_PANEL,
            options={"SymmetricMode": True},
        )

    def logdet(self) -> float:
        return np.log(self._lu.U.diagonal()).sum()

    def solve(self, B: np.ndarray) -> np.ndarray:
        return self._lu.solve(B)


class Cholmod:
    """scikit-sparse at its defaults."""

    name = "CHOLMOD"

    def __init__(self, problem: Problem) -> None:
        self._factor = cholmod.cholesky(scipy.sparse.csc_matrix(problem.A.T))

    def logdet(self) -> float:
        return self._factor.logdet()

    def solve(self, B: np.ndarray) -> np.ndarray:
        return self._factor.solve_A(B)


def candidates(problem: Problem) -> list[type]:
    """The methods that may be the fastest for this matrix."""
    A, n = problem.A, problem.n
    if not scipy.sparse.issparse(A):
        if n > _LARGEST_THREADED_CHOLESKY:
            raise ValueError(f"SciPy's threaded Cholesky may crash at n = {n:,}")
        return [Dense]
    given, reordered = Banded.width(A), ReorderedBanded.width(A)
    suits = {
        Dense: n <= _LARGEST_DENSIFIED,
        Tridiagonal: given == 1,
        Banded: n * given**2 <= _MOST_BAND_FLOPS,
        ReorderedBanded: reordered < given and n * reordered**2 <= _MOST_BAND_FLOPS,
        SuperLU: cholmod is None or n <= _LARGEST_SUPERLU_BESIDE_CHOLMOD,
        Cholmod: cholmod is not None,
    }
    return [method for method in suits if suits[method]]


class Answers(NamedTuple):
    """What a direct method found."""

    logdet: float
    residual: float
    """That of its solve."""
    places: np.ndarray
    variances: np.ndarray
    """The diagonal of the inverse at those places."""


def timed(call: Callable, *arguments) -> tuple[float, object]:
    start = time.perf_counter()
    result = call(*arguments)
    return time.perf_counter() - start, result


def answer(method: type, problem: Problem) -> tuple[dict[str, float], Answers]:
    """One factor serves all three quantities, and its seconds count in those of each."""
    n, b = problem.n, problem.b
    factoring, factor = timed(method, problem)
    summing, logdet = timed(factor.logdet)
    solving, x = timed(factor.solve, b)
    if method is Dense:
        places = np.arange(n)
        inverting, variances = timed(factor.inverse_diagonal)
    else:
        places = np.random.default_rng(0).choice(n, SAMPLED_COLUMNS, replace=False)
        ones = places, np.arange(SAMPLED_COLUMNS)
        units = np.zeros((n, SAMPLED_COLUMNS), order="F")
        units[ones] = 1
        sampling, columns = timed(factor.solve, units)
        inverting = n * min(sampling / SAMPLED_COLUMNS, solving)
        variances = columns[ones]
    seconds = {
        FACTOR: factoring,
        LOGDET: factoring + summing,
        SOLVE: factoring + solving,
        DIAGONAL: factoring + inverting,
    }
    return seconds, Answers(float(logdet), problem.residual(x), places, variances)
