"""The values of options, each checked as it is parsed and so before any long work."""

import math
import os
import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import TypeVar

from funnystrom._support import functions
from funnystrom._support.archive import is_read_only
from funnystrom._support.functions import Function

Number = TypeVar("Number", int, float)

FUNCTIONS = "identity, sqrt, log1p, log, inverse, entropy, ridge:MU or power:P"
_PLAIN: dict[str, Function] = {
    "identity": functions.identity,
    "sqrt": functions.sqrt,
    "log1p": functions.log1p,
    "log": functions.Log(0.0),
    "entropy": functions.entropy,
    "inverse": functions.power(-1),
}


def _number(
    kind: Callable[[str], Number], allowed: Callable[[Number], bool], wanted: str
) -> Callable[[str], Number]:
    def parse(text: str) -> Number:
        try:
            if allowed(value := kind(text)):
                return value
        except ValueError:
            pass
        raise ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return parse


count = _number(int, lambda k: k >= 1, "a whole number from 1 up")
whole = _number(int, lambda k: k >= 0, "a whole number from 0 up")
real = _number(float, math.isfinite, "a number")
positive = _number(float, lambda x: 0 < x < math.inf, "a positive number")
non_negative = _number(float, lambda x: 0 <= x < math.inf, "zero or a positive number")
fraction = _number(float, lambda x: 0 < x < 1, "a number between 0 and 1")


def positives(text: str) -> list[float]:
    return [positive(part) for part in text.split(",")]


def function(text: str) -> Function:
    """A name, with any parameter written as in ridge:0.1 or ridge(0.1)."""
    match re.split(r"[:=(]", text.lower().removesuffix(")")):
        case [name] if name in _PLAIN:
            return _PLAIN[name]
        case ["ridge", mu]:
            return functions.ridge(positive(mu))
        case ["power", p]:
            return functions.power(real(p))
    raise ArgumentTypeError(f"must be {FUNCTIONS}, not {text!r}")


def delimiter(text: str) -> str:
    character = {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text)
    if len(character) != 1 or character in '"\r\n':
        raise ArgumentTypeError(f"must be one character, tab or space, not {text!r}")
    return character


def picture(path: str) -> str:
    if not path.lower().endswith((".png", ".pdf", ".svg")):
        raise ArgumentTypeError(f"must end in .png, .pdf or .svg, not {path!r}")
    return _writable(path)


def archive(path: str) -> str:
    if not path.lower().endswith(".npz"):
        raise ArgumentTypeError(f"must end in .npz, the format that is written, not {path!r}")
    return _writable(path)


def table(path: str) -> str:
    if not path.lower().endswith(".csv"):
        raise ArgumentTypeError(f"the result is a CSV table, so {path!r} must end in .csv")
    return _writable(path)


def _writable(path: str) -> str:
    """A place where a file can be written."""
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.path.isfile(target):
        raise ArgumentTypeError(f"{path!r} exists and is not a regular file")
    if is_read_only(target):
        raise ArgumentTypeError(f"{path!r} is read-only; choose another name, or make it writable")
    if not os.path.isdir(folder := os.path.dirname(target)):
        raise ArgumentTypeError(f"there is no folder {folder}")
    if not os.access(folder, os.W_OK):
        raise ArgumentTypeError(f"the folder {folder} cannot be written to")
    return path
