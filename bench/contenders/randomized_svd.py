"""scikit-learn's randomised SVD."""

from sklearn.utils.extmath import randomized_svd

from bench.ladders import ranks


def accepts(task):
    return task.by_low_rank


def ladders(task):
    return [[{"rank": rank, "n_iter": passes} for rank in ranks(task)] for passes in (0, 1)]


def prepare(task, rank=100, n_iter=None):
    """It has no default rank, so this is Nystroem's."""
    matrix = task.explicit()
    options = {} if n_iter is None else {"n_iter": n_iter, "n_oversamples": 0, "flip_sign": False}
    return lambda seed: task.trace_from(
        randomized_svd(matrix(), rank, random_state=seed, **options)[1]
    )
