"""The spelling of a table: how its lines split into cells, and how its cells write numbers."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

DELIMITERS = ("\t", ";", ",", "|", " ")
"""In order of precedence. A space stands for any run of white space."""

_GAPS = " '’\u00a0\u2009\u202f"  # between groups of three digits
_SIGNS = str.maketrans("−–dD", "--ee")  # typeset minus signs, and Fortran's exponents


def _number(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{grouping}{_GAPS}]\d{{3}})+"
    digits = rf"(?:{whole}|\d+)(?:[{decimal}]\d+|\.)?|[{decimal}]\d+"
    return re.compile(rf"[-+−–]?(?:{digits})(?:[eEdD][-+−]?\d+)?", re.ASCII)


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
_OTHER = {".": ",", ",": "."}
_NOT_PLAIN = {mark: re.compile(rf"[^-+0-9eE{mark} ]") for mark in _NUMBER}


class Row(NamedTuple):
    line: int
    cells: list[str]
    indent: int = 0
    """The spaces that begin the line, where spaces are the delimiter."""

    @property
    def width(self) -> int:
        """The number of cells, up to the last that is not empty."""
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1]), 0)


def rows(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, without the quotes and spaces around their cells."""
    spaced = delimiter == " "
    tidy = (" ".join(line.split()) for line in lines) if spaced else lines
    reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(cells := list(map(str.strip, cells))):
                # An open quote takes in the lines that follow, which must not vanish with it.
                if reader.line_num > line and any(_holds_a_row(c, delimiter) for c in cells):
                    raise ValueError(f"line {line} opens a quote that it does not close")
                text = lines[line - 1]
                yield Row(line, cells, len(text) - len(text.lstrip(" ")) if spaced else 0)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be split into cells: {error}") from None


def _holds_a_row(cell: str, delimiter: str) -> bool:
    return any(
        delimiter in line and any(is_number(part.strip()) for part in line.split(delimiter))
        for line in cell.split("\n")[1:]
    )


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that splits the most lines into numbers alone, or else into some numbers."""

    def score(delimiter: str) -> tuple[int, int]:
        split = [row.cells for line in lines for row in rows([line[:2000]], delimiter)]
        numeric = [[is_number(cell) for cell in cells[:40] if cell] for cells in split if cells[1:]]
        return sum(all(flags) for flags in numeric if flags[1:]), sum(map(any, numeric))

    scores = {delimiter: score(delimiter) for delimiter in DELIMITERS}
    most = max(some for _, some in scores.values())
    alone = [line for line in lines if is_number(line.strip().strip('"'))]
    if len(alone) > most:  # one column, though its title may split, or else a ragged two
        return "," if any("," in line for line in alone) else ";"
    candidates = [delimiter for delimiter, (_, some) in scores.items() if 2 * some > most]
    return max(candidates, key=lambda delimiter: scores[delimiter][0], default=",")


def splits_both_ways(line: str) -> bool:
    """Whether commas and spaces each split a line into numbers, as they do 1 234,5."""
    splits = (line.strip().split(","), line.split())
    return all(len(parts) > 1 and all(map(is_number, parts)) for parts in splits)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return bool(decimal_marks(cell))


def decimal_marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number: both for 12, and for 1,234."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def plain_numbers(cells: list[str], decimal: str) -> list[float] | None:
    """The quick way through a row, or None if any cell needs the care of `number`."""
    if _NOT_PLAIN[decimal].search("".join(cells)):
        return None
    try:
        values = list(map(float, cells if decimal == "." else (c.replace(",", ".") for c in cells)))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None


def number(cell: str, decimal: str, certain: bool) -> float:
    """The value of a cell. Unless the user gave the mark, the other one cannot stand alone."""
    if not cell:
        raise ValueError("is empty; fill it in, or leave the column out with --columns")
    if not is_number(cell):
        raise ValueError(
            f"has {cell[:40]!r}, which is not a finite number; mend it, or leave the column out "
            "with --columns"
        )
    if "e" in cell.lower():  # with an exponent, either mark can only be decimal
        decimal = decimal_marks(cell)[-1 if "," in cell else 0]
    other = _OTHER[decimal]
    if decimal not in decimal_marks(cell):
        raise ValueError(f"has {cell!r}, but the decimal mark is {decimal!r}; use one throughout")
    if cell.count(other) == 1 and decimal not in cell and not certain:
        raise ValueError(
            f"has {cell!r}, but the decimal mark elsewhere is {decimal!r}; if {other!r} separates "
            f"thousands, say so with --decimal {decimal}"
        )
    digits = cell.translate(_SIGNS | dict.fromkeys(map(ord, _GAPS + other)))
    if not math.isfinite(value := float(digits.replace(",", "."))):
        raise ValueError(f"has {cell[:40]!r}, which is too large for float64")
    return value
