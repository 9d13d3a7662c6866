"""The command `funnystrom`."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext

from funnystrom._api.threads import threads
from funnystrom._cli import arguments, report
from funnystrom._support.notices import ConvergenceWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Results go to standard output, and all else to standard error."""
    try:
        args = arguments.parse(argv)
        with (
            threads(args.threads) if args.threads else nullcontext(),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", ConvergenceWarning)
            result = args.run(args)
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            _say("warning", message)
        print(report.as_json(result.fields) if args.json else result.text, flush=True)
    except arguments.UsageError as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except BrokenPipeError:  # Python would complain again as it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ArithmeticError, ImportError, MemoryError, TypeError, ValueError) as error:
        _say("error", str(error) or type(error).__name__)
        return 1
    return 0


def _say(kind: str, message: object) -> None:
    """One line, in which the library's keywords are spelled as our options."""
    text = re.sub(r"(?<!\S)(max_matvecs|method|probes|rank|rtol)=", r"--\1 ", str(message))
    text = re.sub("(--)?max_matvecs", "--max-matvecs", text)
    print(f"funnystrom: {kind}:", *text.splitlines(), file=sys.stderr)
