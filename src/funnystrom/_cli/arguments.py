"""The commands, their options and their help."""

import argparse
import math
import os
import secrets
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from typing import NoReturn

from funnystrom import __version__, _sketches
from funnystrom._cli import approx, demo, estimate, fit, spectrum, values
from funnystrom._cli.report import Report
from funnystrom._covariances import KINDS
from funnystrom._support.functions import Log

_EXAMPLES = {
    "demo": ["demo"],
    "approx": [
        "approx A.npy --function sqrt --rank 100 -o root.npz",
        "approx points.csv --kernel rbf --lengthscale 2 --function log1p --rtol 0.01",
    ],
    "trace": [
        "trace A.mtx.gz --function sqrt --rtol 1e-3 --json",
        "trace A.mat --function ridge:0.1 --plot estimates.png",
    ],
    "logdet": [
        "logdet A.npz --atol 0.5 --seed 1",
        "logdet points.csv --kernel rbf --lengthscale 3 --columns 1-11 --standardize --shift 0.1",
    ],
    "spectrum": [
        "spectrum A.mtx --plot density.png",
        "spectrum samples.h5 --gram --center --shifts 0.01,0.1,1 --json",
    ],
    "fit": [
        "fit wines.csv --target quality",
        "fit sites.csv --target depth --columns x,y --isotropic --predict grid.csv -o depths.csv",
    ],
}


class UsageError(Exception):
    """The command line itself is at fault."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def parse(argv: Sequence[str] | None) -> Namespace:
    """The options, with the command's function as `run`."""
    args = build().parse_args(argv)
    if "file" in args:
        _check_together(args)
    if args.seed is None:
        args.seed = secrets.randbits(32)  # reported, so that any run can be repeated
    return args


