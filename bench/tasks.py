"""What the contenders are asked for, and how an answer is judged."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import lru_cache

import numpy as np
import scipy.sparse

from bench import problems
from bench.problems import Laplacian, NoData, Points, Real, data_file, normal

TRACE, MULTIPLY, LOW_RANK, PATH, FIT = "trace", "multiply", "low rank", "path", "fit"

_TIGHT = 1e-6  # an error that no peer reaches by sampling
_SHIFTS = np.geomspace(1, 1000, 30)  # of a path, in units of its least


@dataclass(frozen=True)
class Source:
    """A recipe for a problem, small enough to send to another process."""

    name: str
    title: str
    spectrum: str
    build: Callable
    arguments: tuple
    has_spectrum: bool = True
    """False if the eigenvalues would take too long, so that only a log-determinant is known."""

    def require_data(self) -> None:
        if isinstance(self.arguments[0], str):
            data_file(self.arguments[0])


@lru_cache(1)
def _problem(source: Source):
    return source.build(*source.arguments)


@dataclass(frozen=True)
class Task:
    """tr f(A), f(A)·B, a low-rank f(A) or a path of logdets, to a relative error; or a fit.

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
        what = "nystrom" if self.function == "identity" else what
        return f"{self.source.name}/{what}{'-tight' * self.is_tight}"

    @property
    def title(self) -> str:
        shifted = {0: "A", 1: "A + I"}.get(self.shift, f"A + {self.shift:g}·I")
        of_A = {"log": f"log({shifted})", "sqrt": "√A"}.get(self.function, "A")
        if self.quantity == FIT:
            return "fit, by the exact likelihood"
        if self.quantity == PATH:
            return f"logdet at {len(_SHIFTS)} shifts from {self.shift:g} to {self.shifts[-1]:g}"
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
    def shifts(self) -> np.ndarray:
        return self.shift * _SHIFTS

    @property
    def is_logdet(self) -> bool:
        return (self.quantity, self.function) == (TRACE, "log")

    @property
    def is_tight(self) -> bool:
        return self.quantity == TRACE and self.error <= _TIGHT

    @property
    def has_spectrum(self) -> bool:
        return self.source.has_spectrum and self.known is None

    @property
    def by_lanczos(self) -> bool:
        """Whether Lanczos without a preconditioner is worth a search."""
        return self.has_spectrum and not self.is_tight

    @property
    def by_low_rank(self) -> bool:
        """Whether a low-rank f(A) may answer it, as it may a trace where the spectrum decays."""
        if self.quantity in (TRACE, PATH):
            return self.source.spectrum == "decaying" and self.by_lanczos
        return self.quantity == LOW_RANK

    def trace_from(self, values: np.ndarray):
        """tr f(Â), for an Â with these eigenvalues and otherwise zeros."""
        values = np.pad(np.maximum(values, 0), (0, self.A.shape[0] - len(values)))
        if self.quantity == PATH:
            return np.log(values + self.shifts[:, None]).sum(axis=1)
        return self.f(values).sum()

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
        """Of a number, an array, the trace of a low-rank f(A), or a fit's parameters.

        Nyström's f(Â) lies below f(A), so its trace error is its nuclear-norm error. For other
        approximations the trace error is only a lower bound, which is in their favour.
        """
        if self.quantity == FIT:
            return self.problem.shortfall(answer)
        truth = _truth(self)
        return float(np.linalg.norm(np.asarray(answer) - truth) / np.linalg.norm(truth))


@lru_cache(1)
def _truth(task: Task):
    if task.quantity == MULTIPLY:
        return task.problem.apply(task.f, task.B)
    if task.has_spectrum:
        return task.trace_from(task.problem.eigenvalues)
    return task.known or task.problem.logdet(task.shift)


def _decaying(name: str, title: str, build: Callable, *arguments, **options) -> Source:
    return Source(name, title, "decaying", build, arguments, **options)


def _flat(name: str, title: str, build: Callable, *arguments) -> Source:
    return Source(name, title, "flat", build, arguments)


def _large(name: str, title: str, build: Callable, *arguments) -> Source:
    return _decaying(name, title, build, *arguments, has_spectrum=False)


# fmt: off
WINE = _decaying("wine", "wine kernel, n = 4,898", Real, "winequality-white.csv")
ELEVATORS = _decaying("elevators", "elevators kernel, n = 16,599", Real, "elevators.csv.gz")
FLIGHT = _decaying(
    "flight", "elevators, Matérn 5/2, first 5,000", Real, "elevators.csv.gz", 5000, 2.5)
LATTICE = _decaying("lattice", "kernel of 8,000 points in 3-D", problems.Lattice, 20)
ALGEBRAIC = _decaying("algebraic", "dense, λᵢ = 100/i², n = 4,000", problems.algebraic, 4000)
EXPONENTIAL = _decaying(
    "exponential", "dense, λᵢ = 10·0.95ⁱ, n = 4,000", problems.exponential, 4000)
