"""Matrix Market files, through SciPy's reader.

That reader stops at the first character that is no part of a number and goes on to the next line,
so that it takes 2,5 for 2 and 1.0D+03 for 1. Every line is therefore checked first.
"""

import io
import re
import warnings

import scipy.io

from funnystrom._cli.readers.base import Contents, require_room, sum_repeats

BANNER = re.compile(r"\s*%%?MatrixMarket(.*)\n", re.IGNORECASE)
_SIZES = re.compile(r"(?:[ \t]*(?:%.*)?\n)*(.*)")
_VALUES = {
    "real": [r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"],
    "integer": [r"-?[0-9]+"],
    "unsigned-integer": [r"[0-9]+"],
    "pattern": [],
}


def read(text: str) -> Contents:
    """A sparse matrix from the coordinate format, or a dense one from the array format."""
    if not (banner := BANNER.match(text)):
        raise ValueError("line 1 should begin with %%MatrixMarket")
    layout, field, symmetry = _qualifiers(banner[1])
    sparse = layout == "coordinate"

    sizes = _SIZES.match(text, banner.end())
    assert sizes  # the pattern also matches nothing
    line = text.count("\n", 0, sizes.end()) + 1
    words = sizes[1].split()
    if len(words) != 2 + sparse or not all(word.isdecimal() for word in words):
        expected = "rows, columns and entries" if sparse else "rows and columns"
        raise ValueError(f"line {line} should count the {expected}, but is {sizes[1][:60]!r}")
    m, n, *entries = map(int, words)
    require_room((m, n), *entries)
    if not m or not n or (symmetry != "general" and m != n):
        raise ValueError(f"line {line} gives a {symmetry} matrix the size {m} x {n}")

    body = _plain_entries(text[sizes.end() :], line, ["[0-9]+"] * 2 * sparse + _VALUES[field])
    claimed = entries[0] if sparse else m * n if symmetry == "general" else n * (n + 1) // 2
    if (held := body.count("\n") - len(re.findall(r"\n[ \t]*(?=\n|\Z)", body))) != claimed:
        raise ValueError(f"line {line} claims {claimed:,} entries, but the file holds {held:,}")

    # Comments stand in for the lines above, so that SciPy's messages count lines as the file does.
    read_as = "pattern" if field == "pattern" else "real"
    header = f"%%MatrixMarket matrix {layout} {read_as} {symmetry}\n"
    header += "%\n" * (line - 2) + " ".join(map(str, [m, n, *entries]))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # either sparse class serves
            matrix = scipy.io.mmread(io.BytesIO((header + body).encode()))
    except OverflowError as error:
        raise ValueError(str(error)) from None
    if not sparse:
        return Contents(matrix)
    return sum_repeats(matrix, symmetry == "symmetric", "mark it general in line 1")


def _qualifiers(banner: str) -> tuple[str, str, str]:
    # Complex matrices are refused, and a real Hermitian one is symmetric.
    match banner.lower().replace("double", "real").replace("hermitian", "symmetric").split():
        case [_, _, "complex", _]:
            raise ValueError("its matrix is complex, and only real numbers are supported")
        case [_, _, _, "skew-symmetric"]:
            raise ValueError("its matrix is skew-symmetric, so it is not positive semi-definite")
        case ["matrix", "coordinate" | "array" as layout, field, "general" | "symmetric" as kind]:
            if field in _VALUES and (layout, field) != ("array", "pattern"):
                return layout, field, kind
    raise ValueError(
        f"line 1 has {banner.strip()[:60]!r}, where words such as 'matrix coordinate real "
        "symmetric' belong"
    )


def _plain_entries(body: str, line: int, fields: list[str]) -> str:
    """The text after the sizes in `line`, once each line of it is blank or has these fields."""
    entry = r"[ \t]+".join(fields)
    faulty = re.compile(rf"\n(?![ \t]*(?:{entry}[ \t]*)?(?:\n|\Z))(.*)")
    if not faulty.search(body):
        return body
    # Comments, plus signs and Fortran's exponents are sound, but SciPy's reader does not take them.
    body = re.sub(r"(?<=\n)[ \t]*%.*|(?<=\s)\+(?=[0-9.])", "", body)
    body = re.sub(r"(?<=[0-9.])[dD](?=[-+]?[0-9])", "e", body)
    if fault := faulty.search(body):
        line += body.count("\n", 0, fault.end())
        expected = ["a value", "a row and a column", "a row, a column and a value"][len(fields) - 1]
        raise ValueError(
            f"line {line} should hold {expected} of the type that line 1 names, finite and with "
            f"no comma, but is {fault[1][:60]!r}"
        )
    return body
