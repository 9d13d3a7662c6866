"""One pass over a Dask array, as a graph of tasks whose results are summed in trees."""

import threading
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from funnystrom._matrices import dask_tasks
from funnystrom._matrices.dask_tasks import Parts
from funnystrom._support import extras
from funnystrom_core import threads

_FAN_IN = 4  # of a tree. Its shape alone fixes the order of a sum, whichever workers do the work.
_LARGE_GRAPH = "distributed.admin.large-graph-warning-threshold"


def _dask() -> Any:
    return extras.require("dask", "a Dask array")


class _Allowance:
    """Our constants are meant to be in a graph, and do not count towards the warning on its size.

    Dask's settings are global, so passes that overlap share one change, which the last undoes.
    """

    def __init__(self) -> None:
        self._lock, self._change, self._bytes = threading.Lock(), ExitStack(), 0

    def _add(self, size: int) -> None:
        dask = _dask()
        with self._lock:
            self._change.close()
            self._bytes += size
            if self._bytes:
                limit = dask.utils.parse_bytes(dask.config.get(_LARGE_GRAPH, "10 MB"))
                self._change.enter_context(dask.config.set({_LARGE_GRAPH: limit + self._bytes}))

    @contextmanager
    def of(self, size: int) -> Iterator[None]:
        self._add(size)
        try:
            yield
        finally:
            self._add(-size)


_ALLOWANCE = _Allowance()


class Graph:
    """Tasks on top of those that make the chunks of an array."""

    def __init__(self, array: Any) -> None:
        self.array, self.name = array, uuid.uuid4().hex
        self.tasks: dict[Hashable, Any] = {}
        self.sent = 0
        """The bytes of its constants."""
        self.centred = False
        """Whether the tasks that are added from now on see each chunk less its column means."""

    @classmethod
    def empty(cls) -> "Graph":
        """One on no chunks, for the scheduler that an array would run on."""
        return cls(extras.require("dask.array", "a Dask array").empty(0))

    def _put(self, label: str, entry: Any) -> Hashable:
        key = f"funnystrom-{label}-{self.name}", len(self.tasks)
        self.tasks[key] = entry
        return key

    def constant(self, value: object) -> Hashable:
        """Data for the workers. Unlike scattered data, it outlives the worker that holds it."""
        self.sent += _size(value)
        return self._put("input", (partial(_identity, value),))

    def task(self, function: Callable[..., Parts], *inputs: Hashable, **options: Any) -> Hashable:
        return self._put(function.__name__, (partial(function, **options), *inputs))

    def on_chunk(
        self, function: Callable[..., Parts], i: int, j: int, *inputs: Hashable, **options: Any
    ) -> Hashable:
        """A task whose first input is a chunk of the array."""
        shape = self.array.chunks[0][i], self.array.chunks[1][j]
        task = partial(function, **options)
        task = partial(dask_tasks.centred, task) if self.centred else task
        checked = partial(dask_tasks.on_chunk, task, shape)
        return self._put(function.__name__, (checked, (self.array.name, i, j), *inputs))

    def total(
        self, terms: Sequence[Hashable], add: Callable[..., Parts] = dask_tasks.add
    ) -> Hashable:
        while len(terms) > 1:
            groups = [terms[at : at + _FAN_IN] for at in range(0, len(terms), _FAN_IN)]
            terms = [self.task(add, *g) if len(g) > 1 else g[0] for g in groups]
        return terms[0]

    def compute(self, results: Sequence[Hashable]) -> Sequence[Parts]:
        """Run on the active scheduler."""
        dask = _dask()
        layers = dask.highlevelgraph.HighLevelGraph
        graph = layers.from_collections(self.name, self.tasks, [self.array])
        graph = self.array.__dask_optimize__(graph, list(results))
        run, options = dask.base.get_scheduler(collections=[self.array]), {}
        if run is self.array.__dask_scheduler__ and not dask.config.get("pool", None):
            wanted = dask.config.get("num_workers", None)
            options["num_workers"] = threads.within_cap(wanted) if wanted else threads.count()
        with _ALLOWANCE.of(self.sent):
            found: Sequence[Parts] = run(graph, list(results), **options)
        return found


def _size(value: object) -> int:
    if isinstance(value, partial):
        return sum(map(_size, (value.func, *value.args)))
    return int(_dask().sizeof.sizeof([value, getattr(value, "__dict__", None)]))


def _identity(value: object) -> object:
    return value
