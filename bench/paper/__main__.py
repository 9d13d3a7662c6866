"""Measure and draw the five figures of Persson and Kressner's paper."""

import argparse
import json
from pathlib import Path

from bench.measure import isolated
from bench.paper import common, figure1, figure2, figure3, figure4, figure5

FIGURES = {"1": figure1, "2": figure2, "3": figure3, "4": figure4, "5": figure5}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument("figures", nargs="*", help="which ones, from 1 to 5 (default: all)")
    parser.add_argument("--quick", action="store_true", help="small sizes, in a few seconds")
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help=f"compare with {' and '.join(common.FILES)} in DIR"
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="for the pictures and their numbers (default: build/paper, or build/paper-quick)",
    )
    parser.add_argument("--redraw", action="store_true", help="reuse the numbers that --out holds")
    args = parser.parse_args()

    if unknown := [name for name in args.figures if name not in FIGURES]:
        parser.error(f"the figures are 1 to 5, not {unknown[0]}")
    if args.data and args.quick:
        parser.error("the authors' results are for the full sizes; leave out --data or --quick")
    if args.data and (lost := [name for name in common.FILES if not (args.data / name).is_file()]):
        parser.error(f"--data {args.data} has no {lost[0]}")
    out = args.out or Path("build", "paper-quick" if args.quick else "paper")
    records = {name: out / f"figure{name}.json" for name in args.figures or FIGURES}
    if args.redraw and (lost := [saved for saved in records.values() if not saved.is_file()]):
        parser.error(f"there is no {lost[0]} to redraw; leave out --redraw to measure it")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out {out} cannot be a folder: {error.strerror}")

    for name, saved in records.items():
        figure = FIGURES[name]
        if not args.redraw:
            if args.quick:
                record = common.measured(figure.measure, True)
            else:  # the times count, so OpenBLAS must be set up as for any benchmark
                record = isolated(common.measured, figure.measure, False)
            saved.write_text(json.dumps(record, default=lambda array: array.tolist()))
        record = json.loads(saved.read_text(), object_hook=common.with_arrays)
        if record["quick"] != args.quick:
            parser.error(f"{saved} was measured at other sizes; leave out --redraw")
        common.save(figure.draw(record["numbers"], args.data), picture := saved.with_suffix(".png"))
        print(f"Figure {name}: {picture}, measured in {record['cpu']:.0f} s of CPU")
        for line in figure.report(record["numbers"], args.data):
            print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
