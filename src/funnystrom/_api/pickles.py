"""The names under which released pickles look for classes that have since moved."""

import sys
from types import ModuleType

from funnystrom._api.kernel import Kernel
from funnystrom._api.operators import Operator
from funnystrom._matrices.gram_operator import Gram
from funnystrom._sketches import lowrank
from funnystrom._support import functions


def register_former_names() -> None:
    """Unpickling imports the package first, and then finds these among the loaded modules."""
    operators = ModuleType("funnystrom._operators")
    vars(operators).update(Gram=Gram, Kernel=Kernel, Operator=Operator)
    sys.modules["funnystrom._operators"] = operators
    sys.modules["funnystrom._functions"] = functions
    sys.modules["funnystrom._lowrank"] = lowrank
