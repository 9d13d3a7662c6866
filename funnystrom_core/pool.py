"""One pool of threads over kernels that release the GIL.

Work is cut into panels by its size alone and summed in order, so the number of threads changes
no bit of a result. The calling thread works too, and sees Ctrl-C between panels.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

import numpy as np

from funnystrom_core import threads
from funnystrom_core.arrays import Array

T = TypeVar("T")

# Work is counted in flops at GEMM speed: a core does some 3e10 a second.
_WORTH_A_THREAD = 8e6
_LONGEST = 4e9
MEMORY_COST = 32  # of moving one number to or from memory


def _new_executor() -> None:
    global _executor
    _executor = ThreadPoolExecutor(1024, "funnystrom")  # starts a thread only when it needs one


_executor: ThreadPoolExecutor
_new_executor()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_executor)


def working(cost: float) -> AbstractContextManager[None]:
    """Hold BLAS to one thread, unless the work is too small for any thread to start.

    Setting and restoring the limits would take a tenth of its time.
    """
    return threads.serial_blas() if cost > _WORTH_A_THREAD else nullcontext()


def split(n: int, row_cost: float, most: int | None = None) -> list[slice]:
    """Cut n rows into equal panels: enough to share out, each short, and of at most `most` rows."""
    total = n * row_cost
    if total < 2 * _WORTH_A_THREAD and 0 < n <= (most or n):
        return [slice(0, n)]
    pieces = 1 << min(int(total / _WORTH_A_THREAD) or 1, 16).bit_length() - 1
    pieces = max(pieces, int(total / _LONGEST), -(-n // most) if most else 1)
    rows = max(-(-n // pieces), 1)
    return [slice(start, min(start + rows, n)) for start in range(0, n, rows)]


def run(task: Callable[[T], object], items: Sequence[T], workers: int | None = None) -> None:
    """Call `task` on every item, starting them in order. The first exception stops the rest."""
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

    def work() -> None:
        try:
            with threads.sharing(max(budget // workers, 1)):
                while True:
                    try:
                        item = waiting.pop()
                    except IndexError:
                        return
                    task(item)
        finally:
            waiting.clear()

    helpers: list[Future[None]] = []
    with threads.serial_blas():
        try:
            for _ in range(workers - 1):
                helpers.append(_executor.submit(work))
            work()
        finally:
            waiting.clear()
            errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in errors:
        if error is not None:
            raise error


def in_turn(task: Callable[[int], T], collect: Callable[[int, T], object]) -> Callable[[int], None]:
    """A task over 0, 1, 2, … whose results are collected in that order, with no thread waiting."""
    finished: dict[int, T] = {}
    turn, lock = 0, threading.Lock()

    def run_and_collect(index: int) -> None:
        nonlocal turn
        finished[index] = task(index)
        with lock, np.errstate(invalid="ignore", over="ignore"):
            while turn in finished:
                collect(turn, finished.pop(turn))
                turn += 1

    return run_and_collect


def total(task: Callable[[T], Array], items: Sequence[T]) -> Array:
    """The sum of `task` over one or more items, in their order and in double precision."""
    if len(items) == 1:
        return task(items[0]).astype(np.float64, copy=False)
    result = np.zeros(())

    def add(index: int, term: Array) -> None:
        nonlocal result
        result = np.add(result, term, out=result) if index else term.astype(np.float64, copy=False)

    run(in_turn(lambda index: task(items[index]), add), range(len(items)))
    return result


def interruptible(task: Callable[[], T], cost: float) -> T:
    """Run one LAPACK call. A long one gets the BLAS threads, and a thread of its own.

    Ctrl-C then returns at once, and the abandoned call finishes in the background.
    """
    if cost < _LONGEST * 2:
        return task()
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            outcome.set_result(task())
        except BaseException as error:
            outcome.set_exception(error)

    with threads.threaded_blas():
        threading.Thread(target=work, name="funnystrom-lapack", daemon=True).start()
        return outcome.result()
