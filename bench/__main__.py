"""Run the benchmarks, store the results, and write the benchmarks page from the store."""

import argparse
from pathlib import Path

from bench import (
    blas,
    calibration,
    cases,
    contenders,
    direct,
    hardware,
    page,
    problems,
    ratios,
    scaling,
    tasks,
)
from bench.contenders import OURS
from bench.direct.peers import installation
from bench.measure import cores, isolated
from bench.results import PARTS, Results
from bench.scoreboard import Field, describe, meets
from bench.standings import Standing, overall, standings

_QUICK_SEEDS = 3


def _scoreboard(results: Results, options: argparse.Namespace) -> None:
    with Field(options.contenders) as field:
        for task in tasks.select(tasks.SCOREBOARD, options.tasks):
            print(f"{task.name}, to {task.error:g}", flush=True)
            for name, entry in field.time(task, field.entries(task)).items():
                results.put("scoreboard", task.name, name, entry)
                print(f"  {name:22}{describe(entry, task.error)}", flush=True)
    print(*overall(standings(results)).values(), sep="\n")


def _quick(results: Results, options: argparse.Namespace) -> None:
    """Each task that may be tuned on, against its stored best peer alone. Nothing is stored."""
    chosen, table = tasks.select(tasks.SCOREBOARD, options.tasks), []
    with Field(options.contenders) as field:
        for task, entries, *_ in standings(results):
            if task in chosen and task not in tasks.HELD_OUT:
                timed = {name for name in entries if meets(entries[name], task.error)} - {OURS}
                peer = min(timed, key=lambda name: entries[name]["seconds"])
                pair = {OURS: {"settings": {}}, peer: dict(entries[peer])}
                field.time(task, pair, _QUICK_SEEDS)
                times = (f"{name} {describe(entry, task.error)}" for name, entry in pair.items())
                print(f"{task.name:26}{', '.join(times)}", flush=True)
                table.append(Standing.of(task, pair, cores()))
    print(*overall(list(filter(None, table))).values(), sep="\n")


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="the folder of real data")
    add("--only", nargs="+", choices=[*PARTS, "page"], default=PARTS, help="'page' runs nothing")
    add("--quick", action="store_true", help="a short scoreboard, which is printed and not stored")
    add("--tasks", nargs="+", metavar="PATTERN", default=["*"], help="of the scoreboard: 'wine/*'")
    add("--contenders", nargs="+", choices=contenders.NAMES, default=contenders.NAMES)
    add("--cases", nargs="+", metavar="NAME", choices=ratios.CASES, help="of bench.ratios")
    add("--matrices", nargs="+", metavar="PATTERN", default=["*"], help="of bench.direct: 'mesh-*'")
    add("--groups", nargs="+", metavar="NAME", default=(), help="of the calibration: 'kernels'")
    add("--scale", type=float, default=1, help="shrink all but the scoreboard, for a trial")
    add("--results", type=Path, metavar="FILE", default=problems.ROOT / "bench" / "results.json")
    add("--docs", type=Path, metavar="DIR", default=problems.ROOT / "docs")
    return parser.parse_args()


def main() -> None:
    options = _options()
    problems.use_data(options.data)
    results = Results(options.results, options.scale)
    if options.quick:
        return _quick(results, options)
    if "scoreboard" in options.only:
        _scoreboard(results, options)
    if "blas" in options.only:
        for name in options.contenders:
            if share := isolated(blas.share_of_numpy, name):
                results.put("blas", "gemm", name, share)
    if "direct" in options.only:
        for name, record in direct.measure(direct.select(options.matrices), options.scale):
            results.put("direct", name, installation(), record)
    if "ratios" in options.only:
        for name in options.cases or ratios.CASES:
            if record := cases.run(name, ratios.CASES[name], options.scale):
                results.put("ratios", name, OURS, record)
    if "kernels" in options.only:
        results.put("kernels", "all", OURS, isolated(hardware.measure, options.scale))
    if "scaling" in options.only:
        results.put("scaling", "all", OURS, scaling.measure(options.scale))
    if "calibration" in options.only:
        for group in calibration.measure(options.data, only=options.groups):
            results.put("calibration", f"{group['group']} at {group['confidence']}", OURS, group)
    if not results.contents():
        raise SystemExit(f"{options.results} holds no results, so there is no page to write")
    print(f"Wrote {page.write(results, options.docs)}")
    if unexplained := [name for name in page.losses(results) if name not in page.reasons()]:
        print(f"Lost, with no reason in {page.REASONS}: {' '.join(unexplained)}")
    return None


if __name__ == "__main__":
    main()
