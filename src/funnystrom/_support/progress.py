"""Reports from a long call."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeAlias

from funnystrom._matrices import Matrix
from funnystrom._support import extras

Progress: TypeAlias = bool | Callable[[int], object] | None


def watching(
    A: Matrix, progress: Progress, total: int | None = None
) -> AbstractContextManager[None]:
    """Pass the count of products with A to a callback or a bar, as it grows."""
    if progress is True:
        return _bar(A, total)
    if not (progress is None or progress is False or callable(progress)):
        raise TypeError(f"progress must be True, False or a callable, not {progress!r}")
    A.watcher = progress or None
    return nullcontext()


@contextmanager
def _bar(A: Matrix, total: int | None) -> Iterator[None]:
    tqdm = extras.require("tqdm.auto", "progress=True").tqdm
    with tqdm(total=total, unit=" products", leave=False) as bar:
        A.watcher = lambda done: bar.update(done - bar.n)
        yield
