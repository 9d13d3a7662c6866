"""How many threads to use, and who gets them: our pool or BLAS, never both.

NumPy and SciPy each bundle a BLAS whose idle threads spin, so two pools in turn are slower than
one. During a call BLAS is held to one thread and our pool does the work. It gets its threads back
for the length of a user's callback. Most BLAS limits are process-wide, hence the lock and the
count. A limit that is per thread can be set and restored only by that thread.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ContextDecorator, contextmanager
from typing import NamedTuple, TypeVar

from funnystrom_core import libraries, limits
from funnystrom_core.libraries import Library

T = TypeVar("T")


class _Cap(NamedTuple):
    """An open `capped` block, and the thread that opened it."""

    limit: int
    thread: int


class _Local(threading.local):
    """What each thread keeps for itself."""

    holding: bool | None = None  # whether it needs BLAS serial; None outside our calls
    history: tuple[bool | None, ...] = ()  # `holding` outside each open block
    share: int | None = None
    outside: list[int] | None = None  # its own limits to restore, while ours are in force


_local = _Local()
_lock = threading.RLock()
_holders = 0  # threads that need BLAS serial
_caps: list[_Cap] = []  # the latest last
_loans: list[int] = []  # the thread counts of the open `lent_to_blas` blocks
_outside: list[int] | None = None  # the process's limits to restore, while ours are in force


def _process_limits() -> list[int]:
    """Return the process-wide BLAS limits as the user left them."""
    return _outside or [library.get_limit() for library in libraries.with_process_limit()]


def _thread_limits() -> list[int]:
    """Return this thread's own BLAS limits as the user left them."""
    return _local.outside or [library.get_limit() for library in libraries.with_thread_limit()]


def _cap() -> int | None:
    """Return the number of threads that the latest `capped` block allows, if one is open."""
    return min(_caps[-1].limit, limits.processors()) if _caps else None


def _set(group: list[Library], outside: list[int], ours: int | None) -> None:
    """Set our limit, or if there is none, restore those from outside."""
    for library, limit in zip(group, outside, strict=True):
        library.set_limit(ours or limit)


def _enforce_for_process() -> None:
    """Bring the process-wide limits in line with the holders, caps and loans."""
    global _outside
    ours = 1 if _holders else _cap()
    if _loans:
        ours = min(ours or _loans[0], *_loans)
    if ours or _outside:
        _outside = _process_limits()
        _set(libraries.with_process_limit(), _outside, ours)
    if not ours:
        _outside = None


def _enforce_for_thread() -> None:
    """Bring this thread's own limits in line with its hold and the caps.

    Another thread's cap binds it only during our calls, since nothing could lift the limit later.
    """
    ours = None
    if _local.holding:
        ours = 1
    elif _local.holding is not None or any(cap.thread == threading.get_ident() for cap in _caps):
        ours = _cap()
        if _loans and _local.holding is not None:
            ours = min(ours or _loans[0], *_loans)
    if ours or _local.outside:
        _local.outside = _thread_limits()
        _set(libraries.with_thread_limit(), _local.outside, ours)
    if not ours:
        _local.outside = None


def _enforce() -> None:
    """Bring every BLAS limit that this thread can set in line. The caller has the lock."""
    _enforce_for_process()
    if libraries.with_thread_limit():
        _enforce_for_thread()


def count() -> int:
    """Return the number of threads that work started from this thread may use."""
    if _local.share is not None:
        return _local.share
    with _lock:
        if cap := _cap():
            return cap
        allowed = [limits.processors()]
        setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
        if setting.isdecimal():
            allowed.append(max(int(setting), 1))
        group = libraries.with_process_limit() + libraries.with_thread_limit()
        for library, limit in zip(group, _process_limits() + _thread_limits(), strict=True):
            if library.shows_user_limit:
                allowed.append(limit)
        return min(allowed)


def within_cap(workers: int) -> int:
    """Return the number of workers that the user asked for, which only an explicit cap lowers."""
    with _lock:
        return min(workers, _caps[-1].limit) if _caps else workers


@contextmanager
def capped(limit: int) -> Iterator[None]:
    """Use at most `limit` threads in this process."""
    cap = _Cap(limit, threading.get_ident())
    try:
        with _lock:
            _caps.append(cap)
            _enforce()
        yield
    finally:
        with _lock:
            del _caps[-1 - _caps[::-1].index(cap)]
            _enforce()


def _hold(holding: bool | None) -> None:
    """Record whether this thread needs BLAS serial, and act on a change."""
    global _holders
    if holding is not _local.holding:
        with _lock:
            change = bool(holding) - bool(_local.holding)
            _local.holding = holding
            _holders += change
            _enforce()


class _Holding(ContextDecorator):
    """A block in which this thread needs BLAS serial, or does not."""

    def __init__(self, holding: bool) -> None:
        self.holding = holding

    def __enter__(self) -> None:
        _local.history += (_local.holding,)
        _hold(self.holding)

    def __exit__(self, *exception: object) -> None:
        before = _local.history[-1]
        _local.history = _local.history[:-1]
        _hold(before)


def serial_blas() -> _Holding:
    """Hold BLAS to one thread, in a `with` block or in a function that this decorates."""
    return _Holding(True)


def threaded_blas() -> _Holding:
    """Give BLAS its threads back, unless another thread's call still needs it serial."""
    return _Holding(False)


@contextmanager
def lent_to_blas(share: int) -> Iterator[None]:
    """Give BLAS `share` threads for a while. Its own default knows of no CPU quota."""
    try:
        with _lock:
            _loans.append(share)
            _enforce()
        with threaded_blas():
            yield
    finally:
        with _lock:
            if share in _loans:  # a forked child starts with none
                _loans.remove(share)
            _enforce()


def limit_new_thread(share: int) -> None:
    """Give a thread that we started its limits for life, since it inherits none."""
    _local.share = share
    with _lock:
        for library in libraries.with_thread_limit():
            library.set_limit(share)


def with_share(share: int, work: Callable[[], T]) -> T:
    """Do some work that may itself use `share` threads."""
    before = _local.share
    try:
        _local.share = share
        if not libraries.with_thread_limit():
            return work()
        with serial_blas():
            return work()
    finally:
        _local.share = before


def _forget_other_threads() -> None:
    """Undo, in a forked child, what the threads that it does not have were holding."""
    global _lock, _holders
    _lock = threading.RLock()
    _holders = 1 if _local.holding else 0
    _loans.clear()
    libraries.unlock_after_fork()
    if _outside is not None:
        _enforce()


if hasattr(os, "register_at_fork"):
    # A fork waits for the lock, so that no child starts with the limits half set. The lambdas look
    # the lock up when they run, because a child has a new one.
    os.register_at_fork(
        before=lambda: _lock.acquire(),
        after_in_parent=lambda: _lock.release(),
        after_in_child=_forget_other_threads,
    )
