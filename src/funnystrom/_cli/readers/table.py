"""Tables of numbers, as people and spreadsheets save them.

What a file leaves in no doubt is read, and whatever is passed over is noted. The rest is an error
that names the line, the column and the option that settles it.
"""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import dropwhile, islice

import numpy as np

from funnystrom._cli.readers import cells, columns, layout
from funnystrom._cli.readers.base import Contents, Options
from funnystrom._cli.readers.cells import Row
from funnystrom._cli.readers.layout import Layout

_SAMPLE = 100  # rows, from which the delimiter and the layout are found
_COMMENT = re.compile(r"\s*(#+|%+|//)( |$)")
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # Excel's way to name the delimiter


def read(text: str, options: Options) -> Contents:
    """The chosen columns of a table, in float64."""
    lines = [line + "\n" for line in text.split("\n")]
    lines[: options.skip] = [""] * min(options.skip, len(lines))
    delimiter = options.delimiter
    if declared := _DECLARED.fullmatch(lines[0]):
        delimiter, lines[0] = delimiter or declared[1], ""
    comments = {i + 1: line for i, line in enumerate(lines) if _COMMENT.match(line)}
    for line in comments:
        lines[line - 1] = ""
    delimiter = delimiter or _find_delimiter(lines)

    if not (sample := list(islice(cells.rows(lines, delimiter), _SAMPLE))):
        raise ValueError("it is empty")
    table = layout.find(sample, delimiter, options.header)
    count = table.width - table.index
    headings = table.headings or _commented_headings(
        comments.get(table.start - 1), delimiter, count
    )
    if options.columns is None:
        chosen = list(range(table.index, table.width))
        _require_labels(table, sample)
    else:
        chosen = [table.index + j for j in columns.select(options.columns, count, headings)]

    def body() -> Iterator[Row]:
        return dropwhile(lambda row: row.line < table.start, cells.rows(lines, delimiter))

    decimal = options.decimal or _find_decimal(body(), table, chosen, delimiter)
    values, gaps = array("d"), list[int]()
    last = table.header.line if table.header else table.start
    for row in _checked(body(), table):
        gaps += [i for i in range(last + 1, row.line) if not lines[i - 1].strip(' \t\n",;|')]
        last = row.line
        picked = [row.cells[j] for j in chosen]
        values.extend(
            cells.plain_numbers(picked, decimal)
            or [_number(row, j, table, decimal, options) for j in chosen]
        )
    passed_over = {
        "title": table.titles,
        "header": [table.header.line] if table.header else [],
        "comment": list(comments),
        "nothing": [line for line in gaps if line not in comments],
    }
    notes = [f"{what} in {_lines(where)}" for what, where in passed_over.items() if where]
    notes += ["index column left out"] * bool(table.index and table.header)
    notes += ["decimal commas"] * (decimal == ",")
    names = [headings[j - table.index] for j in chosen] if len(headings) == count else []
    return Contents(np.frombuffer(values).reshape(-1, len(chosen)), notes, names)


def _find_delimiter(lines: Sequence[str]) -> str:
    sample = list(islice(filter(str.strip, lines), _SAMPLE))
    delimiter = cells.find_delimiter(sample)
    if delimiter == "," and cells.splits_both_ways(last := sample[-1] if sample else ""):
        raise ValueError(
            f"line {lines.index(last) + 1}, column 1 may end at a comma or at a space, in "
            f"{last.strip()[:40]!r}; give --delimiter , or --delimiter space"
        )
    return delimiter


def _commented_headings(comment: str | None, delimiter: str, count: int) -> list[str]:
    """The headings in a comment just above the numbers, where `numpy.savetxt` puts them."""
    row = next(cells.rows([_COMMENT.sub("", comment or "", 1)], delimiter), None)
    return row.cells[:count] if row and row.width == count else []


def _require_labels(table: Layout, sample: Sequence[Row]) -> None:
    """Fractions under an empty heading may be measurements that only lack a name."""
    for row in sample:
        for label in row.cells[: table.index] if row.line >= table.start else ():
            if cells.is_number(label) and not re.fullmatch(r"-?\d+([.,]0)?", label):
                raise ValueError(
                    f"column 1 has no heading, as an index would, but line {row.line} has "
                    f"{label!r} in it; give it a heading, or leave it out with --columns 1-"
                )


def _checked(rows: Iterable[Row], table: Layout) -> Iterator[Row]:
    """The rows, each of the table's width and, like the first, with a number as index or not."""
    numbered = None
    for row in rows:
        if len(row.cells) < table.width:
            raise ValueError(
                f"{table.place(row.line, len(row.cells))} is missing: the line ends after "
                f"{row.cells[-1][:40]!r}, and the table has {table.width - table.index} columns"
            )
        if any(row.cells[table.width :]):
            raise ValueError(
                f"{table.place(row.line, row.width - 1)} has {row.cells[row.width - 1][:40]!r}, "
                f"but the table ends with column {table.width - table.index}"
            )
        if table.index:
            label = row.cells[table.index - 1]
            numbered = cells.is_number(label) if numbered is None else numbered
            if (numbered and not cells.is_number(label)) or (label and not table.header):
                raise ValueError(
                    f"line {row.line}, column {table.index} has {label[:40]!r}, unlike the rows "
                    "above it; if that line holds totals or a remark, remove it"
                )
        yield row


def _find_decimal(rows: Iterable[Row], table: Layout, chosen: list[int], delimiter: str) -> str:
    """The mark of the first cell that can be read in one way only, as 0,5 can and 1,234 cannot."""
    doubtful: dict[str, str] = {}
    for row in _checked(rows, table):
        if (
            delimiter == ","
            and table.width == 2
            and re.fullmatch(r"-?\d+,0\d+|-0,\d+", ",".join(row.cells))
        ):
            raise ValueError(
                f"{table.place(row.line, 1)} has {row.cells[1]!r} after {row.cells[0]!r}, so the "
                "comma may be decimal; give --delimiter ';' if it is, or else --decimal ."
            )
        joined = "".join(row.cells)
        for j in chosen if "." in joined or "," in joined else ():
            for mark in ".,":
                if mark in (cell := row.cells[j]):
                    if len(marks := cells.decimal_marks(cell)) == 1:
                        return marks[0]
                    if marks and mark not in doubtful:
                        doubtful[mark] = f"{table.place(row.line, j)} has {cell!r}"
    # Semicolons go with decimal commas, and all other delimiters with decimal points.
    usual = "," if delimiter == ";" and (table.width > 1 or "." not in doubtful) else "."
    for mark, cell in doubtful.items():
        if mark != usual or (mark == "," and table.width == 1):
            raise ValueError(
                f"{cell}, where {mark!r} may be the decimal mark or separate thousands; "
                "give --decimal . or --decimal ,"
            )
    return usual if doubtful else "."


def _number(row: Row, j: int, table: Layout, decimal: str, options: Options) -> float:
    try:
        return cells.number(row.cells[j], decimal, certain=options.decimal is not None)
    except ValueError as error:
        hint = ""
        if row.line == table.start and not table.header:
            hint = f"; if the line is a header give --header, if a title --skip {row.line}"
        raise ValueError(f"{table.place(row.line, j)} {error}{hint}") from None


def _lines(numbers: Sequence[int]) -> str:
    if len(numbers) > 4:
        return f"{len(numbers)} lines from {numbers[0]} to {numbers[-1]}"
    return "line" + "s" * (len(numbers) > 1) + " " + ", ".join(map(str, numbers))
