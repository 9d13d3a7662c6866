"""What each contender's arithmetic runs on, so that a peer with a slow BLAS can be noted."""

from contextlib import suppress
from importlib import import_module

from threadpoolctl import threadpool_info

from bench import contenders
from bench.measure import race
from bench.problems import normal

_ORDER = 1500
HELD_BACK = 0.75  # of NumPy's rate


def kernels() -> list[str]:
    """Each BLAS of NumPy, SciPy and CHOLMOD, with the kernels that it runs in this process."""
    for module in "scipy.linalg", "sksparse.cholmod":
        with suppress(ImportError):
            import_module(module)
    return sorted(
        f"{each['internal_api']} {each['version']} ({each.get('architecture', 'its own choice')})"
        for each in threadpool_info()
        if each["user_api"] == "blas"
    )


def share_of_numpy(name: str) -> float | None:
    """The rate of a contender's own matrix product over NumPy's. None if it offers none to time."""
    if (gemm := getattr(contenders.load(name), "gemm", None)) is None:
        return None
    square = normal(_ORDER, _ORDER)
    theirs, numpy = race(gemm(square), lambda: square @ square, lasting=0)
    return numpy / theirs
