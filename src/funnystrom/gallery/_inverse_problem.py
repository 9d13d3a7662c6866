"""A Bayesian inverse problem: the initial state of a parabolic equation, from a few sensors.

Second differences, with a mirrored node beyond the Neumann side, give a Laplacian that is
symmetric under the trapezoidal rule's weights W. Its eigenvectors are sines, so

    −Δ = W^(−1/2)·Q·diag(ω)·Qᵀ·W^(1/2)

for an orthogonal fast transform Q. That solves the equation with no error in time.
"""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from funnystrom._matrices import Matrix
from funnystrom._matrices.blackbox import BlackBox
from funnystrom._support import checks
from funnystrom.gallery._problem import Problem
from funnystrom_core.arrays import Array

_SENSORS = np.arange(1, 8) / 8  # along each axis
_TIMES = np.array([1.0, 1.5, 2.0])
_READINGS = len(_TIMES), len(_SENSORS), len(_SENSORS)
_COUNT = len(_TIMES) * len(_SENSORS) ** 2
_MOST_GROWTH = 650  # the logarithm of a factor that leaves room below the largest float


def _to_modes(field: Array) -> Array:
    """Qᵀ: whole sine waves in x, and odd quarter waves in y."""
    along_x = scipy.fft.idst(field, 1, axis=-2, norm="ortho")
    return scipy.fft.idst(along_x, 2, axis=-1, norm="ortho", overwrite_x=True)


def _to_nodes(modes: Array) -> Array:
    """Q."""
    along_x = scipy.fft.dst(modes, 1, axis=-2, norm="ortho")
    return scipy.fft.dst(along_x, 2, axis=-1, norm="ortho", overwrite_x=True)


def _interpolation(nodes: Array, grid: int) -> Array:
    """From values at the nodes of one axis to values at its sensors, linearly."""
    return np.asarray(np.maximum(1 - grid * np.abs(_SENSORS[:, None] - nodes), 0))


class InverseProblem(Problem):
    """SᵀFᵀFS/σ², for the map F from initial state to readings and the prior covariance SSᵀ."""

    def __init__(self, grid: int, kappa: float, reaction: float, noise: float, workers: int):
        super().__init__((grid - 1) * grid, np.dtype(np.float64))
        self._noise, self._workers = noise, workers
        self._axes = x, y = np.arange(1, grid) / grid, np.arange(1, grid + 1) / grid
        self._root_weights = np.where(y < 1, 1, np.sqrt(0.5)) / grid
        in_x, in_y = ((2 * grid * np.sin(np.pi / 2 * z)) ** 2 for z in (x, y - 0.5 / grid))
        self._omega: Array = np.add.outer(in_x, in_y)
        self._rates = reaction - kappa * self._omega
        self._growth = self._evolution(_TIMES[:, None, None])
        # What each mode is worth at each sensor, axis by axis.
        self._seen_x = scipy.fft.idst(_interpolation(x, grid), 1, norm="ortho")
        self._seen_y = scipy.fft.idst(_interpolation(y, grid) / self._root_weights, 2, norm="ortho")

    @property
    def nodes(self) -> Array:
        """The point (x, y) of each unknown, in shape (n, 2). y runs fastest."""
        return np.stack(np.meshgrid(*self._axes, indexing="ij"), axis=-1).reshape(-1, 2)

    @property
    def forward(self) -> "LinearOperator[Any]":
        """F, of shape (147, n), with readings ordered by time, x and y. ``F.T`` is the adjoint."""
        return self._operator(_COUNT, self._forward, self._adjoint_solve)

    @property
    def prior_root(self) -> "LinearOperator[Any]":
        """S, which turns standard normal numbers into a draw from the prior."""
        return self._operator(
            self.shape[0],
            lambda z: self._smooth(self._field(z)) / self._root_weights,
            lambda z: self._smooth(self._field(z) / self._root_weights),
        )

    @property
    def prior_precision(self) -> "scipy.sparse.csr_array[Any]":
        """(SSᵀ)⁻¹ = K·M⁻¹·K, for the stiffness matrix K and the lumped mass matrix M."""
        (nx, ny), sparse = self._omega.shape, scipy.sparse
        in_x, in_y = (
            sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)).tolil()
            for m in (nx, ny)
        )
        in_y[-1, -1] = 1  # half a cell, on the Neumann side
        weights = self._root_weights**2
        across = sparse.kron(in_x, sparse.diags_array(weights / weights[0]))
        K = across + sparse.kron(sparse.eye_array(nx), in_y)
        return sparse.csr_array(K @ sparse.diags_array(1 / np.tile(weights, nx)) @ K)

    def solve(self, theta: ArrayLike, t: float) -> Array:
        """The state at time t ≥ 0 that starts from `theta`. Both have shape (n,)."""
        state = checks.finite_array("theta", theta)
        if state.shape != self.shape[:1]:
            raise ValueError(f"theta must have shape {self.shape[:1]}, not {state.shape}")
        t, fastest = checks.non_negative("t", t), float(self._rates.max())
        if t * fastest > _MOST_GROWTH:
            raise ValueError(
                f"t must be at most {_MOST_GROWTH / fastest:.4g}, or the state overflows, not {t}"
            )
        modes = _to_modes(self._field(state) * self._root_weights)
        modes *= self._evolution(t)
        return np.ravel(_to_nodes(modes) / self._root_weights)

    def _operator(self, rows: int, matvec: Any, rmatvec: Any) -> "LinearOperator[Any]":
        flat = (lambda x: matvec(x).ravel()), (lambda x: rmatvec(x).ravel())
        return LinearOperator((rows, self.shape[0]), *flat, dtype=self.dtype)

    def _field(self, vector: Array) -> Array:
        return vector.reshape(self._omega.shape)

    def _evolution(self, t: Array | float) -> Array:
        """The factor on each mode after time t. Those that have died are zero, not subnormal."""
        exponents = t * self._rates
        return np.exp(np.where(exponents > exponents.max() - 200, exponents, -np.inf))

    def _smooth(self, field: Array) -> Array:
        return _to_nodes(_to_modes(field) / self._omega)

    def _observe(self, modes: Array) -> Array:
        """The readings, from the modes of the initial state."""
        return np.asarray(self._seen_x @ (self._growth * modes) @ self._seen_y.T)

    def _inject(self, readings: Array) -> Array:
        """The transpose of `_observe`: readings are point sources, and time runs backwards."""
        sources = self._seen_x.T @ readings.reshape(_READINGS) @ self._seen_y
        return np.asarray(np.einsum("tij,tij->ij", self._growth, sources))

    def _forward(self, theta: Array) -> Array:
        return self._observe(_to_modes(self._field(theta) * self._root_weights))

    def _adjoint_solve(self, readings: Array) -> Array:
        return np.asarray(_to_nodes(self._inject(readings)) * self._root_weights)

    def _product(self, z: Array) -> Array:
        """One forward and one adjoint solve. The transforms between S and F cancel."""
        readings = self._observe(_to_modes(self._field(z)) / self._omega)
        return _to_nodes(self._inject(readings / self._noise**2) / self._omega).ravel()

    def _as_matrix(self) -> Matrix:
        return BlackBox(
            self.shape, self.dtype, self._product, None, trace=self.trace(), workers=self._workers
        )

    def _entries(self) -> Array:
        modes = np.array([self._inject(unit) for unit in np.eye(_COUNT)]) / self._omega
        rows = _to_nodes(modes).reshape(_COUNT, -1) / self._noise
        return rows.T @ rows

    def _spectrum(self) -> Array:
        """Those of FSSᵀFᵀ/σ², the 147 × 147 covariance of the readings, and zeros."""
        x, y = (seen[:, None] * seen for seen in (self._seen_x, self._seen_y))
        gains = self._growth / (self._noise * self._omega)
        blocks = [np.einsum("aci,tij,bdj->abtcd", x, g * gains, y, optimize=True) for g in gains]
        values = np.linalg.eigvalsh(np.reshape(blocks, (_COUNT, _COUNT)))[::-1][: self.shape[0]]
        return np.pad(np.maximum(values, 0), (0, self.shape[0] - len(values)))


