"""Streamed sketches, files and Dask arrays, each measured against its peer in one run.

Every case runs in a process of its own. The exit status is 1 if a figure misses its target.
The case "disk" writes an 8 GB file to a temporary folder, which TMPDIR chooses, and deletes it.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
from scipy.sparse.linalg import svds

import funnystrom as fn
from bench.figures import Figure, amount
from bench.measure import clock, extra_memory, isolated, race, resident
from bench.options import parser_for
from bench.problems import normal

BATCH, RANK = 256, 100
Lines = Iterator[Figure | str]


def _batches(n: int, dtype: str) -> Lines:
    count = max(160_000 // n, 2)  # as long a stretch of the stream at every size
    data = list(itertools.islice(itertools.cycle(normal(2, BATCH, n, dtype=dtype)), count))
    omega, Y, Z = (
        normal(n, RANK, dtype=dtype),
        np.empty((n, RANK), dtype),
        np.empty((BATCH, RANK), dtype),
    )
    Yt, Zt = np.empty(Y.shape[::-1], dtype), np.empty(Z.shape[::-1], dtype)
    stream, starts = fn.Sketch(n, RANK, rng=0), itertools.count(0, BATCH)

    def each(call: Callable) -> Callable:
        return lambda: [call(X) for X in data]

    def add_rows(X: np.ndarray) -> None:
        nonlocal blocks
        start = next(starts) % (n - n % BATCH)
        if not start:
            blocks = fn.Sketch(n, RANK, rng=0)
        blocks.add_rows(start, X)

    blocks = stream
    rows, samples, *bare = race(
        each(add_rows),
        each(stream.add_samples),
        each(lambda X: np.matmul(X, omega, Z)),
        each(lambda X: np.matmul(omega.T, X.T, Zt)),
        each(lambda X: np.matmul(X.T, Z, Y)),
        each(lambda X: np.matmul(Z.T, X, Yt)),
        rounds=25,  # in five, a shared machine may give one side no quiet turn
    )
    first, second = min(bare[:2]) / count, min(bare[2:]) / count
    case = f"n = {n:,}, {dtype}"
    yield Figure(f"add_rows, {case}", rows / count, "its GEMM", first, "≥", 0.8)
    yield Figure(f"add_samples, {case}", samples / count, "its GEMMs", first + second, "≥", 0.8)


def batches(scale: float) -> Lines:
    """A batch of 256 at rank 100, against NumPy's GEMMs in their faster orientation"""
    for n, dtype in [
        (2000, "float64"),
        (20_000, "float64"),
        (100_000, "float64"),
        (20_000, "float32"),
    ]:
        yield from _batches(max(int(n * scale), BATCH), dtype)


def memory(scale: float) -> Lines:
    """Peak memory of a stream of batches of 256, n = 100,000, rank 100"""
    n = max(int(100_000 * scale), 2 * BATCH)
    X, start = normal(BATCH, n), resident()
    stream = fn.Sketch(n, RANK, rng=0)
    for total in (5, 50):
        before = resident() - start
        peak = before + extra_memory(
            lambda total=total: [stream.add_samples(X) for _ in range(total - stream.updates)]
        )
        yield Figure(f"{total} batches", peak, "n × rank", 8 * n * RANK, "≤", 2.2, "B")
    peak = resident() - start + extra_memory(stream.nystrom)
    yield Figure("nystrom(), with its result", peak, "n × rank", 8 * n * RANK, "≤", 3.2, "B")


def _evict(path: Path) -> None:
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _watch(path: Path, *arguments: str) -> tuple[float, int, int]:
    """Run Python on a cold file: the seconds, the peak of anonymous memory, and the bytes read."""
    _evict(path)
    start, peak = time.perf_counter(), 0
    child = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
        _, found, rest = Path(f"/proc/{child.pid}/status").read_text().partition("RssAnon:")
        peak = max(peak, 1024 * int(rest.split()[0]) if found else 0)
        time.sleep(0.005)
    child.returncode = os.waitstatus_to_exitcode(ended[1])
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, child.args)
    return time.perf_counter() - start, peak, 512 * ended[2].ru_inblock


def disk(scale: float) -> Lines:
    """An 8 GB .npy file that is not in the cache, rank 100; each time is of a whole process"""
    n = int((1e9 * scale) ** 0.5) + 1
    with tempfile.TemporaryDirectory() as folder:
        path, t = Path(folder, "A.npy"), np.arange(1.0, n + 1)
        with open(path, "wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": (n, n)}
            np.lib.format.write_array_header_1_0(file, header)
            for start in range(0, n, BATCH):  # the covariance of Brownian motion
                np.minimum.outer(t[start : start + BATCH], t).tofile(file)
        size, largest = path.stat().st_size, 0.25 / np.sin(np.pi / (4 * n + 2)) ** 2
        read = (
            f"f = open({str(path)!r}, 'rb', 0); b = bytearray(1 << 23)\nwhile f.readinto(b): pass"
        )
        yield f"reading it and no more: {amount(_watch(path, '-c', read)[0])}"
        call = (
            f"import funnystrom as fn; A = fn.nystrom({str(path)!r}, {RANK}, method='gaussian')\n"
            f"assert abs(A.eigenvalues[0] / {largest} - 1) < 1e-3"
        )
        command = "approx", str(path), "--rank", str(RANK), "-o", f"{folder}/out.npz"
        for name, arguments in (
            ("nystrom", ("-c", call)),
            ("approx", ("-m", "funnystrom", *command)),
        ):
            seconds, peak, done = _watch(path, *arguments)
            note = f"{amount(seconds)}; read {done / size:.2f} times the file"
            yield Figure(f"{name}, anonymous memory", peak, "the limit", 1e9, "≤", 1, "B", note)


