"""How many threads to use, and who gets them: our pool or BLAS, never both.

NumPy and SciPy each bundle a BLAS whose idle threads spin, so two pools in turn are slower than
one. During a call BLAS is held to one thread and our pool does the work. It gets its threads back
for the length of a user's callback. BLAS limits are process-wide, hence the lock and the count.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ContextDecorator, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")


class _Local(threading.local):
    holding = False
    history: tuple[bool, ...] = ()
    share: int | None = None
    outside: list[int] | None = None


_local = _Local()
_lock = threading.RLock()
_holders = 0  # threads that need BLAS serial
_caps: list[int] = []  # of the open `capped` blocks, the latest last
_outside: list[int] | None = None  # the limits to restore, while ours are in force


@cache
def _libraries(per_thread: bool = False) -> list[Any]:
    """The BLAS libraries with one limit for the process, or those with one for each thread."""
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, for the controller to find)

    return [
        library
        for library in ThreadpoolController().select(user_api="blas").lib_controllers
        if per_thread
        == (library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp")
    ]


def _limits() -> list[int]:
    return _outside or [library.get_num_threads() for library in _libraries()]


def _own_limits() -> list[int]:
    return _local.outside or [library.get_num_threads() for library in _libraries(True)]


def _processors() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _set(libraries: list[Any], outside: list[int], serial: bool) -> list[int] | None:
    """Set our limit, or restore those from outside. Returns what is left to restore."""
    ours = 1 if serial else min(_caps[-1], _processors()) if _caps else None
    for library, limit in zip(libraries, outside, strict=True):
        library.set_num_threads(ours or limit)
        # From threadpoolctl 3.8 on, a thread that has set a limit shuts out the others until this.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()
    return outside if ours else None


def _enforce() -> None:
    """Bring the BLAS limits in line with the holders and caps."""
    global _outside
    _outside = _set(_libraries(), _limits(), _holders > 0)
    if _libraries(True):
        _local.outside = _set(_libraries(True), _own_limits(), _local.holding)


def count() -> int:
    """The number of threads that work started from this thread may use."""
    if _local.share is not None:
        return _local.share
    with _lock:
        if _caps:
            return min(_caps[-1], _processors())
        setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
        wanted = [max(int(setting), 1)] if setting.isdecimal() else []
        return min([_processors(), *wanted, *_limits(), *_own_limits()])


def within_cap(workers: int) -> int:
    """A number of workers that the user asked for, which only an explicit cap lowers."""
    with _lock:
        return min([workers, *_caps[-1:]])


@contextmanager
def capped(limit: int) -> Iterator[None]:
    """Use at most `limit` threads in this process."""
    try:
        with _lock:
            _caps.append(limit)
            _enforce()
        yield
    finally:
        with _lock:
            del _caps[-1 - _caps[::-1].index(limit)]
            _enforce()


def _hold(holding: bool) -> None:
    global _holders
    with _lock:
        change = holding - _local.holding
        if change:
            _local.holding, _holders = holding, _holders + change
            _enforce()


class _Holding(ContextDecorator):
    """A block in which this thread needs BLAS serial, or does not."""

    def __init__(self, holding: bool) -> None:
        self.holding = holding

    def __enter__(self) -> None:
        _local.history += (_local.holding,)
        _hold(self.holding)

    def __exit__(self, *exception: object) -> None:
        before, _local.history = _local.history[-1], _local.history[:-1]
        _hold(before)


def serial_blas() -> _Holding:
    """Hold BLAS to one thread. Also a decorator, for public calls."""
    return _Holding(True)


def threaded_blas() -> _Holding:
    """Give BLAS its threads back, unless another thread's call still needs it serial."""
    return _Holding(False)


def with_share(share: int, work: Callable[[], T]) -> T:
    """Do some work that may itself use `share` threads."""
    before = _local.share
    try:
        _local.share = share
        if not _libraries(True):
            return work()
        with serial_blas():
            return work()
    finally:
        _local.share = before


def _forget_other_threads() -> None:
    global _lock, _holders
    _lock, _holders = threading.RLock(), int(_local.holding)
    if _outside is not None:
        _enforce()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
