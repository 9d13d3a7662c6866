"""Numbers in columns of fixed width, as a Fortran format such as (1P,4D20.12) lays them out."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from funnystrom_core.arrays import Array

_WIDEST = 10_000  # columns in a line. Real files have 80, and the limit stops a wild repeat count.
_GROUP = re.compile(r"(\d*)\(([^()]*)\)")
_DESCRIPTOR = re.compile(
    r"(?:(?P<scale>[-+]?\d+)P"
    r"|(?P<skip>\d+)X"
    r"|(?P<repeat>\d*)(?P<letter>E[SN]|[IFEDG])(?P<width>[1-9]\d*)"
    r"(?:\.(?P<decimals>\d+)(?:E\d+)?)?"
    r"),*"
)
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
# An exponent of three digits takes the place of its letter, and old compilers left a blank for +.
_REAL = re.compile(
    r"(?P<digits>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))"
    r"(?:(?:[EDQ]|(?=[-+]))(?P<exponent>[-+ ]?[0-9]{1,4}))?",
    re.IGNORECASE,
)
# Text in which every number means what it would in Python, once D is spelled E.
_PLAIN_INTEGERS = re.compile(r"(?:\s*+[0-9]{1,18}+(?!\S))*+\s*")
_PLAIN_REALS = re.compile(r"(?:\s*+[-+]?+(?:[0-9]++\.[0-9]*+|\.[0-9]++)E[-+]?+[0-9]++(?!\S))*+\s*")


class Field(NamedTuple):
    """The place of one number in a line, and how to read it."""

    start: int
    stop: int
    letter: str
    decimals: int
    """How many digits are fractional in a number that has no point."""
    scale: int
    """The power of ten by which a number that has no exponent was multiplied."""


def parse_format(text: str) -> list[Field]:
    """The fields of one line."""
    faulty = ValueError(f"{text!r} is not a Fortran format such as (16I5) or (1P,4D20.12)")
    items = "".join(text.upper().split())
    while group := _GROUP.search(items):
        repeat = int(group[1] or 1)
        if repeat * len(group[0]) > _WIDEST:
            raise faulty
        items = items[: group.start()] + f"{group[2]}," * repeat + items[group.end() :]

    fields: list[Field] = []
    column = scale = position = 0
    while position < len(items):
        item = _DESCRIPTOR.match(items, position)
        if not item:
            raise faulty
        position = item.end()
        if item["scale"]:
            scale = int(item["scale"])
        elif item["skip"]:
            column += int(item["skip"])
        else:
            width = int(item["width"])
            decimals = int(item["decimals"] or 0)
            for _ in range(int(item["repeat"] or 1)):
                fields.append(Field(column, column + width, item["letter"], decimals, scale))
                column += width
                if column > _WIDEST:
                    raise faulty
    if not fields:
        raise faulty
    return fields


def line_count(count: int, fields: Sequence[Field]) -> int:
    """The lines that so many numbers take."""
    return -(-count // len(fields))


def read(lines: Sequence[str], first: int, count: int, fields: Sequence[Field]) -> Array:
    """The `count` numbers in some lines, the first of which has the number `first` in its file."""
    integers = all(field.letter == "I" for field in fields)
    dtype = np.int64 if integers else np.float64
    text = " ".join(lines).upper().replace("D", "E")
    if (_PLAIN_INTEGERS if integers else _PLAIN_REALS).fullmatch(text):
        words = text.split()
        if len(words) == count:
            return np.array(words, dtype)

    numbers = np.empty(count, dtype)
    for row, line in enumerate(lines):
        start = row * len(fields)
        used = fields[: count - start]
        try:
            words = _split(line, used)
            numbers[start : start + len(used)] = list(map(_number, words, used))
        except ValueError as error:
            raise ValueError(f"line {first + row} {error}") from None
    return numbers


def ends_within_a_field(lines: Sequence[str], count: int, fields: Sequence[Field]) -> bool:
    """Whether lines that keep to their columns stop short of the end of their last number."""
    last = fields[(count - 1) % len(fields)]
    if count < 2 or last.letter == "G":  # which pads a number on its right
        return False
    # The number before the last one shows whether the writer kept to the columns.
    before = fields[(count - 2) % len(fields)]
    line = lines[(count - 2) // len(fields)]
    word = line[before.start : before.stop].lstrip()
    aligned = len(line) >= before.stop and _REAL.fullmatch(word) is not None
    return aligned and len(lines[-1].rstrip()) < last.stop


def _split(line: str, fields: Sequence[Field]) -> list[str]:
    """The numbers of a line, as text.

    Blanks decide where they part the right count of numbers, since some programs do not keep to the
    format that they declare. Otherwise the numbers touch, and the columns decide.
    """
    words = line.split()
    if len(words) == len(fields) and all(map(_REAL.fullmatch, words)):
        return words
    if rest := line[fields[-1].stop :].strip():
        raise ValueError(f"has {rest[:40]!r} after the last number that belongs in it")
    return [line[field.start : field.stop].strip() for field in fields]


def _number(word: str, field: Field) -> float:
    place = f"in columns {field.start + 1} to {field.stop}"
    if field.letter == "I":
        if not _INTEGER.fullmatch(word):
            raise ValueError(f"has {word!r} {place}, where an integer belongs")
        return int(word)
    parts = _REAL.fullmatch(word)
    if not parts:
        raise ValueError(f"has {word!r} {place}, where a finite number belongs")
    exponent = int(parts["exponent"]) if parts["exponent"] else -field.scale
    if "." not in word and field.decimals and int(parts["digits"]):
        # Only under F is it usual to leave the point out. Elsewhere 4 may be how C wrote 4.0.
        if field.letter != "F":
            raise ValueError(
                f"has {word!r} {place}, which Fortran would divide by 1e{field.decimals}; "
                "write it with a decimal point"
            )
        exponent -= field.decimals
    return float(f"{parts['digits']}e{exponent}")
