"""What the contenders are asked for, and how an answer is judged."""

from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import lru_cache

import numpy as np
import scipy.sparse

from bench.problems import (
    Graded,
    Laplacian,
    Lattice,
    NoData,
    Points,
    Real,
    algebraic,
    data_file,
    exponential,
    flat,
    normal,
)

TRACE, MULTIPLY, LOW_RANK = "trace", "multiply", "low rank"


@dataclass(frozen=True)
class Source:
    """A recipe for a problem, small enough to send to another process."""

    name: str
    title: str
    spectrum: str
    build: Callable
    argument: float | str

    def require_data(self) -> None:
        if self.build is Real:
            data_file(self.argument)


@lru_cache(1)
def _problem(source: Source):
    return source.build(source.argument)


@dataclass(frozen=True)
class Task:
    """tr f(A), f(A)·B or a low-rank f(A), to a relative error.

    `function` is "log" for log(x + shift), "ridge" for x/(x + shift), "sqrt" or "identity".
    """

    source: Source
    quantity: str
    function: str
    error: float
    shift: float = 0.0
    columns: int = 16
    known: float | None = None
    """tr f(A), where the eigenvalues would take too long."""

    @property
    def name(self) -> str:
        traces = {"log": "logdet", "sqrt": "trace-sqrt", "ridge": "dimension"}
        what = traces[self.function] if self.quantity == TRACE else self.quantity.replace(" ", "-")
        return f"{self.source.name}/{'nystrom' if self.function == 'identity' else what}"

    @property
    def title(self) -> str:
        shifted = {0: "A", 1: "A + I"}.get(self.shift, f"A + {self.shift:g}·I")
        of_A = {"log": f"log({shifted})", "sqrt": "√A"}.get(self.function, "A")
        if self.quantity == MULTIPLY:
            return f"{of_A} times {self.columns} columns"
        if self.quantity == LOW_RANK:
            return f"low-rank {of_A}"
        traces = {"log": f"logdet({shifted})", "ridge": f"effective dimension at {self.shift:g}"}
        return traces.get(self.function, f"tr {of_A}")

    @property
    def problem(self):
        return _problem(self.source)

    @property
    def A(self):
        return self.problem.given

    @property
    def B(self) -> np.ndarray:
        return normal(self.A.shape[0], self.columns)

    @property
    def is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.A)

    @property
    def is_kernel(self) -> bool:
        return isinstance(self.A, Points)

    @property
    def by_low_rank(self) -> bool:
        """Whether a low-rank f(A) may answer it, as it may a trace where the spectrum decays."""
        if self.quantity == TRACE:
            return self.source.spectrum == "decaying" and self.known is None
        return self.quantity == LOW_RANK

    def trace_from(self, values: np.ndarray) -> float:
        """tr f(Â), for an Â with these eigenvalues and otherwise zeros."""
        return self.f(values).sum() + (self.A.shape[0] - len(values)) * self.f(0.0)

    def f(self, x, xp=np):
        """The function, in the array library xp. Ritz values that rounding made negative are 0."""
        x = xp.maximum(x, 0)
        if self.function == "log":
            return xp.log(x + self.shift)
        if self.function == "ridge":
            return x / (x + self.shift)
        return xp.sqrt(x) if self.function == "sqrt" else x

    def explicit(self, shift: float = 0.0) -> Callable:
        """A function that gives the entries of A + shift·I. Only a kernel has work left for it."""
        A, n = self.A, self.A.shape[0]
        if not self.is_kernel:
            eye = scipy.sparse.eye_array if self.is_sparse else np.eye
            shifted = A + shift * eye(n) if shift else A
            return lambda: shifted

        def form():
            K = A.toarray()
            K.flat[:: n + 1] += shift
            return K

        return form

    def error_of(self, answer) -> float:
        """Of a number, a block, or the trace of a low-rank f(A).

        Nyström's f(Â) lies below f(A), so its trace error is its nuclear-norm error. For other
        approximations the trace error is only a lower bound, which is in their favour.
        """
        truth = _truth(self)
        return float(np.linalg.norm(np.asarray(answer) - truth) / np.linalg.norm(truth))


@lru_cache(1)
def _truth(task: Task):
    if task.quantity == MULTIPLY:
        return task.problem.apply(task.f, task.B)
    return task.known or task.f(task.problem.eigenvalues).sum()


