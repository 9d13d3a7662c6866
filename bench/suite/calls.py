"""The public calls, on the scoreboard's tasks and on the matrices of bench.ratios."""

import numpy as np

import funnystrom as fn
from bench import problems, tasks
from bench.contenders import ours

_TASKS = {task.name: task for task in tasks.TUNED_ON}
_MATRICES = {
    "sparse": lambda dtype: problems.Laplacian(250_000).given.astype(dtype),
    "dense": lambda dtype: problems.algebraic(4000).given.astype(dtype),
    "kernel": lambda dtype: problems.cloud(16_384, 8, dtype).operator(),
}


class ToTolerance:
    """Each task of the scoreboard that may be tuned on, given only its tolerance."""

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


def _centred_stream(X):
    sketch = fn.Sketch(X.shape[1], 100, rng=0, center=True)
    for batch in np.split(X, 16):
        sketch.add_samples(batch)
    return sketch.trace(fn.log1p)


def _posterior(problem):
    prior = problem.prior_precision
    P = fn.posterior(fn.Gram(problem.forward / 0.01), prior_precision=prior, rtol=0.01, rng=0)
    return P.variance(), P.sample(10)


def _features(X):
    from funnystrom.sklearn import Nystroem

    return Nystroem(gamma=0.1, n_components=200, random_state=0).fit_transform(X)


def _field():
    return problems.Laplacian(90_000).given


def _rough():
    return problems.scattered(20_000, 2, 0.03, 1.5).given.operator()


def _ones(A):
    return np.ones(A.shape[0])


# What to build, and what to time on it.
_OTHER_CALLS = {
    "solve": (_rough, lambda K: fn.solve(K, _ones(K), shift=0.01, rng=0)),
    "compress": (_rough, lambda K: K.compress() @ _ones(K)),
    "gradient": (
        _rough,
        lambda K: fn.log_likelihood(K, _ones(K), shift=0.01, gradient=True, rng=0),
    ),
    "variances": (_field, lambda A: fn.factorize(A, rng=0).inverse_diagonal(rtol=1e-6)),
    "draws": (_field, lambda A: fn.sample(A, 16, precision=True, rng=0)),
    "counts": (_field, lambda A: fn.spectrum(A, 2000, rng=0).count(np.arange(8), np.arange(1, 9))),
    "posterior": (lambda: fn.gallery.inverse_problem(64), _posterior),
    "centred stream": (lambda: problems.normal(4096, 5000), _centred_stream),
    "features": (lambda: problems.normal(20_000, 8), _features),
}


class OtherCalls:
    """The calls that no task of the scoreboard makes."""

    params, param_names = list(_OTHER_CALLS), ("call",)

    def setup(self, name):
        build, self.call = _OTHER_CALLS[name]
        self.given = build()

    def time_call(self, name):
        self.call(self.given)

    def peakmem_call(self, name):
        self.call(self.given)