def build() -> ArgumentParser:
    parser = _Parser(
        prog="funnystrom",
        description="Low-rank functions, traces and log-determinants of large symmetric positive\n"
        "semi-definite matrices.",
        epilog=_epilog([line for lines in _EXAMPLES.values() for line in lines]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"funnystrom {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, run: Callable[[Namespace], Report], summary: str) -> ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            usage=f"%(prog)s {'FILE ' * (name != 'demo')}[options]",
            epilog=_epilog(_EXAMPLES[name]),
            formatter_class=parser.formatter_class,
            allow_abbrev=False,
        )
        sub.set_defaults(run=run)
        return sub

    sub = command("demo", demo.run, "approximate a built-in matrix, beside the exact answer")
    sub.add_argument("--size", type=values.count, default=2500, metavar="N", help="default: 2500")
    _add_running(sub, seed=0)

    sub = command("approx", approx.run, "approximate f(A) at low rank")
    _add_approximation(sub)
    _add_running(sub)
    _add_input(sub)

    sub = command("trace", estimate.run, "estimate the trace of f(A), with an interval")
    sub.add_argument("-f", "--function", type=values.function, metavar="F", help=values.FUNCTIONS)
    _add_estimation(sub)
    _add_running(sub)
    _add_input(sub)

    sub = command("logdet", estimate.run, "estimate log det(A + shift*I), with an interval")
    sub.set_defaults(function=Log(0.0))
    _add_estimation(sub)
    _add_running(sub)
    _add_input(sub)

    sub = command("spectrum", spectrum.run, "count eigenvalues and take any traces, in one run")
    _add_spectrum(sub)
    _add_running(sub)
    _add_input(sub)

    sub = command("fit", fit.run, "fit a Gaussian process to one column of a table, and predict")
    _add_fitting(sub)
    _add_running(sub)
    _add_reading(sub)
    return parser


def _epilog(examples: list[str]) -> str:
    return "examples:" + "".join(f"\n  funnystrom {example}" for example in examples)


# fmt: off
def _add_approximation(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-f", "--function", type=values.function, metavar="F",
        help="identity (the default), sqrt, log1p, ridge:MU for x/(x + MU), or power:P")
    add("--rank", type=values.count, metavar="K", help="the rank, or with --rtol the most allowed")
    add("--rtol", type=values.positive, metavar="TOL",
        help="grow the rank until the relative error in the nuclear norm is below this")
    add("-q", type=values.count, default=1, help="passes over A (default: 1)")
    add("--method", choices=["auto", *_sketches.METHODS], default="auto", metavar="NAME",
        help="%(choices)s (default: auto)")
    add("-o", "--output", type=values.archive, metavar="FILE.npz",
        help="save the result, for funnystrom.load")
    add("--plot", type=values.picture, metavar="FILE.png", help="draw the eigenvalues")
    for name in ("--atol", "--shift"):  # taken only to say what serves instead
        add(name, help=argparse.SUPPRESS)


def _add_estimation(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--shift", type=values.non_negative, default=0.0, metavar="S", help="take A + S*I for A")
    add("--rtol", type=values.non_negative, metavar="TOL",
        help="the relative error allowed (default: 0.01, or 0 if --atol is given)")
    add("--atol", type=values.non_negative, metavar="TOL", help="the absolute error allowed")
    add("--confidence", type=values.fraction, metavar="P", help="default: 0.95")
    add("--max-matvecs", type=values.count, metavar="N", help="the most products with A")
    add("--rank", type=values.count, metavar="K",
        help="in place of a tolerance, a fixed budget: this rank, and --probes")
    add("--probes", type=values.count, metavar="N", help="with --rank (default: 30)")
    add("--plot", type=values.picture, metavar="FILE.png",
        help="draw the interval, beside those of smaller budgets")


def _add_spectrum(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--max-matvecs", type=values.count, default=2000, metavar="N",
        help="the most products with A (default: 2000)")
    add("--bins", type=values.count, metavar="N", help="default: as many as the run resolves")
    add("-f", "--function", type=values.function, action="append", default=[], metavar="F",
        help=f"add the trace of {values.FUNCTIONS}; it may be repeated")
    add("--shifts", type=values.positives, default=[], metavar="LIST",
        help="add the log-determinant and the effective dimension at each, as in 0.1,1,10")
    add("--confidence", type=values.fraction, default=0.95, metavar="P", help="default: 0.95")
    add("--plot", type=values.picture, nargs="?", const="spectrum.png", metavar="FILE.png",
        help="draw the histogram (default: spectrum.png)")


def _add_running(parser: ArgumentParser, seed: int | None = None) -> None:
    add = parser.add_argument
    add("--seed", type=values.whole, default=seed, metavar="N",
        help=f"default: {'a fresh one, which is reported' if seed is None else seed}")
    add("--threads", type=values.count, metavar="N", help="the most threads, BLAS included")
    add("--json", action="store_true", help="print the result as one JSON object")


def _add_fitting(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--target", required=True, metavar="COLUMN",
        help="its heading, or its number from 1; the other columns, or --columns, are the inputs")
    add("--kernel", choices=list(fit.ORDERS), default="matern32", metavar="KIND",
        help="%(choices)s (default: matern32)")
    add("--isotropic", action="store_true",
        help="one lengthscale, as for coordinates in space (default: one for each column)")
    add("--restarts", type=values.whole, default=0, metavar="N", help="further starts (default: 0)")
    add("--predict", metavar="FILE", help="a table of new points")
    add("-o", "--output", type=values.table, metavar="OUT.csv",
        help="for their means, and the standard deviations of new measurements there")


def _add_input(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("if the rows of FILE are points").add_argument
    add("--kernel", choices=list(KINDS), metavar="KIND", help="A is this kernel: %(choices)s")
    add("--lengthscale", type=values.positives, metavar="L",
        help="one number, or one for each column, separated by commas (default: 1)")
    add("--variance", type=values.positive, metavar="V", help="a factor on A (default: 1)")
    add("--standardize", action="store_true",
        help="scale each column to mean 0 and standard deviation 1")
    add = parser.add_argument_group("if the rows of FILE are samples X").add_argument
    add("--gram", action="store_true", help="A is X.T @ X")
    add("--center", action="store_true", help="take the mean off each column of X first")
    _add_reading(parser)


def _add_reading(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE",
        help=".npy, .npz, MATLAB .mat, Matrix Market, Harwell-Boeing, Rutherford-Boeing, HDF5, "
        "Zarr, Parquet, CSV or TSV; it may be zipped, and text gzipped")

    add = parser.add_argument_group("reading FILE").add_argument
    add("--columns", metavar="LIST",
        help="headings, numbers from 1, or ranges: x,y or 1-11 or 1,3-")
    add("--variable", metavar="NAME", help="which array of an .npz, .mat, HDF5 or Zarr file")
    add("--header", action=argparse.BooleanOptionalAction,
        help="whether a table has a row of headings (default: detected)")
    add("--skip", type=values.whole, default=0, metavar="N", help="pass over the first N lines")
    add("--delimiter", type=values.delimiter, metavar="CHAR", help="default: detected")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , (default: detected)")


# fmt: on


def _check_together(args: Namespace) -> None:
    """Refuse options that contradict each other, or that would have no effect."""
    for name in ("lengthscale", "variance", "standardize"):
        if getattr(args, name, None) and not args.kernel:
            raise UsageError(f"--{name} is for a table of points; add --kernel rbf")
    if getattr(args, "center", False) and not args.gram:
        raise UsageError("--center is for a table of samples; add --gram")
    if getattr(args, "gram", False) and args.kernel:
        raise UsageError("--gram and --kernel make different matrices of a table; give only one")
    if args.delimiter and args.delimiter == args.decimal:
        raise UsageError(f"--delimiter and --decimal are both {args.decimal!r}; they must differ")
    paths = [path for name in ("file", "output", "plot") if (path := getattr(args, name, None))]
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise UsageError(f"one of {' and '.join(paths)} would overwrite another; change its name")
    if args.command == "approx":
        _check_approximation(args)
    elif args.command == "fit":
        _check_fitting(args)
    elif args.command != "spectrum":
        _check_estimation(args)


def _check_fitting(args: Namespace) -> None:
    if bool(args.predict) != bool(args.output):
        raise UsageError("--predict FILE and -o OUT.csv go together; give both or neither")
    if args.predict and os.path.realpath(args.predict) == os.path.realpath(args.output):
        raise UsageError(f"-o {args.output} would overwrite the new points; change its name")


def _check_estimation(args: Namespace) -> None:
    if args.probes and not args.rank:
        raise UsageError("--probes is part of a fixed budget; add --rank")
    for name in ("rtol", "atol", "confidence", "max_matvecs"):
        if args.rank and getattr(args, name) is not None:
            raise UsageError(f"--rank fixes the work, so --{name} cannot; give only one of them")
    if 0 in (args.rtol, args.atol) and not (args.rtol or args.atol or args.max_matvecs):
        raise UsageError("a tolerance of 0 is never met; give a positive one, or --max-matvecs")
    if args.rank and args.function and not args.shift and math.isinf(args.function.at_zero):
        raise UsageError("with a pole at zero, --rank needs a positive --shift; or give --rtol")


def _check_approximation(args: Namespace) -> None:
    if args.shift is not None:
        raise UsageError("A + shift*I is not of low rank; --shift is for trace and logdet")
    if args.atol is not None:
        raise UsageError("approx takes --rtol or --rank; --atol is for trace and logdet")
    if args.function and args.function.at_zero != 0:
        raise UsageError("--function must be 0 at 0 for f(A) to be of low rank; use trace")
    if args.method == "pivoted" and args.q > 1:
        raise UsageError(f"--method pivoted makes one pass, so -q must be 1, not {args.q}")
    if not args.rank and not args.rtol:
        raise UsageError("give a rank, such as --rank 100, or a tolerance, such as --rtol 0.01")
