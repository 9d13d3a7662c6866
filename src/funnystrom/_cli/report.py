"""What a command shows: its result, as text or as JSON, and its progress."""

import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from importlib.util import find_spec
from typing import Any, NamedTuple

from funnystrom._support.calls import Progress
from funnystrom._support.functions import Function, Log, Shifted, identity


class Report(NamedTuple):
    """One result, for programs and for people."""

    fields: Mapping[str, Any]
    text: str


def name(f: Function) -> str:
    if isinstance(f, Shifted):
        return f"{name(f.f)} of x + {f.shift!r}"
    return {identity: "identity", Log(0.0): "log"}.get(f, repr(f))


def as_json(fields: Mapping[str, Any]) -> str:
    """Strict JSON, which has no infinity: an unbounded end is null."""

    def finite(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(fields), allow_nan=False)


def interval(low: float, high: float, digits: int) -> str:
    """Rounded outwards, so that what is printed still holds."""
    ends = [
        float(Context(digits, rounding).create_decimal(end))
        for end, rounding in ((low, ROUND_FLOOR), (high, ROUND_CEILING))
    ]
    return " to ".join(f"{end:.{digits}g}" for end in ends)


def digits(value: float, low: float, high: float) -> int:
    """A few more than the ends of the interval share."""
    ratio = abs(value) / (high - low) if high > low else math.inf
    return int(min(max(4 + math.log10(ratio), 6), 15)) if ratio > 0 else 6


def listing(lines: Mapping[str, object]) -> str:
    """Names and values, in two columns."""
    width = max(map(len, lines))
    text = "\n".join(f"{name:{width}}  {value}" for name, value in lines.items())
    encoding = sys.stdout.encoding or "utf-8"  # a file's name may be in another
    return text.encode(encoding, "backslashreplace").decode(encoding)


@contextmanager
def progress(total: int | None = None) -> Iterator[Progress]:
    """The `progress` argument of a long call: nothing, unless a terminal is there to show it."""
    if not sys.stderr.isatty():
        yield False
    elif find_spec("tqdm") and _has_size():
        yield True
    else:

        def draw(done: int) -> None:
            bar = f"[{'#' * min(30 * done // total, 30):30}] " if total else ""
            print(f"\r{bar}{done} products", end="", file=sys.stderr, flush=True)

        try:
            draw(0)
            yield draw
        finally:
            print("\r" + " " * 60, end="\r", file=sys.stderr, flush=True)


def _has_size() -> bool:
    """On a terminal that gives no size, tqdm draws nothing."""
    try:
        return min(os.get_terminal_size(sys.stderr.fileno())) > 0
    except OSError:
        return False
