"""The public calls, on the scoreboard's tasks and on the matrices of bench.ratios."""

import funnystrom as fn
from bench import problems, tasks
from bench.contenders import ours

_TASKS = {task.name: task for task in tasks.SCOREBOARD}
_MATRICES = {
    "sparse": lambda dtype: problems.Laplacian(250_000).given.astype(dtype),
    "dense": lambda dtype: problems.algebraic(4000).given.astype(dtype),
    "kernel": lambda dtype: problems.cloud(16_384, 8, dtype).operator(),
}


class ToTolerance:
    """Each task of the scoreboard, given only its tolerance."""

    params, param_names = list(_TASKS), ("task",)

    def setup(self, name):
        self.task = _TASKS[name]
        try:
            self.run = ours.prepare(self.task)
        except problems.NoData as error:
            raise NotImplementedError(error) from None  # asv's way to skip

    def time_call(self, name):
        self.run(0)

    def peakmem_call(self, name):
        self.run(0)

    def track_error(self, name):
        return self.task.error_of(self.run(0))

    track_error.unit = "relative error"


class FixedRank:
    """√A at rank 100, by each method."""

    params = list(_MATRICES), ["gaussian", "sparse", "krylov", "pivoted"], ["float64", "float32"]
    param_names = "matrix", "method", "dtype"

    def setup(self, matrix, method, dtype):
        A = _MATRICES[matrix](dtype)
        q = 2 if method == "krylov" else 1
        self.run = lambda: fn.funnystrom(A, fn.sqrt, 100, q=q, method=method, rng=0)

    def time_call(self, *_):
        self.run()

    def peakmem_call(self, *_):
        self.run()

    def track_enclosure(self, *_):
        """The share of tr √A that the result may lack."""
        low, high = self.run().trace_bounds()
        return 1 - low / high

    track_enclosure.unit = "relative width"
