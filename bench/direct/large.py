"""Meshes of a million unknowns, and factors that cannot fit in memory."""

import ctypes
import resource
import warnings
from functools import partial, reduce
from importlib.util import find_spec
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse

import funnystrom as fn
from bench.cases import Case, Figures
from bench.direct import matrices, peers
from bench.direct.matrices import CUBE, SQUARE, Problem
from bench.direct.peers import SOLVE, timed
from bench.direct.questions import Question, noting_routes
from bench.figures import Figure, amount
from bench.measure import cores, extra_memory, isolated, race, resident, time_limit
from bench.problems import NoData, cloud
from funnystrom._preconditioners.cholesky import Cholesky

_SHIFT = 0.001  # of every mesh here
_LOOSE = 1e-2  # our default rtol, and imate's
_EXACT = 1e-8  # the relative error allowed in variances from a factor
_INVERSION_TARGET = 3  # factorisations
_TIME_LIMIT = 120  # seconds for a case, or for a call under a limit on memory
_ROOM_SHARE = 0.5  # of the memory that a call takes when it is free to factorise


def _line_spectrum(side: int) -> np.ndarray:
    """The eigenvalues of the second differences on a line with fixed ends."""
    return 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))


def _mesh_spectrum(problem: Problem, dimensions: int) -> np.ndarray:
    """The eigenvalues of a mesh, with one axis for each of its own."""
    side = round(problem.n ** (1 / dimensions))
    return reduce(np.add.outer, [_line_spectrum(side)] * dimensions) + _SHIFT


def _by_imate(problem: Problem) -> float:
    import imate

    A = scipy.sparse.csr_matrix(problem.A)
    return imate.logdet(A, method="slq", num_threads=cores(), seed=1)


def _by_factor(problem: Problem) -> float:
    return (peers.Cholmod if peers.cholmod else peers.SuperLU)(problem).logdet()


def _loose_logdet(problem: Problem, dimensions: int, rivals: dict) -> Figures:
    """Ours against each of the rivals, and against imate if it is installed."""
    if find_spec("imate"):
        _by_imate(matrices.mesh(10, SQUARE, _SHIFT, 1))  # so that its import is not timed
        rivals = rivals | {"imate at its defaults": _by_imate}
    if not rivals:
        raise NoData("needs imate")
    truth, errors = np.log(_mesh_spectrum(problem, dimensions)).sum(), {}

    def ours(problem: Problem) -> float:
        with warnings.catch_warnings(action="error"):
            return fn.logdet(problem.A, rtol=_LOOSE, rng=0).value

    def judged(call) -> None:
        errors[call] = float(abs(call(problem) / truth - 1))

    with time_limit(_TIME_LIMIT):
        own, *times = race(*(partial(judged, call) for call in (ours, *rivals.values())), lasting=0)
    for (name, call), theirs in zip(rivals.items(), times, strict=True):
        note = f"relative errors {errors[ours]:.2g} and {errors[call]:.2g}"
        yield Figure("time", own, name, theirs, "≥", 1, note=note, valid=errors[ours] <= _LOOSE)


def million_2d(scale: float) -> Figures:
    """logdet of a 1000² grid + 0.001·I with rtol=0.01"""
    problem = matrices.mesh(1000, SQUARE, _SHIFT, scale)
    yield from _loose_logdet(problem, 2, {peers.installation(): _by_factor})


def million_3d(scale: float) -> Figures:
    """The same for a 100³ grid, with no direct peer: a factor would take minutes, if it fits"""
    yield from _loose_logdet(matrices.mesh(100, CUBE, _SHIFT, scale), 3, {})


def variances(scale: float) -> Figures:
    """All marginal variances of a 1000² field, from its Cholesky factor"""
    problem = matrices.mesh(1000, SQUARE, _SHIFT, scale)
    with time_limit(_TIME_LIMIT), warnings.catch_warnings(action="error"):
        factoring, F = timed(partial(fn.factorize, problem.A, method="cholesky"))
        inverting, estimate = timed(F.inverse_diagonal)

    # The eigenvectors are products of two sines, so the variances are sums of their squares over λ.
    spectrum = _mesh_spectrum(problem, 2)
    side = len(spectrum)
    steps = np.arange(1, side + 1)
    squares = 2 / (side + 1) * np.sin(np.pi * np.outer(steps, steps) / (side + 1)) ** 2
    truth = (squares @ (1 / spectrum) @ squares).ravel()
    error = float(np.abs(estimate.value / truth - 1).max())

    note = f"largest relative error {error:.2g}"
    figure = Figure(
        "`inverse_diagonal`", inverting, "`factorize`", factoring, "≤", _INVERSION_TARGET
    )
    yield figure._replace(note=note, valid=error <= _EXACT)


class _Trial(NamedTuple):
    seconds: float
    peak: int
    factored: bool
    """Whether a Cholesky factor was started."""
    ending: str
    sound: bool
    """Whether it met its tolerance, or else warned."""


def _warm_up() -> None:
    """Have every thread map its stack and its BLAS buffer. OpenBLAS exits if it cannot do that."""
    K = cloud(4000, 8).operator()
    for method in "pivoted", "gaussian":
        fn.nystrom(K, 200, method=method, rng=0)
    ctypes.CDLL(None).malloc_trim(0)  # or a call could reuse these pages, unseen by the gauge


def _solve_within(room: int | None, build, scale: float) -> _Trial:
    """A tight solve, in a process that may map only so many more bytes."""
    question = Question(SOLVE, 1e-8)
    problem = build(scale)
    _warm_up()
    b, results, limits = problem.b, [], resource.getrlimit(resource.RLIMIT_AS)
    with (
        mock.patch.object(
            Cholesky, "__init__", autospec=True, side_effect=Cholesky.__init__
        ) as spy,
        warnings.catch_warnings(record=True, action="always") as caught,
        noting_routes() as routes,
        time_limit(_TIME_LIMIT),
    ):
        if room is not None:
            resource.setrlimit(resource.RLIMIT_AS, (resident("VmSize") + room, limits[1]))
        peak = extra_memory(lambda: results.extend(timed(question.ask, problem, b)))
        resource.setrlimit(resource.RLIMIT_AS, limits)
    seconds, x = results
    residual = problem.residual(x)
    warned = any(each.category is fn.ConvergenceWarning for each in caught)
    ending = f"{routes[-1]}, residual {residual:.2g}" + ", with a warning" * warned
    return _Trial(seconds, peak, spy.called, ending, warned or residual <= question.rtol)


def no_room(scale: float) -> Figures:
    """`solve` with RLIMIT_AS leaving half the memory that it takes to factorise: it must not try"""
    builds = {
        "(320² grid + 0.01·I)²": matrices.RECIPES["squared-2d"].build,
        "dense, λᵢ = 100/i², n = 3,000": matrices.RECIPES["dense-algebraic"].build,
    }
    for name, build in builds.items():
        free = isolated(_solve_within, None, build, scale)
        room = int(_ROOM_SHARE * free.peak)
        limited = isolated(_solve_within, room, build, scale)
        note = f"{amount(limited.seconds)} by {limited.ending}; "
        note += f"with no limit {amount(free.seconds)} by {free.ending}"
        valid = free.factored and not limited.factored and limited.sound
        yield Figure(f"memory, {name}", limited.peak, "the room", room, "≤", 1, "B", note, valid)


CASES: dict[str, Case] = {
    case.__name__.replace("_", "-"): case for case in (million_2d, million_3d, variances, no_room)
}