WINE = Source("wine", "wine kernel, n = 4,898", "decaying", Real, "winequality-white.csv")
ELEVATORS = Source(
    "elevators", "elevators kernel, n = 16,599", "decaying", Real, "elevators.csv.gz"
)
LATTICE = Source("lattice", "kernel of 8,000 points in 3-D", "decaying", Lattice, 20)
ALGEBRAIC = Source("algebraic", "dense, λᵢ = 100/i², n = 4,000", "decaying", algebraic, 4000)
EXPONENTIAL = Source(
    "exponential", "dense, λᵢ = 10·0.95ⁱ, n = 4,000", "decaying", exponential, 4000
)
GRADED = Source("graded", "sparse graded stencil, n = 40,000", "decaying", Graded, 40_000)
LAPLACIAN = Source("laplacian", "sparse Laplacian + 0.1·I, n = 90,000", "flat", Laplacian, 90_000)
FLAT = Source("flat", "dense, λ evenly from 0.1 to 10, n = 4,000", "flat", flat, 4000)
NOS3 = Source("nos3", "nos3, sparse, n = 960", "flat", Real, "nos3.mtx")
BUS = Source("494_bus", "494_bus, sparse, n = 494", "flat", Real, "494_bus.mtx")

SCOREBOARD = [
    Task(WINE, TRACE, "log", 1e-3, shift=0.1),
    Task(WINE, TRACE, "sqrt", 1e-2),
    Task(WINE, TRACE, "ridge", 1e-2, shift=0.1),
    Task(WINE, LOW_RANK, "log", 5e-2, shift=1),
    Task(LATTICE, TRACE, "log", 1e-4, shift=0.01),
    Task(LATTICE, LOW_RANK, "sqrt", 1e-2),
    Task(ALGEBRAIC, TRACE, "log", 1e-2, shift=1),
    Task(ALGEBRAIC, MULTIPLY, "log", 1e-6, shift=1),
    Task(EXPONENTIAL, TRACE, "sqrt", 1e-2),
    Task(EXPONENTIAL, LOW_RANK, "sqrt", 1e-2),
    Task(GRADED, TRACE, "ridge", 1e-2, shift=0.1),
    Task(GRADED, LOW_RANK, "log", 1e-2, shift=1),
    Task(LAPLACIAN, TRACE, "log", 5e-4),
    Task(LAPLACIAN, TRACE, "sqrt", 3e-4),
    Task(LAPLACIAN, MULTIPLY, "sqrt", 1e-6),
    Task(FLAT, TRACE, "log", 3e-3),
    Task(FLAT, TRACE, "ridge", 1e-3, shift=1),
    Task(NOS3, TRACE, "log", 1e-3),
    Task(BUS, TRACE, "sqrt", 1e-2),
]


def grid(n: float) -> Source:
    return Source(f"laplacian-{n:.0f}", "", "flat", Laplacian, n)


# For bench.ratios, each with the peer that is tuned for it. The logdet is by dense Cholesky.
ELEVATORS_LOGDET = Task(ELEVATORS, TRACE, "log", 10 / 36235.5, shift=0.1, known=-36235.5028)
WINE_NYSTROM = Task(WINE, LOW_RANK, "identity", 1e-2, known=4898)
ELEVATORS_NYSTROM = Task(ELEVATORS, LOW_RANK, "identity", 1e-2, known=16_599)
GRID_MULTIPLY = Task(grid(250_000), MULTIPLY, "sqrt", 1e-6, columns=32)
DUELS = {
    ELEVATORS_LOGDET: "GPyTorch",
    WINE_NYSTROM: "Nystroem",
    ELEVATORS_NYSTROM: "Nystroem",
    GRID_MULTIPLY: "funm_multiply_krylov",
}


def select(tasks: list[Task], patterns: list[str]) -> list[Task]:
    """Those whose names match a pattern, and whose data are at hand."""
    for pattern in patterns:
        if not any(fnmatch(task.name, pattern) for task in tasks):
            raise SystemExit(f"no task matches {pattern}: {' '.join(t.name for t in tasks)}")
    chosen = []
    for task in tasks:
        if any(fnmatch(task.name, pattern) for pattern in patterns):
            try:
                task.source.require_data()
                chosen.append(task)
            except NoData as error:
                print(f"{task.name} is skipped: it {error}")
    return chosen