def _by_sketch(batches: list[np.ndarray], components: int, rank: int) -> tuple:
    n = batches[0].shape[1]
    stream, total, count = fn.Sketch(n, rank, rng=0), np.zeros(n), 0
    for X in batches:
        stream.add_samples(X)
        total, count = total + X.sum(axis=0), count + len(X)
    stream.add_samples(total, weight=-1 / count)
    found = stream.nystrom().truncate(components)
    return found.eigenvalues / (count - 1), found.eigenvectors


def _by_partial_fit(batches: list[np.ndarray], model) -> tuple:
    for X in batches:
        model.partial_fit(X, check_input=False)
    return model.explained_variance_, model.components_.T


def covariance(scale: float) -> Lines:
    """20 principal components of 5,120 samples of 5,000 features, in batches of 256"""
    from sklearn.decomposition import IncrementalPCA

    n, m, components = max(int(5000 * scale), 1000), 20 * BATCH, 20
    for power in (2, 1):
        X = scipy.fft.idct(normal(m, n) * np.arange(1.0, n + 1) ** (-power / 2), norm="ortho") + 1
        parts, centred = np.split(X, m // BATCH), X - X.mean(axis=0)
        exact = np.sort(svds(centred, components, return_singular_vectors=False))[::-1] ** 2
        methods = {"IncrementalPCA": partial(_by_partial_fit, parts, IncrementalPCA(components))}
        for rank in (100, 400):
            methods[f"Sketch, rank {rank}"] = partial(_by_sketch, parts, components, rank)
        for name, method in methods.items():
            time.sleep(0.2)
            seconds, (values, vectors) = clock(method)
            missed = 1 - np.sum((centred @ vectors) ** 2) / exact.sum()
            yield (
                f"variances i^-{power}, {name}: {amount(seconds)}, explains {missed:.1e} less than "
                f"exact PCA, worst variance off by {np.abs(values * (m - 1) / exact - 1).max():.1e}"
            )


def _brownian(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.minimum.outer(rows, columns)


def _received(dask_worker) -> int:
    return sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)


def _reset_peak() -> int:
    Path("/proc/self/clear_refs").write_text("5")
    return resident()


def dask(scale: float) -> Lines:
    """n = 12,000 in 16 chunks held by two worker processes, rank 100"""
    import dask.array as da
    from distributed import Client, LocalCluster, wait

    n = int(12_000 * scale**0.5)
    t = da.arange(1.0, n + 1, chunks=-(-n // 4))
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs=local, silence_logs=50,
        ) as cluster,
        Client(cluster) as client,
    ):  # fmt: skip
        A = da.blockwise(_brownian, "ij", t, "i", t, "j", dtype=float).persist()
        wait(A)
        ours = partial(fn.nystrom, A, RANK, rng=0)
        fn.nystrom(A, 2)  # the workers import the package
        received, held = client.run(_received), client.run(_reset_peak)
        ours()
        traffic = sum(client.run(_received).values()) - sum(received.values())
        peak = max(top - held[worker] for worker, top in client.run(resident, "VmHWM").items())
        yield (
            f"A is {amount(A.nbytes, 'B')} and Y {amount(8 * n * RANK, 'B')}; between workers "
            f"{amount(traffic, 'B')}; a worker's peak above its chunks {amount(peak, 'B')}"
        )
        omega = da.random.default_rng(0).standard_normal((n, RANK), chunks=(A.chunks[1], RANK))
        seconds = race(
            ours,
            lambda: (A @ omega).compute(),
            lambda: da.compute(*da.linalg.svd_compressed(A, RANK, n_oversamples=0)[:2]),
        )
    whole = _brownian(*[np.arange(1.0, n + 1)] * 2)
    seconds += race(partial(fn.nystrom, whole, RANK, method="gaussian", rng=0))
    names = "nystrom", "Dask's A @ Ω alone", "Dask's svd_compressed", "nystrom without Dask"
    for name, each in zip(names, seconds, strict=True):
        yield f"{name}: {amount(each)}"


CASES = {case.__name__: case for case in (batches, memory, disk, covariance, dask)}


def _run(name: str, scale: float) -> bool:
    """Print a case, and say whether it meets its targets."""
    holds = True
    for line in CASES[name](scale):
        print(line if isinstance(line, Figure) else f"  {line}", flush=True)
        holds &= not isinstance(line, Figure) or bool(line.holds)
    return holds


def main() -> int:
    parser = parser_for("streams", __doc__, CASES)
    options = parser.parse_args()
    missed = []
    for name in options.names or CASES:
        print(f"{name}: {CASES[name].__doc__}", flush=True)
        if not isolated(_run, name, options.scale, spin=name != "covariance"):
            missed.append(name)
    if missed:
        print(f"\nMissed: {' '.join(missed)}")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
