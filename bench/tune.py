"""Search for the peers' cheapest settings that meet each task's error, and store them."""

import argparse
from pathlib import Path

from bench import contenders, problems, scoreboard, tasks


def main() -> None:
    peers = [name for name in contenders.NAMES if name not in contenders.UNTUNED]
    parser = argparse.ArgumentParser(prog="python -m bench.tune", description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of real data")
    parser.add_argument("--tasks", nargs="+", metavar="PATTERN", default=["*"], help="as 'wine/*'")
    parser.add_argument("--contenders", nargs="+", choices=peers, default=peers)
    parser.add_argument(
        "--cap", type=float, default=scoreboard.SEARCH_CAP, help="CPU seconds for one run"
    )
    parser.add_argument("--missing", action="store_true", help="keep the settings already stored")
    options = parser.parse_args()
    problems.use_data(options.data)
    chosen = tasks.select([*tasks.SCOREBOARD, *tasks.DUELS], options.tasks)
    stored = scoreboard.stored_settings()
    for name in options.contenders:
        own = [task for task in chosen if tasks.DUELS.get(task, name) == name]
        if options.missing:
            own = [task for task in own if name not in stored.get(task.name, {})]
        scoreboard.tune(name, own, options.cap)


if __name__ == "__main__":
    main()
