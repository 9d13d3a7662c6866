"""Time logdet, solve and the diagonal of the inverse against direct methods, and store nothing.

The exit status is 1 if a call fails or takes over twice the direct method's time, or if a large
case misses its target. `python -m bench --only direct` stores the same figures.
"""

import argparse
import sys
from pathlib import Path

from bench import cases, direct, problems
from bench.direct import comparison, large, peers
from bench.direct.matrices import RECIPES


def _options() -> argparse.Namespace:
    titles = {name: recipe.title for name, recipe in RECIPES.items()}
    titles |= {name: case.__doc__ for name, case in large.CASES.items()}
    parser = argparse.ArgumentParser(
        prog="python -m bench.direct",
        description=__doc__,
        epilog="cases:\n" + "\n".join(f"  {name:20}{title}" for name, title in titles.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="the folder of real data")
    add("--only", nargs="+", metavar="PATTERN", default=["*"], help="as 'mesh-*'")
    add("--scale", type=float, default=1, help="shrink the matrices, for a trial")
    return parser.parse_args()


def main() -> int:
    options = _options()
    problems.use_data(options.data)
    records = dict(direct.measure(direct.select(options.only), options.scale))
    matrices = {name: record for name, record in records.items() if name in RECIPES}
    if matrices:
        print(f"\n{peers.installation()}: {comparison.headline(matrices)}")
    missed = [
        name
        for name, record in records.items()
        if not (comparison.holds(record) if name in matrices else cases.holds(record))
    ]
    if missed:
        print(f"Missed or failed: {' '.join(missed)}")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
