"""One pool of threads over kernels that release the GIL.

Work is cut into panels by its size alone and summed in order, so the number of threads changes
no bit of a result. The calling thread works too, and sees Ctrl-C between panels.
"""

import atexit
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

import numpy as np

from funnystrom_core import threads
from funnystrom_core.arrays import Array

T = TypeVar("T")
U = TypeVar("U")

# Work is counted in flops at GEMM speed: a core does some 3e10 a second.
_WORTH_A_THREAD = 8e6  # a quarter of a millisecond, several times what it takes to wake a thread
_LONGEST_PANEL = 4e9  # an eighth of a second, which is how long Ctrl-C may have to wait
_LONG_CALL = 2 * _LONGEST_PANEL  # from here on, a call that cannot be cut gets its own thread
MEMORY_COST = 32  # of moving one number to or from memory
SHARES = 16  # panels in a sweep: enough to keep a few threads evenly busy

_LONG_CALL_THREAD = "funnystrom-long-call"  # the name by which the exit finds such threads
_INTERRUPTED_STATUS = 128 + signal.SIGINT  # what a shell reports for a process ended by Ctrl-C


class _Helper:
    """A thread that runs the jobs put in its queue. An executor's futures take twice as long."""

    def __init__(self) -> None:
        self.jobs = SimpleQueue[Callable[[], None]]()
        threading.Thread(target=self._serve, name="funnystrom", daemon=True).start()

    def _serve(self) -> None:
        while True:
            self.jobs.get()()


_idle: list[_Helper] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _hire() -> _Helper:
    """Return an idle helper, or else a new one."""
    try:
        return _idle.pop()
    except IndexError:
        return _Helper()


def working(cost: float) -> AbstractContextManager[None]:
    """Hold BLAS to one thread, unless the work is too small for any thread to start.

    Setting and restoring the limits would take a tenth of its time.
    """
    return threads.serial_blas() if cost > _WORTH_A_THREAD else nullcontext()