GRADED = _decaying("graded", "sparse graded stencil, n = 40,000", problems.Graded, 40_000)
ROUGH = _large(
    "rough", "Matérn 3/2, range 0.04, 12,000 points in 2-D",
    problems.scattered, 12_000, 2, 0.04, 1.5)
VOLUME = _large(
    "volume", "Matérn 1/2, range 0.3, 10,000 points in 3-D",
    problems.scattered, 10_000, 3, 0.3, 0.5)
PLANE = _large("plane", "Matérn 3/2, 2,000 points in 2-D", problems.Regression, 2000, 2)
LAPLACIAN = _flat("laplacian", "sparse Laplacian + 0.1·I, n = 90,000", Laplacian, 90_000)
FLAT = _flat("flat", "dense, λ evenly from 0.1 to 10, n = 4,000", problems.flat, 4000)
NOS3 = _flat("nos3", "nos3, sparse, n = 960", Real, "nos3.mtx")
BUS = _flat("494_bus", "494_bus, sparse, n = 494", Real, "494_bus.mtx")

KIN = _decaying("kin", "kin40k kernel, first 6,000", Real, "kin40k.csv.gz", 6000)
ARM = _large("arm", "kin40k, Matérn 5/2, first 7,000", Real, "kin40k.csv.gz", 7000, 2.5)
SEVEN = _large(
    "seven", "RBF, range 0.7, 11,000 points in 7-D", problems.scattered, 11_000, 7, 0.7, math.inf)
CUBIC = _decaying("cubic", "dense, λᵢ = 1/i³, n = 5,000", problems.cubic, 5000)
SLOW = _decaying("slow", "dense, λᵢ = 30/i^1.5, n = 5,000", problems.slow, 5000)
STEPPED = _decaying("stepped", "dense, λ = 100, 3 and 0.001, n = 3,000", problems.stepped, 3000)
SATELLITE = _large(
    "satellite", "Matérn 1/2, 14,000 of its points", problems.satellite, "satellite.csv.gz", 14_000)
FIVE = _large(
    "five", "Matérn 5/2, range 0.8, 10,000 points in 5-D", problems.scattered, 10_000, 5, 0.8, 2.5)
FOUR = _large("four", "Matérn 3/2, 1,500 points in 4-D", problems.Regression, 1500, 4)
CUBE = _flat("cube", "sparse 3-D Laplacian + 0.05·I, n = 46,656", problems.Cube, 36)
SQUARED = _flat("squared", "the square of a 2-D Laplacian, n = 62,500", problems.Squared, 62_500)
STIFFNESS = _flat("bcsstk15", "bcsstk15, sparse, n = 3,948", Real, "bcsstk15.mtx.gz")
GEOMETRIC = _flat("geometric", "dense, λ from 0.01 to 1, n = 5,000", problems.geometric, 5000)
# fmt: on

# Our code is profiled and tuned on these.
TUNED_ON = [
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
    Task(WINE, TRACE, "log", 1e-7, shift=0.1),
    Task(FLIGHT, TRACE, "log", 1e-3, shift=0.05),
    Task(ROUGH, TRACE, "log", 3e-5, shift=0.01),
    Task(VOLUME, TRACE, "log", 1e-3, shift=0.05),
    Task(PLANE, FIT, "log", 0.5),
    Task(ALGEBRAIC, PATH, "log", 1e-4, shift=1e-3),
    Task(LAPLACIAN, TRACE, "log", 1e-7),
    Task(LAPLACIAN, PATH, "log", 1e-4, shift=1e-2),
]
# No change to our code may rest on a profile of these. If one does, move it above, and add another.
HELD_OUT = [
    Task(KIN, TRACE, "ridge", 1e-2, shift=0.5),
    Task(ARM, TRACE, "log", 2e-3, shift=0.1),
    Task(SEVEN, TRACE, "log", 2e-4, shift=0.01),
    Task(CUBIC, LOW_RANK, "sqrt", 5e-2),
    Task(SLOW, PATH, "log", 1e-3, shift=1e-2),
    Task(STEPPED, TRACE, "log", 1e-3, shift=0.01),
    Task(SATELLITE, TRACE, "log", 1e-4, shift=1e-3),
    Task(FIVE, TRACE, "log", 2e-4, shift=0.02),
    Task(FOUR, FIT, "log", 0.5),
    Task(CUBE, TRACE, "log", 3e-4),
    Task(CUBE, MULTIPLY, "log", 1e-8, shift=1),
    Task(SQUARED, TRACE, "log", 1e-7),
    Task(STIFFNESS, TRACE, "log", 1e-4),
    Task(GEOMETRIC, TRACE, "sqrt", 1e-3),
]
SCOREBOARD = [*TUNED_ON, *HELD_OUT]


def grid(n: float) -> Source:
    return _flat(f"laplacian-{n:.0f}", "", Laplacian, n)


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
