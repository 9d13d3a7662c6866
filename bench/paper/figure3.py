"""The time for √A·Z with N columns: Lanczos against funNyström. Run it on an idle machine."""

import math
import time

import numpy as np

import funnystrom as fn
from bench.paper import common, rivals

_RANK, _STEPS = 14, 21
_AUTHORS = {10: 18, 100: 117}  # the speed-ups that they measured, by N


def measure(quick):
    operator = fn.gallery.exponential(200 if quick else 10_000, 1, math.exp(-1))
    A, n = operator.toarray(), operator.shape[0]
    root = fn.gallery.exponential(n, 1, math.exp(-0.5))

    def low_rank(Z, seed):
        return fn.funnystrom(A, fn.sqrt, _RANK, method="gaussian", rng=seed) @ Z

    def lanczos(Z, seed):
        return rivals.lanczos(lambda rows: rows @ A, np.sqrt, Z.T, [_STEPS])[0].T

    numbers = {"N": [10, 20] if quick else list(range(10, 101, 10))}
    # One method after the other, so that idle BLAS threads of one do not spin during the other.
    for method, runs in (low_rank, 7), (lanczos, 1):
        method(np.eye(n, 2), 0)
        found = []
        for N in numbers["N"]:
            Z = np.eye(n, N)
            truth = root @ Z
            found.append(np.median([_run(method, Z, seed, truth) for seed in range(runs)], axis=0))
        seconds, errors = np.transpose(found)
        numbers[method.__name__] = {"seconds": seconds, "errors": errors}
    return numbers


def _run(method, Z, seed, truth):
    start = time.perf_counter()
    result = method(Z, seed)
    return time.perf_counter() - start, np.linalg.norm(result - truth) / np.linalg.norm(truth)


def _speed_up(numbers):
    """The speed-ups, and the straight line that fits them best."""
    ratios = numbers["lanczos"]["seconds"] / numbers["low_rank"]["seconds"]
    return ratios, np.polyfit(numbers["N"], ratios, 1)


def draw(numbers, data):
    figure, [[left, right]] = common.grid(1, 2, 3.4)
    N, (ratios, line) = numbers["N"], _speed_up(numbers)
    left.plot(N, ratios, "o", color=common.OURS, label="measured")
    left.plot(N, np.polyval(line, N), color=common.OURS, lw=1, label="straight line")
    left.plot(list(_AUTHORS), list(_AUTHORS.values()), "ko", fillstyle="none", label="the authors")
    left.set(xlabel="columns N", ylabel="speed-up over Lanczos", ylim=0)
    right.semilogy(N, numbers["lanczos"]["seconds"], ".-", color=common.RIVAL, label="Lanczos")
    right.semilogy(N, numbers["low_rank"]["seconds"], ".-", color=common.OURS, label="funNyström")
    right.set(xlabel="columns N", ylabel="seconds")
    for ax in left, right:
        ax.legend(frameon=False)
    return figure


def report(numbers, data):
    N, (ratios, (slope, intercept)) = numbers["N"], _speed_up(numbers)
    yield f"speed-up {ratios[0]:.0f} at N = {N[0]}, and {ratios[-1]:.0f} at N = {N[-1]}"
    yield f"fit {slope:.2f}·N {intercept:+.1f}, with R² = {np.corrcoef(N, ratios)[0, 1] ** 2:.3f}"
    for name in "low_rank", "lanczos":
        seconds, errors = numbers[name]["seconds"], numbers[name]["errors"]
        yield f"{name}: {common.span(seconds, '.3f')} s, error {common.span(errors, '.4f')}"
