"""The names under which released pickles look for classes that have since moved."""

import sys

from funnystrom._api import operators
from funnystrom._sketches import lowrank
from funnystrom._support import functions

_FORMER_NAMES = {
    "funnystrom._functions": functions,
    "funnystrom._lowrank": lowrank,
    "funnystrom._operators": operators,
}


def register_former_names() -> None:
    """Unpickling imports the package first, and then finds these among the loaded modules."""
    sys.modules.update(_FORMER_NAMES)
