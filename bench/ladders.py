"""Settings to try, cheapest first. The true spectrum says where a ladder should start."""

import math

import numpy as np
import scipy.linalg

from bench.tasks import MULTIPLY, PATH, Task

_MOST_STEPS = 300


def geometric(first: float, last: float, factor: float) -> list[int]:
    count = 1 + int(math.log(last / first, factor) + 1e-9)
    return sorted({math.ceil(first * factor**i) for i in range(count)})


def ranks(task: Task) -> list[int]:
    """From the rank at which the best approximation meets the error, in steps of 20%."""
    least = 64
    if task.quantity == PATH:
        values = np.sort(task.problem.eigenvalues)
        tails = np.log1p(values / task.shifts[:, None]).cumsum(axis=1)
        allowed = task.error * np.linalg.norm(task.trace_from(values))
        least = max(int(np.count_nonzero(np.linalg.norm(tails, axis=0) > allowed)), 1)
    elif task.has_spectrum:
        values = np.sort(task.f(task.problem.eigenvalues))
        tails = np.cumsum(values - task.f(0.0))
        least = max(int(np.count_nonzero(tails > task.error * abs(values.sum()))), 1)
    return geometric(least, min(task.A.shape[0], 5000), 1.2)


def _lanczos_errors(task: Task, reorthogonalize: bool):
    """(steps, relative error) of Lanczos from a vector with an equal part of each eigenvector."""
    values = task.problem.eigenvalues
    n, wanted = len(values), task.f(values)
    basis, alpha, beta = np.zeros((_MOST_STEPS + 1, n)), [], []
    basis[0] = n**-0.5
    checked = geometric(3, _MOST_STEPS, 1.15)
    for m in range(1, checked[-1] + 1):
        w = values * basis[m - 1]
        alpha.append(basis[m - 1] @ w)
        against = basis[0 if reorthogonalize else max(m - 2, 0) : m]
        for _ in range(2):
            w -= against @ w @ against
        if m in checked:
            nodes, vectors = scipy.linalg.eigh_tridiagonal(alpha, beta, lapack_driver="stev")
            y = vectors @ (task.f(nodes) * vectors[0])
            if task.quantity == MULTIPLY:
                yield m, np.linalg.norm(n**0.5 * y @ basis[:m] - wanted) / np.linalg.norm(wanted)
            else:
                yield m, abs(y[0] / wanted.mean() - 1)
        beta.append(np.linalg.norm(w))
        basis[m] = w / beta[-1]


def lanczos(task: Task, can_reorthogonalize: bool = True) -> list[dict]:
    """Steps for f(A)·B, or steps and probes for a trace.

    Reorthogonalising saves steps, and pays where the products dominate: unless A is sparse. The
    steps of a trace are those that minimise steps × probes for the bias that they leave.
    """
    full = can_reorthogonalize and not task.is_sparse
    errors = _lanczos_errors(task, full)
    if task.quantity == MULTIPLY:
        steps = next((m for m, error in errors if error < task.error), _MOST_STEPS)
        return [
            {"steps": m, "reorthogonalize": full} for m in geometric(0.8 * steps, 2 * steps, 1.1)
        ]
    wanted = task.f(task.problem.eigenvalues)
    variance = 2 * wanted.var() / len(wanted) / wanted.mean() ** 2
    plans = []
    for m, bias in errors:
        if bias < task.error:
            plans.append((max(variance / (task.error**2 - bias**2), 1), m))
        if bias < task.error / 10:
            break
    probes, steps = min(plans, key=math.prod, default=(variance / task.error**2, _MOST_STEPS))
    # The variance is that of a matrix with a constant diagonal. Any other has less.
    shares = [1.25**i for i in range(-18 if task.is_sparse and probes > 64 else -3, 7)]
    rungs = {(math.ceil(probes * s), math.ceil(steps * max(s, 1) ** 0.25)) for s in shares}
    return [{"probes": p, "steps": m, "reorthogonalize": full} for p, m in sorted(rungs)]
