"""scikit-learn's randomised SVD."""

from sklearn.utils.extmath import randomized_svd

from bench.ladders import ranks


def accepts(task):
    return task.by_low_rank


def ladders(task):
    return [[{"rank": rank, "n_iter": passes} for rank in ranks(task)] for passes in (0, 1)]


def prepare(task, rank, n_iter):
    matrix = task.explicit()
    options = {"n_iter": n_iter, "n_oversamples": 0, "flip_sign": False}
    return lambda seed: task.trace_from(
        randomized_svd(matrix(), rank, random_state=seed, **options)[1]
    )
