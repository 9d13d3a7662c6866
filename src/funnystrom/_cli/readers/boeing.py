"""Harwell–Boeing and Rutherford–Boeing files. SciPy's reader takes no symmetric one.

After a title, the header counts the lines, gives the type and size of the matrix, and names three
Fortran formats. The column pointers, row indices and values of the CSC form follow, counted from 1.
"""

import re
from typing import NamedTuple

import numpy as np
import scipy.sparse

from funnystrom._cli.readers import fortran
from funnystrom._cli.readers.base import Contents, require_room, sum_repeats
from funnystrom_core.arrays import Array

HEADER = re.compile(
    r"(?:[ \t]*\n)*?.*\n"
    r"(?P<counts>(?:[ \t]*[0-9]+\b){3,5})[ \t]*\n"
    r"[ \t]*(?P<type>[rcipq][suhzr][ae])(?P<sizes>(?:[ \t]+[0-9]+){3,4})[ \t]*\n"
    r"(?P<formats>[ \t]*\(.*)\n",
    re.IGNORECASE,
)
EXTENSION = re.compile(r"\.(rb|hb|[rcip][suhzr][ae])(\.gz)?$", re.IGNORECASE)
_FORMAT = re.compile(r"\((?:[^()]|\([^()]*\))*\)")


class _Section(NamedTuple):
    """One of the three lists of numbers."""

    name: str
    length: int
    fields: list[fortran.Field]


def read(text: str) -> Contents:
    """An assembled matrix of real numbers, of integers, or of ones if it is only a pattern."""
    header = HEADER.match(text)
    if not header:
        raise ValueError(
            "it lacks the header of a Harwell-Boeing file: a title, a line of counts, a line such "
            "as 'RSA 48 48 224 0', and a line of Fortran formats"
        )
    kind = header["type"].lower()
    _require_supported(kind)
    symmetric = kind[1] in "sh"  # a real Hermitian matrix is symmetric
    m, n, entries = map(int, header["sizes"].split()[:3])
    require_room((m, n), entries)
    if not m or not n or (symmetric and m != n):
        raise ValueError(f"its header gives a matrix of type {kind.upper()} the size {m} x {n}")

    lengths = {"column pointers": n + 1, "row indices": entries}
    if kind[0] != "p":
        lengths["values"] = entries
    sections = _sections(header["formats"], lengths)
    # Only Harwell–Boeing has a fifth count: the lines of right-hand sides, which follow the matrix.
    has_sides = any(map(int, header["counts"].split()[4:]))
    start = text.count("\n", 0, header.end()) + has_sides
    pointers, rows, *values = _read_sections(text, start, sections, has_sides)

    matrix = _assemble((m, n), pointers, rows, values[0] if values else np.ones(entries))
    if symmetric:
        matrix = _mirrored(matrix)
    contents = sum_repeats(matrix, symmetric, "give it the type U in place of S")
    return Contents(contents.matrix, [*contents.notes, *["right-hand sides left out"] * has_sides])


def _require_supported(kind: str) -> None:
    if kind[0] == "c":
        raise ValueError("its matrix is complex, and only real numbers are supported")
    if kind[0] == "q":
        raise ValueError("its values are in another file; save the matrix in one, of type RSA")
    if kind[1] == "z":
        raise ValueError("its matrix is skew-symmetric, so it is not positive semi-definite")
    if kind[2] == "e":
        raise ValueError("it lists finite elements; assemble them into a matrix, of type RSA")


def _sections(line: str, lengths: dict[str, int]) -> list[_Section]:
    formats = _FORMAT.findall(line)
    if len(formats) < len(lengths):
        raise ValueError(f"its header should name {len(lengths)} formats, but has {line[:80]!r}")
    sections = []
    for (name, length), text in zip(lengths.items(), formats, strict=False):
        fields = fortran.parse_format(text)
        if name != "values" and any(field.letter != "I" for field in fields):
            raise ValueError(f"its {name} have the format {text}, where one such as (16I5) belongs")
        sections.append(_Section(name, length, fields))
    return sections


def _read_sections(text: str, start: int, sections: list[_Section], has_sides: bool) -> list[Array]:
    """The numbers of each section, after the first `start` lines."""
    lines = text.rstrip().split("\n")
    arrays = []
    for name, length, fields in sections:
        stop = start + fortran.line_count(length, fields)
        own = lines[start:stop]
        if stop > len(lines) or (
            stop == len(lines) and fortran.ends_within_a_field(own, length, fields)
        ):
            raise ValueError(f"it is cut short in line {len(lines)}, within its {length:,} {name}")
        arrays.append(fortran.read(own, start + 1, length, fields))
        start = stop
    if start < len(lines) and not has_sides:
        raise ValueError(f"its header has the matrix end in line {start}, but the file goes on")
    return arrays


def _assemble(
    shape: tuple[int, int], pointers: Array, rows: Array, values: Array
) -> "scipy.sparse.coo_array":
    heights = np.diff(pointers)
    if pointers[0] != 1 or pointers[-1] != len(rows) + 1 or (heights < 0).any():
        raise ValueError(f"its column pointers do not rise from 1 to {len(rows) + 1}")
    outside = rows[(rows < 1) | (rows > shape[0])]
    if len(outside):
        raise ValueError(f"it has the row index {outside[0]}, outside 1 to {shape[0]}")
    columns = np.repeat(np.arange(shape[1]), heights)
    return scipy.sparse.coo_array((values.astype(np.float64), (rows - 1, columns)), shape)


def _mirrored(triangle: "scipy.sparse.coo_array") -> "scipy.sparse.coo_array":
    """The symmetric matrix, in which an entry that was given on both sides appears twice."""
    off_diagonal = triangle.row != triangle.col
    rows = np.concatenate([triangle.row, triangle.col[off_diagonal]])
    columns = np.concatenate([triangle.col, triangle.row[off_diagonal]])
    values = np.concatenate([triangle.data, triangle.data[off_diagonal]])
    return scipy.sparse.coo_array((values, (rows, columns)), triangle.shape)
