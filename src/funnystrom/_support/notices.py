"""The warning for an answer that falls short of its tolerance."""

import os
import sys
import warnings


class ConvergenceWarning(RuntimeWarning):
    """A result is less accurate than was asked for. The message says by how much, and why."""

    __module__ = "funnystrom"


def warn(message: str) -> None:
    """Issue a `ConvergenceWarning` at the line that called into this package."""
    package, level, frame = os.path.dirname(os.path.dirname(__file__)) + os.sep, 1, sys._getframe()
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals["__name__"] == "contextlib"
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ConvergenceWarning, stacklevel=level)
