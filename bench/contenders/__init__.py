"""The contenders. Each module is imported only in that contender's own process, and has:

accepts(task)
    Whether it offers such a call.
ladders(task), unless it is among the `UNTUNED`
    Lists of settings, each cheapest first. The search climbs each until the error is met.
prepare(task, **settings)
    A function from a seed to the answer. Only that function is timed, so imports, conversions
    and compilation are free.
gemm(square), if it brings its own BLAS
    A function that squares this matrix with it.
"""

from importlib import import_module
from types import ModuleType

OURS, EXACT = "funnystrom", "exact"
_MODULES = {
    OURS: "ours",
    "imate": "imate",
    "GPyTorch": "gpytorch",
    "scikit-primate": "primate",
    "matfree": "matfree",
    "randomized_svd": "randomized_svd",
    "Nystroem": "nystroem",
    "eigsh": "eigsh",
    "funm_multiply_krylov": "krylov",
    "GPBoost": "gpboost",
    "HiGP": "higp",
    "scikit-learn": "regressor",
    "CHOLMOD": "cholmod",
    "SuperLU": "superlu",
    "banded Cholesky": "banded",
    EXACT: "exact",
}
NAMES = list(_MODULES)
UNTUNED = OURS, EXACT, "scikit-learn", "CHOLMOD", "SuperLU", "banded Cholesky"
ALTERNATING = "randomized_svd", "Nystroem", "scikit-learn"  # between NumPy's OpenBLAS and SciPy's


def load(name: str) -> ModuleType:
    return import_module(f"{__name__}.{_MODULES[name]}")
