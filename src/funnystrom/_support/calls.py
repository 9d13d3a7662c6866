"""What belongs to one public call and not to its matrix: the count of products, and the flaws seen.

The call in progress is found through a context variable, so calls in other threads, and calls made
inside a user's callback, each have their own.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

from funnystrom._support import extras, notices
from funnystrom_core import pool

T = TypeVar("T")

Progress: TypeAlias = bool | Callable[[int], object] | None


@dataclass
class Call:
    """The record of one call."""

    watcher: Callable[[int], object] | None = None
    shift: float = 0.0
    """The least shift in the call. A flaw in A that is small beside it is put down to rounding."""
    products: int = 0
    under_way: int = 0
    """The products that the work now running will count as."""
    reported: int = 0
    flaws: dict[str, tuple[float, str]] = field(default_factory=dict)
    """For each kind of flaw in A, the relative size and the description of the worst one."""

    def count(self, k: int) -> None:
        """Record k finished products."""
        self.products += k
        self.under_way = 0
        if self.watcher:
            self.watcher(self.products)

    def report(self, fraction: float) -> None:
        """Tell the watcher that this fraction of the work under way is done."""
        if self.watcher and self.under_way:
            # The terms of a sum each report their own product.
            self.reported = max(self.reported, self.products + int(self.under_way * fraction))
            self.watcher(self.reported)

    def note_flaw(self, kind: str, size: float, description: str) -> None:
        """Keep a flaw for the warning at the end of the call."""
        self.flaws[kind] = max(self.flaws.get(kind, (0.0, "")), (size, description))


_CURRENT: ContextVar[Call] = ContextVar("funnystrom call")


def current() -> Call:
    """The call in progress. Outside any, it is a record that nobody reads."""
    return _CURRENT.get(None) or Call()


@contextmanager
def begin(progress: Progress = None, total: int | None = None, shift: float = 0) -> Iterator[Call]:
    """Open a call. If it ends well, each kind of flaw that it has met gets one warning."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, False or a callable, not {progress!r}")
    with ExitStack() as stack:
        watcher = stack.enter_context(_bar(total)) if progress is True else progress or None
        call = Call(watcher, shift)
        stack.callback(_CURRENT.reset, _CURRENT.set(call))
        yield call
    for _, description in call.flaws.values():
        notices.warn(description)


@contextmanager
def counted(k: int) -> Iterator[Call]:
    """Surround work that counts as k products."""
    call = current()
    call.under_way = k
    yield call
    call.count(k)


@contextmanager
def _bar(total: int | None) -> Iterator[Callable[[int], object]]:
    tqdm = extras.require("tqdm.auto", "progress=True").tqdm
    with tqdm(total=total, unit=" products", leave=False) as bar:
        yield lambda done: bar.update(done - bar.n)


def run_reporting(
    task: Callable[[T], object], parts: Sequence[T], workers: int | None = None
) -> None:
    """Do `pool.run` on the parts of the work under way, and report from the calling thread."""
    call = current()
    if not (call.watcher and call.under_way):
        return pool.run(task, parts, workers)
    caller = threading.get_ident()

    def reported(index: int) -> None:
        task(parts[index])
        if threading.get_ident() == caller:
            call.report((index + 1) / len(parts))

    return pool.run(reported, range(len(parts)), workers)
