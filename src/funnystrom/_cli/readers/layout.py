"""The layout of a table: its title, its header, its index column, and where its numbers begin."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from funnystrom._cli.readers.cells import Row, is_number

_MISSING = re.compile(
    r"(?i:[-+]?(nan|inf|infinity)|n/?a|null|none)|<NA>|[-–—?.]{1,2}|#[A-Z/0]+[!?]?"
)
# What stands where a number was meant: a missing value, a date, 12%, $3, a slip of the finger.
_FAILED_NUMBER = re.compile(rf"{_MISSING.pattern}|(?i:true|false)|\W{{0,2}}\d.*")
_INDEX_HEADING = re.compile(r"|Unnamed: 0(\.\d+)?")  # pandas writes the second for the first


@dataclass(frozen=True)
class Layout:
    start: int
    """The line of the first row of numbers."""
    width: int
    """The cells in a row, those of the index included."""
    index: int
    """How many cells at the start of each row only label it."""
    header: Row | None
    titles: Sequence[int]
    """The other lines above the numbers."""

    @property
    def headings(self) -> list[str]:
        return self.header.cells[self.index : self.width] if self.header else []

    def place(self, line: int, position: int) -> str:
        """A cell, in words. Columns count from 1 after the index, as in --columns."""
        column = position - self.index
        words = f"line {line}, column {column + 1}" + " after the index" * (self.index > 0)
        heading = self.headings[column] if column < len(self.headings) else ""
        return f"{words} ({heading!r})" if heading else words


def find(rows: Sequence[Row], delimiter: str, has_header: bool | None) -> Layout:
    """The layout of the table that begins with these rows. Where in doubt, it raises."""
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        raise ValueError(
            f"it holds no numbers: line {rows[-1].line}, column 1 has {rows[-1].cells[0][:40]!r}"
        )
    length = Counter(len(row.cells) for row in numeric[::-1]).most_common(1)[0][0]
    width = max(row.width for row in numeric if len(row.cells) == length)
    typical = next(row for row in reversed(numeric) if row.width == width)
    first = _first_data(rows, typical)
    above, body = list(rows[:first]), list(rows[first:])

    header = None
    if has_header is not False:
        header = _worded_header(above, body, width, delimiter, has_header)
        if header is None and (has_header or _is_numbered_header(body)):
            header = body.pop(0)
    if not body:
        raise ValueError("it has a header, but no rows below it")
    if header is None:
        index = min(next(j for j, cell in enumerate(row.cells) if cell) for row in body)
    else:
        width = max(width, header.width)
        index = next(
            (j for j, cell in enumerate(header.cells) if not _INDEX_HEADING.fullmatch(cell)), 0
        )
    titles = [row.line for row in above if header is None or row.line != header.line]
    return Layout(body[0].line, width, index, header, titles)


def _first_data(rows: Sequence[Row], typical: Row) -> int:
    """The position of the first row meant as numbers. If it fails, it must not pass for a title."""
    first, headed = None, False
    for i, row in enumerate(rows):
        if _pattern(row) == _pattern(typical) or _is_faulty_row(row, typical, headed):
            break
        has_number = any(is_number(word) for cell in row.cells for word in cell.split())
        if _is_data(row, typical) or (has_number and typical.width == 1):
            first = i if first is None else first
        elif row.width == typical.width and not any(_pattern(row)):
            first, headed = None, True  # whatever stands above a header is a title
        elif headed and any(_pattern(row)):
            first = i if first is None else first
    return i if first is None else first


def _pattern(row: Row) -> list[bool]:
    return [is_number(cell) for cell in row.cells[: row.width]]


def _is_faulty_row(row: Row, typical: Row, headed: bool) -> bool:
    """Whether a row surely belongs to the table, so that no row below it can be the header."""
    if len(row.cells) < typical.width:
        return False
    if is_number(row.cells[0]) and is_number(typical.cells[0]):
        return headed or row.width == typical.width
    values = [cell for cell, due in zip(row.cells, _pattern(typical), strict=False) if due and cell]
    if not values:  # a label alone is a title, unless it stands under the header
        return headed
    return all(_MISSING.fullmatch(cell) or (headed and is_number(cell)) for cell in values)


def _is_data(row: Row, typical: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    if not any(map(is_number, filled)):
        alone = len(filled) == 1 and typical.width > 1
        return not alone and all(map(_FAILED_NUMBER.fullmatch, filled))
    # "Survey of 2024" has a number in it, but neither starts nor ends as a row does.
    starts_with_word = any(map(str.isalpha, filled[0])) and not (
        is_number(filled[0]) or _FAILED_NUMBER.fullmatch(filled[0])
    )
    return not (starts_with_word and is_number(typical.cells[0]) and row.width != typical.width)


def _worded_header(
    above: list[Row], body: list[Row], width: int, delimiter: str, has_header: bool | None
) -> Row | None:
    """The last row above the numbers that has a heading for each column."""
    if not above:
        return None
    last, labels = above[-1], [row.cells[0] for row in body]
    # The index of a subset or a sorted table has distinct whole numbers, but does not count.
    indexed = last.line + 1 == body[0].line and len(set(filter(str.isdecimal, labels))) == len(body)
    if last.width == width - 1 and indexed and (last.indent, body[0].indent) == (1, 0):
        return Row(last.line, ["", *last.cells])  # between spaces, that is an empty heading
    for row in reversed(above):
        if row.width == width or (row.width > width > 1 and delimiter != " "):
            return row
    if last.width == width - 1 and has_header:  # R gives its row names no heading
        return Row(last.line, ["", *last.cells])
    # One column with decimal commas looks like two of whole numbers, under a title.
    halved = (delimiter, width, last.line + 1) == (",", 2, body[0].line) and all(
        is_number(",".join(row.cells)) for row in body
    )
    indexed = _counts(labels) or (indexed and last.width > 1)
    if last.width == width - 1 and len(body) > 1 and indexed and not halved:
        raise ValueError(
            f"line {last.line} is one cell short, and column 1 may label the rows; give --header "
            "if that line is a header and column 1 an index, or --no-header if it is a title"
        )
    if has_header or (last.width > 1 and delimiter != " ") or halved:
        raise ValueError(
            f"line {last.line} has headings up to column {last.width}, but line {body[0].line} "
            f"has cells up to column {width}; give --no-header if line {last.line} is a title"
            + (", or --delimiter ';' if the commas are decimal" if halved else "")
        )
    return None


def _is_numbered_header(body: list[Row]) -> bool:
    """Whether the first row only numbers the columns, as pandas does for those without names."""
    first, rest = body[0].cells[: body[0].width], body[1:]
    if not rest:
        return False
    if not first[0]:
        labels = [row.cells[0] for row in rest]
        square = first[1 : len(labels) + 1] == labels and len(set(labels)) == len(labels) > 1
        counted = _counts(first[1:]) and (first[1] == "0" or _counts(labels))
        return all(labels) and (counted or square)
    whole = all(cell.lstrip("-").isdecimal() for row in rest for cell in row.cells if cell)
    if first[0] == "0" and _counts(first) and (len(first) > 2 or not whole):
        raise ValueError(
            f"line {body[0].line} counts from 0 in column 1, so it may be a header or a row of "
            "numbers; give --header or --no-header"
        )
    return False


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(i + start) for i in range(len(cells))] for start in (0, 1))
