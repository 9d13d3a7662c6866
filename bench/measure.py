"""Clocks, memory gauges and worker processes. The gauges need Linux."""

import itertools
import multiprocessing
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

SETTLE = 0.12  # seconds for the last call's BLAS or OpenMP threads to stop spinning
BRIEF = 0.05  # a call shorter than this is repeated, because it starts on a cold core
_THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
# No worker inherits these. The first two hold OpenBLAS to the kernels of another processor.
_UNSET_VARIABLES = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OPENBLAS_THREAD_TIMEOUT"


def clock(call: Callable, cpu: bool = False) -> tuple[float, object]:
    """The seconds that a call takes, and its result. A brief call gives its best of several.

    CPU time may advance only at the system's ticks, so for that it gives their mean.
    """
    times, timer = [], time.process_time if cpu else time.perf_counter
    while sum(times) < BRIEF:
        start = timer()
        result = call()
        times.append(timer() - start)
    return sum(times) / len(times) if cpu else min(times), result


def race(*calls: Callable, rounds: int = 3, slow: float = 2.5, lasting: float = 10) -> list[float]:
    """The best time of each call. They take turns; one slower than `slow` seconds runs once.

    A shared machine has slow spells, so a race goes on for `lasting` seconds if all are quicker.
    """
    best, end = [float("inf")] * len(calls), time.perf_counter() + lasting
    for turn in itertools.count():
        if turn >= rounds and (time.perf_counter() > end or max(best) >= slow):
            break
        for i, call in enumerate(calls):
            if turn == 0 or best[i] < slow:
                time.sleep(SETTLE)
                best[i] = min(best[i], clock(call)[0])
    return best


def resident(field: str = "VmRSS") -> int:
    """This process's resident bytes, or with "VmHWM" their peak."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def extra_memory(call: Callable) -> int:
    """The most bytes that a call adds to this process, its result included."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident()
    call()
    return resident("VmHWM") - before


def interrupt_latency(call: Callable, after: float) -> float | None:
    """Seconds from Ctrl-C to the end of a call, or None if it ended first.

    The kernel's timer sends the signal: a Python thread would have to wait for the GIL.
    """
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    due = time.perf_counter() + after
    try:
        signal.setitimer(signal.ITIMER_REAL, after)
        call()
        signal.setitimer(signal.ITIMER_REAL, 0)
    except KeyboardInterrupt:
        return time.perf_counter() - due
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    return None


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """End this process once the time is up, even inside compiled code. A `Worker` reports it."""
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def cores() -> int:
    return len(os.sched_getaffinity(0))


class Failed(Exception):
    """A worker raised an exception, or died."""


class OverTime(Failed):
    """A worker was ended by a timer that it had set."""


def _serve(pipe) -> None:
    while True:
        try:
            function, args = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send((function(*args), None))
        except Exception as error:
            traceback.print_exc()
            pipe.send((None, f"{type(error).__name__}: {error}"))


class Worker:
    """A fresh interpreter that runs functions for us, and starts again if one of them ends it.

    Without `spin`, OpenBLAS's idle threads sleep at once. That can halve the time of code that
    alternates between NumPy's copy of it and SciPy's, as scikit-learn does. A `build` is a
    folder to import from before any other.
    """

    def __init__(
        self, threads: int | None = None, spin: bool = True, build: Path | None = None
    ) -> None:
        self._first_paths = [str(build.resolve())] if build else []
        self._variables = dict.fromkeys(_THREAD_VARIABLES, str(threads or cores()))
        if not spin:
            self._variables["OPENBLAS_THREAD_TIMEOUT"] = "4"
        self._process = None

    def _start(self) -> None:
        context, outside = multiprocessing.get_context("spawn"), dict(os.environ)
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,))
        for name in _UNSET_VARIABLES:
            os.environ.pop(name, None)
        os.environ.update(self._variables)
        sys.path[:0] = self._first_paths  # a spawned process starts with a copy of this list
        self._process.start()
        del sys.path[: len(self._first_paths)]
        os.environ.clear()
        os.environ.update(outside)
        theirs.close()

    def __call__(self, function: Callable, *args):
        if self._process is None:
            self._start()
        self._pipe.send((function, args))
        try:
            result, error = self._pipe.recv()
        except EOFError:
            self._process.join()
            code, self._process = self._process.exitcode, None
            timed_out = -code in (signal.SIGALRM, signal.SIGPROF)
            raise (OverTime if timed_out else Failed)(f"exit code {code}") from None
        if error:
            raise Failed(error)
        return result

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()


def isolated(function: Callable, *args, spin: bool = True):
    """function(*args), in a process of its own."""
    with Worker(spin=spin) as worker:
        return worker(function, *args)
