"""Algorithm 1 of Persson and Kressner, by the line numbers of their paper.

Line 1 draws Ω, and line 12 applies f to the eigenvalues. Those are left to the callers.
"""

import math

from funnystrom._matrices import Matrix, faults
from funnystrom._support import randomness
from funnystrom._support.randomness import Basis, SparseSigns, Stream
from funnystrom_core import axes, draw, factor, tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs

TestMatrix = Basis | SparseSigns


def nystrom(A: Matrix, omega: TestMatrix, q: int, seed: int) -> Eigenpairs:
    """The eigenpairs of Â = Y·(QᵀY)⁺·Yᵀ, where Y = AQ and Q spans A^(q−1)·Ω."""
    Q, Y = subspace_iteration(A, omega, q, seed)  # lines 2 to 7
    return from_products(A, Y, Q.core(Y), Q.orthonormal)


def from_products(
    A: Matrix, Y: Array, core: Array, orthonormal: bool, rough: bool = False
) -> Eigenpairs:
    """The same from Y, which is overwritten, and core = QᵀY. See `factor.tall_svd` for `rough`."""
    D, V, noise = core_eigenpairs(A, core, orthonormal)  # line 8
    B = factor.times_inverse_root(Y, V, D, noise)  # line 9
    return factor.tall_svd(B, rough)  # lines 10 and 11: B = UΣWᵀ, and Â = UΣ²Uᵀ


def subspace_iteration(
    A: Matrix, omega: TestMatrix, q: int, seed: int, earlier: Array | None = None
) -> tuple[TestMatrix, Array]:
    """Q and Y = AQ. Â depends only on the range of Ω, so a well-conditioned Ω needs no QR."""
    Q, Y = omega, A.sketch(omega)
    for _ in range(q - 1):
        faults.require_finite(A, tall.column_lengths(Y))
        spare = Q.array if isinstance(Q, Basis) else None
        Q = orthonormal_basis(Y, seed, earlier)
        Y = A.multiply(Q.array, out=spare)
    return Q, Y


def core_eigenpairs(A: Matrix, core: Array, orthonormal: bool) -> tuple[Array, Array, float]:
    """The eigenpairs of QᵀY, and the level up to which its eigenvalues are rounding error."""
    core, asymmetry = faults.symmetrized(A, core)
    D, V = axes.eigh(core)
    size = faults.judge_core(A, D, 1 / A.n if orthonormal else 1.0)
    # For k Gaussian columns, QᵀEQ is tr E·I plus a random part of at most about k·‖E‖.
    norm, frobenius = A.perturbation
    compression = norm if orthonormal else len(D) * norm + math.sqrt(A.n) * frobenius
    noise = factor.NOISE * A.eps * size + compression
    return D, V, max(noise, 2 * asymmetry, -2 * float(D[-1]))


def orthonormal_basis(X: Array, seed: int, earlier: Array | None = None) -> Basis:
    """The QR of X, in place, with columns orthogonal to any `earlier` ones as well.

    Where X has too low a rank, random directions make up for that.
    """
    position = 0 if earlier is None else factor.MOST_REFILLS * earlier.shape[1]

    def refill(block: Array) -> None:
        nonlocal position
        randomness.fill(block, draw.normals, seed, Stream.REFILL, position)
        position += block.shape[1]

    factor.orthonormalize(X, earlier, refill)
    return Basis(X, orthonormal=True)