def inverse_problem(
    grid: int = 40,
    *,
    kappa: float = 0.01,
    reaction: float = 1.0,
    noise: float = 1.0,
    workers: int = 1,
) -> InverseProblem:
    """The prior-preconditioned Hessian A of a Bayesian inverse problem, by PDE solves.

    The unknown is the initial state of uₜ = κΔu + λu on the unit square, with ∂u/∂n = 0 at y = 1
    and u = 0 on the other sides. Sensors at (i/8, j/8), for i, j = 1, …, 7, read u at the times
    1, 1.5 and 2. The prior is Gaussian with the covariance operator (−Δ)⁻² under the same
    boundary conditions, so the spectrum of A converges as the grid is refined. The expected
    information gain is ½·log det(I + A).

    Parameters
    ----------
    grid : int
        The cells along each side. There are n = (grid − 1)·grid unknowns. The sensors lie on
        nodes if `grid` is a multiple of 8, and otherwise interpolate bilinearly.
    kappa, reaction : float
        The diffusivity κ and the growth rate λ.
    noise : float
        σ, the standard deviation of each reading's independent error.
    workers : int
        How many products run at once, each in a thread.

    Returns
    -------
    LinearOperator
        A = SᵀFᵀFS/σ², at one forward and one adjoint solve a product. Besides ``eigenvalues``,
        ``trace()`` and ``toarray()``, it has the LinearOperators ``forward`` (F) and
        ``prior_root`` (S), the sparse ``prior_precision`` (SSᵀ)⁻¹, the grid's ``nodes``, and
        ``solve(theta, t)`` for a whole state.

    Examples
    --------
    >>> A = fn.gallery.inverse_problem()
    >>> A.shape, A.forward.shape
    ((1560, 1560), (147, 1560))
    >>> round(fn.funnystrom(A, fn.log1p, 100, rng=0).trace() / 2, 2)
    2.33
    """
    grid = checks.integer("grid", grid, 2)
    checks.fits_in_memory(f"grid={grid}", 128 * grid**2, "take a coarser grid")
    if checks.real("reaction", reaction) > 100:
        raise ValueError(f"reaction must be at most 100, or the state overflows, not {reaction}")
    if not 1e-50 <= checks.positive("noise", noise) <= 1e50:
        raise ValueError(f"noise must lie between 1e-50 and 1e50, to keep A in range, not {noise}")
    return InverseProblem(
        grid,
        checks.positive("kappa", kappa),
        float(reaction),
        float(noise),
        checks.integer("workers", workers, 1),
    )
