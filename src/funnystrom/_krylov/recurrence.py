"""f(A)·B by one three-term recurrence for each column, in bounded memory."""

from collections.abc import Sequence

import numpy as np

from funnystrom._krylov.actions import Errors, divided_differences
from funnystrom._krylov.lanczos import Lanczos, reciprocal
from funnystrom._krylov.rounding import Domain, RoundedSpectrum
from funnystrom._matrices import Matrix
from funnystrom._support.functions import Function
from funnystrom_core import spectra, tall
from funnystrom_core.arrays import Array, new_block

BASIS_BYTES = 1 << 29  # Lanczos vectors beyond this are not kept, but computed a second time
_LEAST_STEPS = 3  # before the error of a user's f counts


class LanczosAction:
    """f(A)·b ≈ ‖b‖·Q·f(T)·e₁, for each column b. It takes over `start` and its `product`."""

    def __init__(
        self,
        A: Matrix,
        f: Function,
        domain: Domain,
        start: Array,
        product: Array | None = None,
        second_pass: bool = True,
    ) -> None:
        self.A = A
        self.f = f
        self.domain = domain
        self._run = Lanczos(A, start, product)
        self._room = max(BASIS_BYTES // start.nbytes, 1) if second_pass else np.inf
        self._basis = [start, self._run.current]
        self._scales = [reciprocal(self._run.norms)]
        self._replay: Lanczos | None = None
        self._solved: tuple[Array, Errors] | None = None

    def advance(self, steps: int) -> None:
        while self._run.steps < steps and not self._run.exhausted:
            self._solved = None
            self._scales.append(self._run.scale)
            if len(self._basis) < self._room:
                self._run.step(new_block(self._basis[0].shape, self.A.dtype))
                self._basis.append(self._run.current)
                continue
            if self._replay is None:
                self._replay, self._run = self._run, self._run.fork()
            self._run.step()

    def errors(self, column: int | None = None) -> Errors:
        return (self._solve_all() if column is None else self._solve([column]))[1]

    def result(self) -> tuple[Array, Errors]:
        run, replay = self._run, self._replay
        weights, errors = self._solve_all()
        unit = float(np.abs(weights).max()) or 1.0
        factors = weights / unit * np.array(self._scales) * run.norms
        result = np.zeros_like(self._basis[0])
        kept = min(len(self._basis), run.steps)
        tall.add_scaled(self._basis[:kept], factors[:kept], result)
        if replay is not None:
            for index in range(kept, run.steps):
                replay.step()
                tall.add_scaled([replay.current], factors[index : index + 1], result)
            drift = _divergence(run, replay, weights) * run.norms
            errors = errors._replace(truncation=errors.truncation + drift)
        with np.errstate(over="ignore"):
            result *= unit
        return result, errors

    def _solve_all(self) -> tuple[Array, Errors]:
        self._solved = self._solved or self._solve(range(len(self._run.norms)))
        return self._solved

    def _solve(self, columns: Sequence[int]) -> tuple[Array, Errors]:
        """f(T)·e₁ for some columns, and their errors."""
        run = self._run
        alpha, beta = run.coefficients()
        weights = np.zeros((run.steps, len(columns)))
        truncation, rounding = np.zeros((2, len(columns)))
        singular = False
        for i, j in enumerate(columns):
            if m := run.lengths[j]:
                nodes, vectors = spectra.eigh_tridiagonal(alpha[j, :m], beta[j, :m])
                ritz = RoundedSpectrum.of(self.A, self.f, self.domain, nodes)
                weights[:m, i] = vectors @ (ritz.values * vectors[0])
                truncation[i] = self._truncation(ritz, vectors, beta[j, :m])
                rounding[i] = ritz.error_in_vectors(vectors[:1].T, self.A.n)[0]
                singular |= bool(ritz.null.any())
        norms = run.norms[list(columns)]
        with np.errstate(over="ignore"):
            parts = np.hypot.reduce(weights, axis=0, initial=0), truncation, rounding
            lengths, truncation, rounding = (part * norms for part in parts)
        return weights, Errors(lengths, truncation, rounding, singular, norms)

    def _truncation(self, ritz: RoundedSpectrum, vectors: Array, beta: Array) -> float:
        """The error is βₘ·g(A)·qₘ₊₁ with g(x) = eₘᵀ·f[T, x]·e₁, a divided difference.

        This follows from the recurrence alone, so it holds when orthogonality is lost. We take
        the largest |g| on a grid over the spectrum; for the built-in f it lies at the floor.
        """
        if not beta[-1]:
            return 0.0
        floor = self.domain.floor
        slopes = divided_differences(ritz, floor, 2 * beta[-1] * abs(vectors[-1, -1]), beta[-1])
        with np.errstate(invalid="ignore", over="ignore"):
            g = np.abs(slopes @ (vectors[0] * vectors[-1]))
        g = g[np.isfinite(g)]
        if floor <= ritz.delta and self.f.has_pole:
            # Near a pole g is f times the residual of CG, a product in which nothing cancels.
            with np.errstate(divide="ignore"):
                residual = np.exp(np.minimum(np.log(beta / np.abs(ritz.eigenvalues)).sum(), 0))
            at_pole = np.abs(self.f.attempt(np.array([ritz.delta])))
            g = np.append(g, np.nan_to_num(residual * at_pole))
        trusted = g.size and (self.f.alternating or len(beta) >= _LEAST_STEPS)
        return float(g.max()) if trusted else np.inf


def _divergence(run: Lanczos, replay: Lanczos, weights: Array) -> Array:
    """The harm done if A's products did not repeat in the second pass, as those of a noisy A."""
    first, second = run.coefficients()[0], replay.coefficients()[0]
    drift = np.abs(first[:, : replay.steps] - second) / (np.abs(first).max() or 1.0)
    return np.asarray(np.hypot.reduce(drift.T * weights[: replay.steps], axis=0, initial=0))
