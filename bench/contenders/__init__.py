"""The contenders. Each module is imported only in that contender's own process, and has:

accepts(task)
    Whether it offers such a call.
ladders(task)
    Lists of settings, each cheapest first. The search climbs each until the error is met.
prepare(task, **settings)
    A function from a seed to the answer. Only that function is timed, so imports, conversions
    and compilation are free. Without settings, the library runs at its defaults.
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
    EXACT: "exact",
}
NAMES = list(_MODULES)
ALTERNATING = "randomized_svd", "Nystroem"  # between NumPy's OpenBLAS and SciPy's


def load(name: str) -> ModuleType:
    return import_module(f"{__name__}.{_MODULES[name]}")