def split(
    n: int, row_cost: float, most: int | None = None, shares: int = SHARES
) -> Sequence[slice]:
    """Cut n rows into equal panels: up to `shares` if each is short, and of at most `most` rows."""
    total = n * row_cost
    if total < 2 * _WORTH_A_THREAD and 0 < n <= (most or n):
        return (slice(0, n),)
    worthwhile = min(int(total / _WORTH_A_THREAD) or 1, shares)
    pieces = 1 << (worthwhile.bit_length() - 1)  # a power of two divides evenly among threads
    pieces = max(pieces, int(total / _LONGEST_PANEL), -(-n // most) if most else 1)
    rows = max(-(-n // pieces), 1)
    return tuple(slice(start, min(start + rows, n)) for start in range(0, n, rows))


def run(
    task: Callable[[T], object], items: Sequence[T], workers: int | None = None, blas: bool = True
) -> None:
    """Call `task` on every item, starting them in order. The first exception stops the rest.

    Holding BLAS to one thread takes 0.1 ms, which `blas=False` saves for a task that calls none.
    """
    if len(items) == 1:
        task(items[0])
        return
    budget = threads.count()
    workers = min(workers or budget, len(items))
    if workers <= 1:
        for item in items:
            task(item)
        return

    waiting = list(items)[::-1]
    share = max(budget // workers, 1)
    errors: list[BaseException] = []

    def drain() -> None:
        while True:
            try:
                item = waiting.pop()
            except IndexError:
                return
            task(item)

    def work() -> None:
        try:
            threads.with_share(share, drain)
        finally:
            waiting.clear()

    def assist(busy: threading.Lock) -> None:
        if busy.acquire(blocking=False):
            try:
                work()
            except BaseException as error:
                errors.append(error)
            finally:
                busy.release()

    helpers = [(_hire(), threading.Lock()) for _ in range(workers - 1)]
    with threads.serial_blas() if blas else nullcontext():
        try:
            for helper, busy in helpers:
                helper.jobs.put(partial(assist, busy))
            work()
        finally:
            waiting.clear()
            try:
                for _, busy in helpers:
                    busy.acquire()  # waits for one that has started, and shuts out one that has not
            finally:
                _idle.extend(helper for helper, _ in helpers)
    if errors:
        raise errors[0]


def in_turn(task: Callable[[int], T], collect: Callable[[int, T], object]) -> Callable[[int], None]:
    """Wrap a task over 0, 1, 2, … so that its results are collected in order, without waiting."""
    finished: dict[int, T] = {}
    turn = 0
    lock = threading.Lock()

    def run_and_collect(index: int) -> None:
        nonlocal turn
        finished[index] = task(index)
        with lock:
            while turn in finished:
                collect(turn, finished.pop(turn))
                turn += 1

    return run_and_collect


def total(task: Callable[[T], Array], items: Sequence[T], blas: bool = True) -> Array:
    """Return the sum of `task` over one or more items, in their order and in double precision."""
    if len(items) == 1:
        return task(items[0]).astype(np.float64, copy=False)
    result = np.zeros(())

    def add(index: int, term: Array) -> None:
        nonlocal result
        if not index:
            result = term.astype(np.float64, copy=False)
            return
        with np.errstate(invalid="ignore", over="ignore"):
            result += term

    run(in_turn(lambda index: task(items[index]), add), range(len(items)), blas=blas)
    return result


def side_by_side(first: Callable[[], T], second: Callable[[], U], cost: float) -> tuple[T, U]:
    """Run two LAPACK calls of about this cost each at once, or if they are long, in turn."""
    if not _WORTH_A_THREAD / 2 < cost < _LONG_CALL:
        return interruptible(first, cost), interruptible(second, cost)
    one: list[T] = []
    other: list[U] = []
    jobs: list[Callable[[], None]] = [lambda: one.append(first()), lambda: other.append(second())]
    run(lambda job: job(), jobs)
    return one[0], other[0]


def interruptible(task: Callable[[], T], cost: float) -> T:
    """Run one compiled call. A long one gets a thread of its own, and BLAS the caller's count.

    Ctrl-C then returns at once, and the abandoned call finishes in the background. The
    interpreter waits for it before it exits.
    """
    if cost < _LONG_CALL:
        return task()
    outcome: Future[T] = Future()
    share = threads.count()

    def work() -> None:
        try:
            threads.limit_new_thread(share)
            outcome.set_result(task())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=work, name=_LONG_CALL_THREAD, daemon=True)
    with threads.lent_to_blas(share):
        thread.start()
        # Ctrl-C must land here and not in `join`, which would mark the running thread as stopped.
        outcome.exception()
        thread.join()
    return outcome.result()


@atexit.register
def _wait_for_long_calls() -> None:
    """Keep the interpreter from shutting down under a call that Ctrl-C has abandoned.

    Shutting down frees memory that SuperLU and BLAS are still using, and such a call cannot be
    cancelled. To end the process at once would lose the exit status and whatever open files have
    not yet written, so that happens only if the wait is itself interrupted.
    """
    running = [
        thread
        for thread in threading.enumerate()
        if thread.name == _LONG_CALL_THREAD and thread.is_alive()
    ]
    if not running:
        return
    try:
        _announce_wait()
        for thread in running:
            thread.join()
    except BaseException:  # from Ctrl-C, or from the program's handler of another signal
        os._exit(_INTERRUPTED_STATUS)


def _announce_wait() -> None:
    """Write out what the program has printed, and say why it has not ended."""
    unusable = AttributeError, OSError, ValueError  # a stream may be None, broken or closed
    with suppress(*unusable):
        sys.stdout.flush()
    with suppress(*unusable):
        sys.stderr.write("funnystrom: waiting for a factorisation to end; Ctrl-C quits at once\n")
        sys.stderr.flush()
