"""f(A)·B by Lanczos in bounded memory, or where it costs less by blocks or a Chebyshev series."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from funnystrom._krylov import block, chebyshev
from funnystrom._krylov.lanczos import MOST_STEPS, Lanczos, next_check, reciprocal, step_cost
from funnystrom._krylov.quadrature import Domain
from funnystrom._krylov.ritz import Ritz
from funnystrom._matrices import Matrix
from funnystrom._support.functions import Function
from funnystrom_core import pool, spectra, tall
from funnystrom_core.arrays import Array, new_block

_BASIS_BYTES = 1 << 29  # Lanczos vectors beyond this are not kept, but computed a second time
_BLOCK_BYTES = 1 << 24
_CACHED_BYTES = 1 << 21  # on a block below this, Lanczos loses nothing by its extra sweeps
_FINEST_BY_BLOCKS = 1000  # ε, as a tolerance; an orthogonal basis adds rounding errors of its own


def column_groups(A: Matrix, k: int) -> Iterator[slice]:
    """Cut k columns into blocks, which are narrow if that helps the cache and costs A little."""
    width = 256
    while A.n * width * A.dtype.itemsize > _BLOCK_BYTES and width * A.dtype.itemsize > 32:
        cheap = 2 * step_cost(A, width // 2) < 1.25 * step_cost(A, width) and not A.opaque
        if not cheap and A.n * width * A.dtype.itemsize <= _BASIS_BYTES // 8:
            break
        width //= 2
    return (slice(start, min(start + width, k)) for start in range(0, k, width))


@dataclass
class Action:
    """Multiplies blocks by f(A), each column to within max(atol, rtol·‖result‖)."""

    A: Matrix
    f: Function
    domain: Domain
    rtol: float = 0.0
    atol: float = 0.0
    most_steps: int = MOST_STEPS
    recompute: bool = True
    """Whether to save memory with a second pass. If not, every vector is kept."""
    blur: float = 0.0
    """The largest `blur` of a column at the last look."""
    peak: float = 0.0
    """The largest |f| at a Ritz value so far, which stands for ‖f(A)‖."""
    _spare: list[Array] = field(default_factory=list)
    _series: chebyshev.Series | None = None
    _weighed: bool = False
    _blocks_pay: bool = True

    def __call__(self, start: Array, product: Array | None = None) -> tuple[Array, Array]:
        """f(A)·start, and a bound on each column's error. It takes over its arguments."""
        if not self._weighed:
            self._weighed, self._series = True, self._cheaper_series(start)
        if self._series:
            result, errors = self._series(start), self._series.error * tall.column_lengths(start)
            if (errors <= np.maximum(self.atol, self.rtol * tall.column_lengths(result))).all():
                return result, errors
            self._series = None
        if product is None and self._may_go_by_blocks(start.shape[1]):
            run = block.BlockLanczos(self.A, start, self._block_steps(start.shape[1]))
            if run.sees_decay() and (found := self._by_blocks(run)):
                return found
            product, self._blocks_pay = run.product, False
            del run
        return self._by_lanczos(start, product)

    def _block_steps(self, k: int) -> int:
        return min(block.room(self.A, k, _BASIS_BYTES // 2), self.most_steps)

    def _may_go_by_blocks(self, k: int) -> bool:
        floor, rounding, _ = self.domain
        free = self._blocks_pay and self.recompute and self.rtol > _FINEST_BY_BLOCKS * self.A.eps
        near_pole = self.f.has_pole and floor <= 1e6 * rounding
        return free and not near_pole and k >= 4 and self._block_steps(k) >= 8

    def _by_blocks(self, run: block.BlockLanczos) -> tuple[Array, Array] | None:
        """None if the basis fills up, or its rounding errors would exceed the tolerance."""
        history, check, most = list[tuple[int, float]](), 2, self._block_steps(run.k)
        ones = np.ones(run.k)
        while run.steps < most:
            run.step()
            if run.steps >= min(check, most):
                found = run.solve(self.f, self.domain)
                (weights, errors), peak = found.plain(), found.ritz.peak
                self.blur, self.peak = found.blur, max(self.peak, peak)
                if (excess := self._excess(weights, errors, ones).max()) <= 1:
                    if self._excess(weights, self.A.eps * peak * run.lengths, ones).max() > 1:
                        return None
                    if self._excess(*(ahead := found.ahead()), ones).max() <= 1:
                        weights, errors = ahead
                    return run.expand(weights), errors
                history.append((run.steps, excess))
                check = next_check(history, run.look_cost(), self.A.cost(run.k))
        return None

    def _cheaper_series(self, start: Array) -> chebyshev.Series | None:
        """Where products are cheap, see whether a series beats Lanczos on one column."""
        A, k = self.A, start.shape[1]
        lanczos = step_cost(A, k) + 3 * pool.MEMORY_COST * start.size  # with keeping its basis
        gain = lanczos / chebyshev.step_cost(A, k)
        free = self.recompute and (self.rtol or self.atol)
        if not (free and k >= 4 and start.nbytes > _CACHED_BYTES and gain > 1.5):
            return None
        length, before = tall.column_lengths(start[:, :1])[0], A.matvecs
        if not (length and A.survey.ceiling < np.inf):
            return None
        size = tall.column_lengths(self._by_lanczos(start[:, :1].copy())[0])[0]
        series = chebyshev.Series.within(A, self.f, max(self.atol, self.rtol * size / 2) / length)
        most = min(gain * (A.matvecs - before), self.most_steps)
        return series if series and len(series.coefficients) <= most else None

    def _by_lanczos(self, start: Array, product: Array | None = None) -> tuple[Array, Array]:
        run = Lanczos(self.A, start, product)
        room = max(_BASIS_BYTES // start.nbytes, 1) if self.recompute else self.most_steps + 1
        self._spare = [each for each in self._spare if each.shape == start.shape]
        basis, scales, replay = [start, run.current], [reciprocal(run.norms)], None
        history: list[tuple[int, float]] = []
        check, worst = 1 if self.rtol or self.atol else self.most_steps, 0
        while True:
            last = run.exhausted or run.steps >= self.most_steps
            if last or run.steps >= check:
                # While the worst column so far has not converged, the others need no look.
                excess = self._excess(*self._solve(run, [worst]), run.norms[worst])[0]
                if last or excess <= 1:
                    weights, errors = self._solve(run, range(start.shape[1]))
                    excesses = self._excess(weights, errors, run.norms)
                    worst, excess = int(excesses.argmax()), excesses.max()
                    if last or excess <= 1:
                        break
                history.append((run.steps, excess))
                cost = 4e6 + 400 * run.steps**2
                check = next_check(history, cost, step_cost(self.A, start.shape[1]))
            scales.append(run.scale)
            if len(basis) < room:
                run.step(self._spare.pop() if self._spare else new_block(start.shape, start.dtype))
                basis.append(run.current)
            else:
                if replay is None:
                    replay, run = run, run.fork()
                run.step()

        unit = float(np.abs(weights).max()) or 1.0
        factors = weights / unit * np.array(scales) * run.norms
        result, kept = np.zeros(start.shape, start.dtype), min(len(basis), run.steps)
        tall.add_scaled(basis[:kept], factors[:kept], result)
        if replay is not None:
            for index in range(kept, run.steps):
                replay.step()
                tall.add_scaled([replay.current], factors[index : index + 1], result)
            errors += _divergence(run, replay, weights)
        self._spare += basis[1:]
        with np.errstate(over="ignore"):
            result *= unit
        return result, errors * run.norms

    def _excess(self, weights: Array, errors: Array, norms: Array) -> Array:
        goal = np.maximum(self.atol, self.rtol * norms * np.hypot.reduce(weights, axis=0))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where(errors * norms <= goal, 0.0, errors * norms / goal)

    def _solve(self, run: Lanczos, columns: range | list[int]) -> tuple[Array, Array]:
        """f(T)·e₁ and its error for some columns, as if they had length 1."""
        (alpha, beta), self.blur = run.coefficients(), 0.0
        weights, errors = np.zeros((run.steps, len(columns))), np.zeros(len(columns))
        for i, j in enumerate(columns):
            if m := run.lengths[j]:
                weights[:m, i], errors[i] = self._solve_one(alpha[j, :m], beta[j, :m])
        return weights, errors

    def _solve_one(self, alpha: Array, beta: Array) -> tuple[Array, float]:
        """The error is βₘ·g(A)·qₘ₊₁ with g(x) = eₘᵀ·f[T, x]·e₁, a divided difference.

        This follows from the recurrence alone, so it holds when orthogonality is lost. We take
        the largest |g| on a grid over the spectrum; for the built-in f it lies at the floor.
        """
        nodes, vectors = spectra.eigh_tridiagonal(alpha, beta)
        ritz = Ritz(self.A, self.f, self.domain, nodes)
        weights = vectors @ (ritz.values * vectors[0])
        self.blur, self.peak = max(self.blur, ritz.blur(vectors[:1].T)), max(self.peak, ritz.peak)
        if not beta[-1]:
            return weights, 0.0

        slopes = ritz.slopes(ritz.grid(2 * beta[-1] * abs(vectors[-1, -1])), beta[-1])
        with np.errstate(invalid="ignore", over="ignore"):
            g = np.abs(slopes @ (vectors[0] * vectors[-1]))
        g, rounding = g[np.isfinite(g)], ritz.rounding
        if ritz.floor <= rounding and self.f.has_pole:
            # Near a pole g is f times the residual of CG, a product in which nothing cancels.
            residual = np.exp(np.minimum(np.log(beta / nodes).sum(), 0))
            g = np.append(g, np.nan_to_num(residual * np.abs(self.f.attempt(np.array([rounding])))))
        trusted = g.size and (self.f.alternating or len(alpha) > 2)
        return weights, float(g.max()) if trusted else np.inf


def _divergence(run: Lanczos, replay: Lanczos, weights: Array) -> Array:
    """The harm done if A's products did not repeat in the second pass, as those of a noisy A."""
    first, second = run.coefficients()[0], replay.coefficients()[0]
    drift = np.abs(first[:, : replay.steps] - second) / (np.abs(first).max() or 1.0)
    return np.asarray(np.hypot.reduce(drift.T * weights[: replay.steps], axis=0, initial=0))
