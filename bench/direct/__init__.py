"""Our calls at their defaults, against the fastest direct method that is installed."""

from collections.abc import Iterator
from fnmatch import fnmatch

from bench import cases
from bench.direct import comparison, large
from bench.direct.matrices import RECIPES

NAMES = [*RECIPES, *large.CASES]


def select(patterns: list[str]) -> list[str]:
    """The matrices and the large cases whose names match a pattern."""
    for pattern in patterns:
        if not any(fnmatch(name, pattern) for name in NAMES):
            raise SystemExit(f"no case matches {pattern}: {' '.join(NAMES)}")
    return [name for name in NAMES if any(fnmatch(name, pattern) for pattern in patterns)]


def measure(names: list[str], scale: float = 1) -> Iterator[tuple[str, dict]]:
    """Run and print each, and yield its name and record unless it lacks data."""
    for name in names:
        if name in RECIPES:
            record = comparison.run(name, scale)
        else:
            record = cases.run(name, large.CASES[name], scale)
        if record:
            yield name, record
