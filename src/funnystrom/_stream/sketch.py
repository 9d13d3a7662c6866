"""`Sketch`: Algorithm 1 with q = 1 needs only Y = AΩ, which is linear in A."""

import math
import threading
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from funnystrom._matrices import MatrixLike
from funnystrom._matrices.centred import Group
from funnystrom._sketches.lowrank import LowRank
from funnystrom._stream import centring, finish, labels, sums, terms, traces
from funnystrom._stream.labels import Labels
from funnystrom._stream.rows import Rows
from funnystrom._stream.state import State, Summand, width
from funnystrom._stream.terms import Omega, Term
from funnystrom._support import archive, checks, randomness
from funnystrom._support.calls import Progress
from funnystrom._support.estimate import Estimate
from funnystrom._support.functions import FunctionLike, as_function, identity
from funnystrom_core.arrays import Array, DType, converted
from funnystrom_core.threads import serial_blas


class Sketch:
    """A single-pass sketch of a matrix A that starts at zero and arrives in pieces.

    However the pieces are cut and ordered, `nystrom` gives the result of
    ``fn.nystrom(A, rank, method="gaussian", rng=rng)``, to rounding. Only their sum has to be
    positive semi-definite. An update that is refused or interrupted changes nothing, and several
    threads may update at once. A sketch holds two arrays of n × rank, and pickles as one.

    The first table with labelled columns, such as a DataFrame, fixes the order of A. Later ones are
    matched to it by name, or refused. Plain arrays go by position.

    Parameters
    ----------
    n : int
        The size of A.
    rank : int
        The number of sketch columns, capped at n.
    rng : None, int or Generator
        Sketches that are to be merged need the same seed.
    dtype : float64 or float32, optional
        The precision of the sums and of the result. By default it is float32 for as long as all
        the data is, and otherwise float64.
    center : bool
        Whether `add_samples` gives the scatter matrix about the mean of all samples so far, which
        is their covariance times ``count - 1``. A large mean costs no digits.

    Examples
    --------
    >>> s = fn.Sketch(1000, 10, rng=0)
    >>> s.add_samples(np.ones((4, 1000)))
    >>> s.add_entries([0], [0], [1.0])
    >>> A = s.nystrom()
    >>> A.rank, round(A.trace(), 6)
    (2, 4001.0)
    """

    def __init__(
        self,
        n: int,
        rank: int,
        *,
        rng: Any = None,
        dtype: DTypeLike | None = None,
        center: bool = False,
    ) -> None:
        n = checks.integer("n", n, 1)
        rank = min(checks.integer("rank", rank, 1), n)
        shape, precision = (n, width(n, rank)), checks.working_dtype("dtype", dtype)
        size = 2 * math.prod(shape) * precision.itemsize
        checks.fits_in_memory(f"rank={rank} for n = {n}", size, "lower the rank, or use float32")
        zero = Summand(np.zeros(shape, precision), np.zeros(n), 0.0)
        key = randomness.key_from(rng)
        mean = np.zeros((2, n)) if checks.flag("center", center) else None
        self.__setstate__(
            State(key, rank, dtype is not None, zero, Rows.between(n, 0, 0), mean=mean)
        )

    def __setstate__(self, state: State) -> None:
        # Unpickling may hand over arrays that are read-only or unaligned.
        total = state.total
        Y, diagonal = (np.require(a, None, ["C", "A", "W"]) for a in (total.Y, total.diagonal))
        self._state = replace(state, total=total.over(Y, diagonal))
        self._omega = Omega(state.key, *Y.shape)
        self._lock = threading.RLock()

    def __getstate__(self) -> State:
        with self._lock:
            return self._state.copy()

    @property
    def n(self) -> int:
        """The size of A."""
        return self._omega.n

    @property
    def rank(self) -> int:
        """The number of sketch columns."""
        return self._state.rank

    @property
    def dtype(self) -> DType:
        """The precision of the sums so far."""
        return self._state.total.Y.dtype

    @property
    def updates(self) -> int:
        """How many updates have been taken in, merged ones included: where to resume a stream."""
        return self._state.updates

    @property
    def count(self) -> float | None:
        """The sum of the samples' weights, with their decay. None unless the sketch is centred."""
        return None if self._state.mean is None else self._state.count

    @property
    def mean(self) -> Array | None:
        """The samples' weighted mean in float64, zero if there are none. None unless centred."""
        return None if self._state.mean is None else self._state.mean[0].copy()

    @property
    def missing_rows(self) -> list[range]:
        """The rows that `add_rows` has not been given yet."""
        return [range(start, stop) for start, stop in self._state.rows.gaps.tolist()]

    def update(
        self, H: MatrixLike, *, weight: float = 1.0, decay: float = 1.0, progress: Progress = False
    ) -> None:
        """A ← decay·A + weight·H.

        Parameters
        ----------
        H : matrix of shape (n, n)
            Symmetric, of any kind that `nystrom` takes. It may be indefinite. If its trace is
            unknown, `LowRank.trace_bounds` loses its upper end.
        weight : float
            Of either sign.
        decay : float
            Zero or more.
        progress : bool or callable
            True for a bar, or a function that gets the number of products so far.

        Examples
        --------
        >>> s = fn.Sketch(100, 5, rng=0)
        >>> s.update(np.ones((100, 100)))
        >>> s.update(np.ones((100, 100)), weight=-0.25, decay=0.5)
        >>> s.nystrom().eigenvalues.round(8)
        array([25.])
        """
        with self._lock:
            weight, decay = self._factors(weight, decay)
            H, names = labels.match_symmetric(H, self._state.labels, self.n)
            term = terms.matrix(H, self._omega, self._precision, progress)
            self._add(term, weight, decay, names=names)

    def add_rows(self, start: int, rows: MatrixLike) -> None:
        """Add the rows of A from `start` on.

        Blocks may come in any order. Each row must come once, and all of them before `nystrom`.

        Parameters
        ----------
        start : int
        rows : array or sparse array of shape (m, n), or (n,) for one row

        Examples
        --------
        >>> s = fn.Sketch(100, 5, rng=0)
        >>> s.add_rows(60, np.ones((40, 100)))
        >>> s.missing_rows
        [range(0, 60)]
        """
        start = checks.integer("start", start, 0)
        with self._lock:
            rows, names = labels.match_rows(start, rows, self._state.labels, self.n)
            block = terms.table("rows", rows, self.n)
            stop = start + block.shape[0]
            if stop > self.n:
                raise ValueError(
                    f"start={start} and {block.shape[0]} rows reach row {stop - 1}, "
                    f"but the last row of A is {self.n - 1}"
                )
            given = self._state.rows.joined(Rows.between(self.n, start, stop))
            term = terms.rows(start, block, self._omega, self._precision)
            self._add(term, rows=given, names=names)

    def add_samples(self, X: MatrixLike, *, weight: float = 1.0, decay: float = 1.0) -> None:
        """A ← decay·A + weight·XᵀX.

        In a centred sketch, A stays the sum of weight·(x − mean)(x − mean)ᵀ over all samples x.

        Parameters
        ----------
        X : matrix of shape (m, n), or (n,) for one sample
            Of any kind that `Gram` takes.
        weight : float
            −1 removes samples that were added before.
        decay : float
            Zero or more.

        Examples
        --------
        >>> s = fn.Sketch(100, 5, rng=0)
        >>> s.add_samples(np.eye(3, 100))
        >>> s.add_samples(np.eye(1, 100), weight=-1)
        >>> s.nystrom().eigenvalues.round(8)
        array([1., 1.])
        """
        with self._lock:
            X, names = labels.match_columns("X", X, self._state.labels, self.n)
            X = terms.table("X", X, self.n)
            weight, decay = self._factors(weight, decay)
            if (group := self._decayed(decay)) is None:
                term = terms.samples(X, self._omega, self._precision)
            else:
                term, group = centring.samples(X, self._omega, self._precision, group, weight)
            self._add(term, weight, decay, names=names, group=group)

    def add_entries(self, i: ArrayLike, j: ArrayLike, values: ArrayLike) -> None:
        """A[i, j] += values, as in the COO format: repeats add up, and both triangles are needed.

        Parameters
        ----------
        i, j : arrays of integers
        values : array of the same shape, or one number for all

        Examples
        --------
        >>> s = fn.Sketch(100, 5, rng=0)
        >>> s.add_entries([3, 7, 3, 7], [3, 7, 7, 3], [1, 1, -1, -1])  # one edge of a Laplacian
        >>> s.nystrom().eigenvalues.round(8)
        array([2.])
        """
        with self._lock:
            self._add(terms.entries(i, j, values, self._omega, self._precision))

    def merge(self, other: "Sketch") -> None:
        """A ← A + the matrix of another sketch, which is left as it is.

        Parameters
        ----------
        other : Sketch
            With the same n, rank and seed. Their row blocks must not overlap, unless each sketch
            has all the rows of a matrix of its own. If both have labels, they must be in one order.
            Either both are centred, or neither.

        Examples
        --------
        >>> top, bottom = fn.Sketch(100, 5, rng=0), fn.Sketch(100, 5, rng=0)
        >>> top.add_rows(0, np.ones((50, 100)))
        >>> bottom.add_rows(50, np.ones((50, 100)))
        >>> top.merge(bottom)
        >>> top.nystrom().eigenvalues.round(8)
        array([100.])
        """
        if not isinstance(other, Sketch):
            raise TypeError(f"other must be a Sketch, not {type(other).__name__}; use update")
        if (other.n, other.rank) != (self.n, self.rank):
            raise ValueError(
                f"other has n = {other.n} and rank {other.rank}, and this sketch n = {self.n} and "
                f"rank {self.rank}; only sketches with the same n, rank and seed can be merged"
            )
        if other._state.key != self._state.key:
            raise ValueError(
                "other was made with a different seed, so the sketches do not share Ω and cannot "
                "be merged; give both the same integer as rng"
            )
        if (other.count is None) != (self.count is None):
            raise ValueError("only one sketch is centred; give both center=True, or neither")
        theirs = other.__getstate__()  # holding both locks at once could deadlock
        with self._lock:
            names = labels.merged(self._state.labels, theirs.labels)
            rows = self._state.rows
            if len(rows.gaps) or len(theirs.rows.gaps):
                rows = rows.joined(theirs.rows)
            Y = theirs.total.Y
            dtype = (
                self._precision(Y.dtype) if theirs.total.rounding or theirs.count else self.dtype
            )
            total = replace(theirs.total, Y=converted(Y, dtype))
            if (group := self._state.group) and theirs.group:
                total, group = centring.joined(total, self._omega, group, theirs.group)
            term = Term(total, None, lambda: "the sum overflowed")
            self._add(term, rows=rows, updates=theirs.updates, names=names, group=group)

    @serial_blas()
    def nystrom(self) -> LowRank:
        """The low-rank approximation of A as it stands. The stream can go on afterwards.

        Raises
        ------
        ValueError
            If row blocks leave a gap, or A is not symmetric and positive semi-definite.
        """
        with self._lock:
            self._state.rows.require_no_gap("nystrom()")
            self._omega.release()
            return finish.approximate(self._state)

    @serial_blas()
    def trace(self, f: FunctionLike | None = None, *, shift: float = 0.0) -> Estimate[float]:
        """tr f(A + shift·I), from the one pass.

        The value adds to tr f(Â) an estimate of what Â has missed, with no promise of its own.
        The interval is made of sure bounds, as those of `LowRank.trace_bounds` are. `converged`
        says only that it is finite, which takes a known tr A and a built-in f.

        Parameters
        ----------
        f : callable, optional
            `entropy`, or any increasing function that is finite at the shift. By default, f(x) = x.
        shift : float
            Zero or positive. For a log-determinant, give it with ``np.log``.

        Examples
        --------
        >>> s = fn.Sketch(1000, 30, rng=0)
        >>> s.update(np.diag(100 / np.arange(1.0, 1001) ** 2))  # tr log(I + A) is 27.2
        >>> round(s.nystrom().apply(fn.log1p).trace()), round(s.trace(fn.log1p).value)
        (22, 28)
        """
        function = identity if f is None else as_function(f)
        function = function.shifted(checks.non_negative("shift", shift))
        if function.has_pole:
            raise ValueError(f"f = {function!r} is not finite at zero; give a positive shift")
        with self._lock:
            self._state.rows.require_no_gap("trace()")
            value, low, high = traces.trace(self._state, self.nystrom(), function)
        work = {"rank": self.rank, "probes": 0, "steps": 0}
        errors = {"sampling": 0.0, "quadrature": (high - low) / 2, "rounding": 0.0}
        finite = high - low < math.inf
        return Estimate(value, (low, high), 1.0, finite, self.rank, "gaussian", **work, **errors)  # type: ignore[arg-type]

    def save(self, path: archive.PathLike) -> None:
        """Write an .npz file, under exactly this name, from which `load` resumes the stream.

        The write is atomic: an earlier file of this name stays until the new one is complete.
        """
        with self._lock:
            archive.write(path, "Sketch", self._state.fields(), self._state.version)

    @classmethod
    def _restore(cls, file: archive.Archive) -> "Sketch":
        sketch = cls.__new__(cls)
        sketch.__setstate__(State.restore(file))
        return sketch

    def __repr__(self) -> str:
        return (
            f"<Sketch of a {self.n}x{self.n} matrix at rank {self.rank}, {self.dtype}, "
            f"after {self.updates} updates>"
        )

    def _precision(self, data: DType) -> DType:
        """That of the sums, once data of this working type has joined them."""
        if self._state.fixed_type:
            return self.dtype
        empty = self._state.total.rounding == 0 and not self._state.count
        return data if empty else np.promote_types(self.dtype, data)

    def _factors(self, weight: float, decay: float) -> tuple[float, float]:
        weight, decay = checks.real("weight", weight), checks.non_negative("decay", decay)
        if decay not in (0, 1):  # it would reach only the rows so far
            self._state.rows.require_no_gap(f"decay={decay}")
        return weight, decay

    def _decayed(self, decay: float) -> Group | None:
        """The samples so far, if the sketch is centred."""
        group = self._state.group
        if group is None:
            return None
        return group._replace(weight=decay * group.weight) if decay else Group.empty(self.n)

    def _add(
        self,
        term: Term,
        weight: float = 1.0,
        decay: float = 1.0,
        rows: Rows | None = None,
        updates: int = 1,
        names: Labels | None = None,
        group: Group | None = None,
    ) -> None:
        """Form the new total beside the old one, and only then put it in its place."""
        before, new, at = self._state, term.summand, term.at
        old = before.total
        if at is not None and (decay != 1 or new.Y.dtype != old.Y.dtype):
            assert isinstance(new, Summand)
            new, at = sums.spread(new, at, self.n), None
        if at is not None:
            old = old.over(old.Y[at].copy(), old.diagonal[at].copy())
        total = sums.add(decay, old, weight, new)
        if not math.isfinite(total.rounding):
            raise ValueError(f"the update is not finite, and was left out: {term.fault()}")
        rows = rows or (before.rows if decay else Rows.between(self.n, 0, 0))
        Y, diagonal = before.total.Y, before.total.diagonal
        whole = total if at is None else total.over(Y, diagonal)
        count = self.updates + updates
        names = names or before.labels
        after = State(before.key, self.rank, before.fixed_type, whole, rows, count, names)
        if group := group or self._decayed(decay):
            after = replace(after, count=group.weight, mean=np.array([group.mean, group.remainder]))
        if at is None:
            # Freeing an array takes long enough for Ctrl-C to arrive, so none is freed afterwards.
            self._omega.release()
            self._state, self._omega.spare = after, old.Y
        else:
            try:
                Y[at], diagonal[at], self._state = total.Y, total.diagonal, after
            except BaseException:
                Y[at], diagonal[at], self._state = old.Y, old.diagonal, before
                raise
