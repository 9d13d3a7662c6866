"""Accelerated randomly pivoted Cholesky (Epperly, Tropp and Webber): Â = FFᵀ from k columns."""

import math
from dataclasses import replace

import numpy as np

from funnystrom._matrices import Matrix, faults
from funnystrom._sketches import selection
from funnystrom._sketches.base import Excess, Sketcher
from funnystrom._support import calls
from funnystrom_core import axes, factor, panels, pool, small, tall
from funnystrom_core.arrays import Array, staggered_empty
from funnystrom_core.eigenpairs import Eigenpairs, Support

_PROPOSALS = 192  # in one round
_SAMPLED_ROWS = 32
_PANEL = 2048  # rows
_SPARE_COLUMNS, _SPARE_FACTOR = 4, 1.1  # beyond a forecast, since another round costs more
_SPENT = 8  # a residual diagonal entry below this many ε of the original one is rounding
_MAGNIFIED = 100  # times the leeway; a negative residual below that is worth an eigenproblem
_COARSE = 1e-10  # this much of λ₁ is a million times its rounding error


def reach(A: Matrix, k: int) -> int:
    """The most rows in which k columns of A are not zero."""
    return A.n if A.sparse is None else min(k * A.sparse.rows.longest, A.n)


class Pivoted(Sketcher):
    """Each pivot is drawn in proportion to the diagonal of the residual A − FFᵀ.

    F is kept for A/unit², so that its Gram matrix can neither overflow nor underflow. It is
    zero wherever all its pivots' columns are, so for a very sparse A it holds only the other rows.
    """

    method = "pivoted"
    blocks = 1.1
    by_columns = True

    def __init__(self, A: Matrix, seed: int, q: int = 1) -> None:
        super().__init__(A, seed, q)
        if A.entries is None or A.diagonal is None:
            raise ValueError(
                "method='pivoted' reads columns of A, and this A gives only products; "
                "use method='gaussian'"
            )
        if q != 1:
            raise ValueError(f"method='pivoted' has no subspace iteration, so q must be 1, not {q}")
        self._witness = A.survey.witness
        faults.judge_diagonal(A)
        self.entries = A.entries
        self.unit = factor.power_of_two(math.sqrt(max(A.diagonal.max(), 0)))
        self._diagonal = np.maximum(A.diagonal / self.unit**2, 0)
        self.residual = self._diagonal.copy()
        self.spent = _SPENT * A.eps * self.residual
        self._mass = np.empty(A.n)  # the running sum of the residual
        panels.accumulate(self.residual, self.spent, self._mass)
        self.F = np.empty((A.n, 0), A.dtype)
        self._rows: Array | None = None  # of A, for each row of F, unless F has them all
        self._places = np.full(0, -1)  # the inverse; −1 is a last row of F, which stays zero
        self._pivots = np.empty(0, np.intp)
        self._gram = np.empty((0, 0))
        self._overshoot = 0.0  # of diag FFᵀ over diag A, in sum: noise in A, magnified
        self._last_round = 1.0, 0  # the factor that it took off the residual, and its columns
        self._rng = np.random.default_rng(seed)

    @property
    def complete(self) -> bool:
        return not self._mass[-1]

    def residual_diagonal(self) -> Array:
        return np.asarray((self.residual + self.spent) * self.unit**2)

    def grow(self, k: int, excess: Excess | None = None) -> None:
        goal = self.size + k
        self._reserve(goal)
        if not (wanted := self._forecast(excess)):  # met already, so it misses some error
            wanted, excess = math.inf, None
        while wanted and self.size < goal and not self.complete:
            pivots, lower = self._choose(int(min(wanted, goal - self.size)))
            if len(pivots):
                self._eliminate(pivots, lower)
            self._drop_spent(pivots)
            wanted = self._forecast(excess) if self.size < goal else 0

    def _forecast(self, excess: Excess | None) -> float:
        """A few more columns than bring the excess to 1, if the residual decays as it last did."""
        if excess is None:
            return math.inf
        diagonal = self.residual_diagonal()
        if (now := excess(diagonal)) <= 1:
            return 0
        shrinkage, columns = self._last_round
        later = excess(diagonal * shrinkage)
        if not 0 < later < now < math.inf:
            return math.inf
        return _SPARE_COLUMNS + _SPARE_FACTOR * columns * math.log(now) / math.log(now / later)

    def _reserve(self, k: int) -> None:
        """Make room in F for k columns."""
        A, old = self.A, self._filled()
        if k <= self.F.shape[1]:
            return
        if not self.size and 2 * reach(A, k) <= A.n:
            self._rows, self._places = np.empty(0, np.intp), np.full(A.n, -1)
        if self._rows is not None:
            self.F = np.zeros((reach(A, k) + 1, k), A.dtype)
        elif self.size:
            self.F = staggered_empty(A.n, k, A.dtype)
        else:
            self.F = np.empty((A.n, k), A.dtype)
        if self.size:
            tall.copy(old, self._filled())

    def _filled(self) -> Array:
        return self.F[: self.A.n if self._rows is None else len(self._rows), : self.size]

    def _at(self, rows: Array) -> Array:
        """The rows of F that belong to these rows of A."""
        return self.F[rows if self._rows is None else self._places[rows], : self.size]

    def _make_room(self, pivots: Array) -> None:
        """Give F the rows that the columns of new pivots reach."""
        if self._rows is not None and self.A.sparse is not None:
            reached = self.A.sparse.support(pivots)
            new = reached[self._places[reached] < 0]
            self._places[new] = len(self._rows) + np.arange(len(new))
            self._rows = np.append(self._rows, new)

    def _choose(self, most: int) -> tuple[Array, Array]:
        """Propose many pivots at once; rejection makes them as if drawn one after another."""
        count = min(_PROPOSALS, 2 * most + 8)
        proposed = np.searchsorted(self._mass, (1 - self._rng.random(count)) * self._mass[-1])
        block = np.asarray(self.entries.block(proposed, proposed), np.float64)
        block, _ = faults.symmetrized(self.A, block)
        small.downdate(block, self.unit**2, np.asarray(self._at(proposed), np.float64))
        initial, spent = block.diagonal(), self.spent[proposed]
        self.residual[proposed[initial <= spent]] = 0
        thresholds = np.maximum(self._rng.random(count) * initial, spent)
        accepted, lower = small.accept_pivots(block, thresholds, most)
        return proposed[accepted], lower

    def _eliminate(self, pivots: Array, lower: Array) -> None:
        """Append (A[:, T] − F·F[T]ᵀ)·L⁻ᵀ to F, for the pivots T with the factor L."""
        A, F, k, t = self.A, self.F, self.size, len(pivots)
        small.invert_lower(lower)
        solve, known = (np.ascontiguousarray(x.T, A.dtype) for x in (lower, -self._at(pivots)))

        @np.errstate(over="ignore", invalid="ignore")
        def append(part: slice) -> None:
            rows = part if self._rows is None else self._rows[part]
            columns = self.entries.block(rows, pivots)
            if self.unit != 1:
                columns = np.multiply(columns, self.unit**-2, dtype=A.dtype, order="C")
            columns = np.require(columns, A.dtype, ["C", "W"])
            self.residual[rows] -= panels.eliminate(F[part], known, columns, solve)

        self._make_room(pivots)
        parts = pool.split(len(self._filled()), t * (self.entries.cost + 2 * (k + t)), _PANEL, 8)
        pool.run(append, parts, None if self.entries.concurrent else 1)
        self.size += t
        self._pivots = np.append(self._pivots, pivots)
        calls.current().count(t)

    def _drop_spent(self, pivots: Array) -> None:
        """Never pivot on rounding error, of which a negative residual entry is a measure."""
        least = float(self.residual.min())
        faults.require_finite(self.A, least)
        if least < -_MAGNIFIED * faults.leeway(self.A) and not self.A.trusted:
            self._judge_submatrix([int(self.residual.argmin())])
        if -least > _SPENT * self.A.eps:
            np.maximum(self.spent, -least, out=self.spent)
        before, self.residual[pivots] = self._mass[-1], np.minimum(self.residual[pivots], 0)
        self._overshoot += panels.accumulate(self.residual, self.spent, self._mass)
        self._last_round = float(self._mass[-1] / before), len(pivots)

    def _judge_submatrix(self, suspects: list[int]) -> None:
        """Elimination magnifies the rounding in A, and the eigenvalues of a submatrix do not."""
        rows = np.unique(np.append(self._pivots, suspects))
        block = np.asarray(self.entries.block(rows, rows), np.float64)
        typical = float(np.median(block.diagonal()))
        scale = np.sqrt(typical / np.maximum(block.diagonal(), typical))  # tames penalty rows
        values = axes.eigh(block * scale * scale[:, None], vectors=False)[0]
        evidence = "its Cholesky factorisation meets a negative pivot"
        faults.judge_negative(self.A, -float(values[-1]), float(values[0]), evidence)

    @np.errstate(all="ignore")
    def check_residual(self) -> None:
        """A semi-definite E = A − FFᵀ has (Eω)ᵢ² ≤ Eᵢᵢ·ωᵀEω, which one bad entry in A breaks."""
        if self._witness is None and not self.A.trusted:
            self._judge_sample()
        if self._witness is None or not self.size:
            return
        omega, product = self._witness
        unit = float(np.abs(omega).max()) or 1.0
        omega = omega / unit
        remainder = product / (unit * self.unit**2) - self._approximation_times(omega)
        diagonal = self.residual + faults.leeway(self.A) * self._diagonal
        energy = abs(omega @ remainder) + faults.leeway(self.A) * (self._diagonal @ omega**2)
        i = int(np.argmax(np.nan_to_num(remainder**2 / diagonal, posinf=0)))
        if remainder[i] ** 2 > diagonal[i] * energy:
            column = self.entries.block(slice(0, self.A.n), np.array([i]))[:, 0] / self.unit**2
            column = column - self._approximation_times(np.eye(1, self.A.n, i)[0])
            self._judge_submatrix([i, int(np.argmax(np.nan_to_num(column**2 / diagonal)))])

    def _judge_sample(self) -> None:
        """Computed entries have no witness, and a wrong function shows in any few of them."""
        rows = np.unique(np.linspace(0, self.A.n - 1, _SAMPLED_ROWS).astype(np.intp))
        block, _ = faults.symmetrized(self.A, np.asarray(self.entries.block(rows, rows), float))
        faults.judge_core(self.A, axes.eigh(block, vectors=False)[0], 1 / self.A.n)

    def _approximation_times(self, x: Array) -> Array:
        """F·Fᵀ·x, for one vector."""
        F, rows = self._filled(), slice(None) if self._rows is None else self._rows
        out = np.zeros(self.A.n)
        out[rows] = tall.times(F, tall.inner(F, x[rows, None].astype(F.dtype)))[:, 0]
        return out

    def pivots(self) -> tuple[Array, Array]:
        """The pivots in their order, and the Cholesky factor of A on them."""
        return self._pivots, self.unit * np.tril(self._at(self._pivots))

    def best_pivots(self, k: int) -> tuple[Array, Array]:
        """The same for the k of them that take the most trace."""
        rows = np.tril(self._at(self._pivots))
        chosen = selection.most_useful(rows, self._factor()[1], k)
        lower = np.transpose(np.linalg.qr(rows[chosen].T, mode="r"))
        return self._pivots[chosen], self.unit * lower

    def _factor(self) -> tuple[Array, Array, Array]:
        """F, FᵀF, of which only the new part is computed, and no doubt beyond rounding."""
        self._gram = tall.extend_gram(self._gram, F := self._filled())
        return F, self._gram, np.zeros(self.size)

    def _of_a(self, scaled: Eigenpairs) -> Eigenpairs:
        support = None if self._rows is None else Support(self._rows, self.A.n)
        return replace(scaled.scaled(self.unit**2, self._overshoot), support=support)

    def finish(self) -> Eigenpairs:
        self.check_residual()
        F, gram, doubt = self._factor()
        # Where F leaves out that much of A, eigenvalues as small can bear an error of ε·λ₁.
        coarse = self._mass[-1] > _COARSE * gram.trace()
        return self._of_a(factor.eigenpairs(F, gram, doubt, _COARSE if coarse else factor.MILD))

    def peek(self) -> Eigenpairs:
        return self._of_a(factor.rough_eigenpairs(*self._factor()))
