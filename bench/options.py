"""The command line of a benchmark that is a list of named cases."""

import argparse
from collections.abc import Callable


def parser_for(module: str, about: str, cases: dict[str, Callable]) -> argparse.ArgumentParser:
    """It takes the `names` of cases, and a `scale`."""

    def name(text: str) -> str:
        if text not in cases:
            raise argparse.ArgumentTypeError(f"no case is called {text}; see --help")
        return text

    parser = argparse.ArgumentParser(
        prog=f"python -m bench.{module}",
        description=about,
        epilog="cases:\n" + "\n".join(f"  {key:20}{f.__doc__}" for key, f in cases.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", type=name, metavar="NAME", help="default: all")
    parser.add_argument("--scale", type=float, default=1, help="shrink the matrices, for a trial")
    return parser
