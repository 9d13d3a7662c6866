"""The language of --columns: headings, numbers from 1, and ranges, separated by commas."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

_RANGE = re.compile(r"(\d*)-(\d*)|(\d+)")


def select(request: str | tuple[str, ...], count: int, headings: Sequence[str] = ()) -> list[int]:
    """The positions, from 0, of the requested ones among `count` columns."""
    if isinstance(request, tuple):
        return [_only(name, headings) for name in request]
    parts = next(csv.reader([request], skipinitialspace=True)) or [""]
    chosen = [j for part in parts for j in _positions(part.strip(), count, headings)]
    j, times = Counter(chosen).most_common(1)[0]
    if times > 1:
        raise ValueError(f"--columns {request} names column {j + 1} more than once")
    return chosen


def _named(name: str, headings: Sequence[str]) -> list[int]:
    return [j for j, heading in enumerate(headings) if heading == name] or [
        j for j, heading in enumerate(headings) if _fold(heading) == _fold(name)
    ]


def _only(name: str, headings: Sequence[str]) -> int:
    if len(named := _named(name, headings)) != 1:
        raise ValueError(f"it needs one column headed {name!r}, and has {len(named)}")
    return named[0]


def _positions(part: str, count: int, headings: Sequence[str]) -> Sequence[int]:
    named = _named(part, headings)
    if match := _RANGE.fullmatch(part):
        first, last = int(match[3] or match[1] or 1), int(match[3] or match[2] or count)
        if 1 <= first <= last <= count:
            if named not in ([], [first - 1]):
                raise ValueError(
                    f"--columns {part} may mean the heading of column {named[0] + 1}; write "
                    f"{named[0] + 1}-{named[0] + 1} for that, or {first}-{last} for the position"
                )
            return range(first - 1, last)
        if not named:
            raise ValueError(f"--columns {part} is out of range: the columns are 1-{count}")
    if len(named) > 1:
        numbers = " and ".join(str(j + 1) for j in named)
        raise ValueError(f"columns {numbers} are all headed {part!r}; give --columns a number")
    if not named:
        known = ", ".join(map(repr, headings[:30])) + ", ..." * (len(headings) > 30)
        remedy = f"the headings are {known}" if headings else f"give numbers, such as 1-{count}"
        raise ValueError(f"no column is headed {part!r}; {remedy}")
    return named


def _fold(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).casefold().split())
