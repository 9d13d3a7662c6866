"""Optional dependencies, imported on first use."""

import importlib
from types import ModuleType


def require(module: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to install its package, which as a rule has the same name.

    The advice names that package and not our extra: funnystrom is on no index, so pip would find
    nothing under its name, or a stranger's code.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("sklearn", "scikit-learn")
        raise ImportError(
            f"{purpose} needs {package}; install it with: pip install {package}"
        ) from error
