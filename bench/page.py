"""The benchmarks page, written from the stored results."""

import tomllib
from collections.abc import Iterable
from pathlib import Path

from bench import calibration, plots, ratios, scoreboard
from bench.contenders import EXACT, NAMES, OURS
from bench.direct import section
from bench.figures import Figure, amount
from bench.hardware import BANDWIDTH, GEMM
from bench.markdown import Blocks, case_table, prose, tabulate, verdict
from bench.results import Results
from bench.scoreboard import DEFAULT, TUNED, describe
from bench.standings import Standing, overall, standings
from bench.tasks import SCOREBOARD

REASONS = Path(__file__).with_name("reasons.toml")


def _speedup(standing: Standing, mode: str) -> str:
    speedup = standing.speedup(mode)
    return "≥ " * standing.bounded + amount(speedup, "") if speedup else "error missed"


def _summary(table: list[Standing]) -> Blocks:
    yield "## Time to a given true error"
    yield prose("""
        A speed-up is over the fastest peer that meets the error, at its best settings. "Default"
        is what a user gets: we are given only the tolerance, and pay for finding out that it is
        met. "Tuned" needs the true answer, so no user can count on it: our settings are searched as
        the peers' are, which compares like with like. The kernels start from the points, so a peer
        that needs K forms it within its time.""")
    rows = (
        [f.what, amount(asked.ratio, "") if asked.valid else "error missed", *verdict(f)[2:]]
        for f, asked in zip(overall(table), overall(table, DEFAULT), strict=False)
    )
    yield tabulate(["Speed-up", "Default", "Tuned", "Target when tuned", "Holds"], rows)
    yield "![Seconds to reach the error, by task and contender](figures/bench_scoreboard.png)"
    for spectrum, heading in ("decaying", "Decaying spectra"), ("flat", "Flat or wide spectra"):
        rows = [
            [f"`{s.task.name}`", s.task.source.title, s.task.title, f"{s.task.error:g}", s.peer]
            + [_speedup(s, mode) for mode in (DEFAULT, TUNED)]
            for s in table
            if s.task.source.spectrum == spectrum
        ]
        if rows:
            yield f"### {heading}"
            header = ["Task", "Matrix", "Quantity", "Error", "Best peer", "Default", "Tuned"]
            yield tabulate(header, rows)


def _times(table: list[Standing]) -> Blocks:
    def row(standing: Standing, name: str) -> list[str]:
        modes, error = standing.entries[name], standing.task.error
        tuned = modes.get(TUNED, {})
        settings = ", ".join(
            key if value is True else f"{key} {value}"
            for key, value in tuned.get("settings", {}).items()
            if value is not False
        )
        return [
            f"`{standing.task.name}`" if name == OURS else "",
            f"**{name}**" if name == OURS else name,
            describe(modes[DEFAULT], error),
            describe(tuned, error) if tuned else "",
            f"{tuned['error']:.2g}" if "error" in tuned else "",
            settings,
        ]

    yield "## Every contender"
    yield prose("""
        A time in brackets missed the task's error. A peer has no row where it has no such call, or
        where the matrix is too large to factorise.""")
    rows = (row(s, name) for s in table for name in NAMES if name in s.entries)
    yield tabulate(["Task", "Contender", "Default", "Tuned", "Its error", "Its settings"], rows)


def _cases(results: Results) -> dict[str, dict]:
    return {
        name: results.get("ratios", name)[OURS]
        for name in ratios.CASES
        if name in results.parts["ratios"]
    }


def _targets(cases: dict[str, dict]) -> Blocks:
    yield "## Targets"
    yield prose("""
        `python -m bench.ratios CASE` runs one of these. With ≥ the ratio is a speed-up, theirs to
        ours; with ≤ it is ours to theirs.""")
    yield case_table((f"`{name}`: {record['title']}", record) for name, record in cases.items())


def _misses(figures: Iterable[Figure]) -> list[str]:
    return [
        f"{f.what}: {amount(f.ratio, '')} for {f.relation} {f.target:g}"
        if f.valid
        else f"{f.what}: error missed"
        for f in figures
        if not f.holds
    ]


def losses(results: Results) -> dict[str, str]:
    """By case: how we lose it, or miss its target."""
    found, table = {}, standings(results)
    for spectrum in "decaying", "flat":
        group = [s for s in table if s.task.source.spectrum == spectrum]
        if missed := _misses(overall(group)[:1]):  # the mean; a worst task has a row of its own
            found[spectrum] = missed[0]
    for s in table:
        target = 2 if s.task.source.spectrum == "flat" else 1
        if s.speedup(TUNED) < target or s.speedup(DEFAULT) < 1:
            tuned, default = _speedup(s, TUNED), _speedup(s, DEFAULT)
            found[s.task.name] = f"speed-up over {s.peer}: {default} by default, {tuned} tuned"
    for name, record in _cases(results).items():
        missed = _misses(Figure(**f) for f in record.get("figures", ()))
        if missed or "failure" in record:
            found[name] = "; ".join(missed) or "failed"
    return found


def reasons() -> dict[str, str]:
    return tomllib.loads(REASONS.read_text(encoding="utf-8"))


def _losses(results: Results) -> Blocks:
    yield "## Where we lose, or miss a target"
    why = reasons()
    rows = [
        [f"`{name}`", how, " ".join(why.get(name, "Not profiled.").split())]
        for name, how in losses(results).items()
    ]
    yield tabulate(["Case", "Result", "Reason"], rows) if rows else "In none of these cases."
    if results.parts["direct"]:
        yield "Losses to a factorisation are [with that comparison](#against-direct-methods)."


def _kernels(table: dict) -> Blocks:
    def row(name: str, loop: dict) -> list[str]:
        rate, limit = loop["rate"], table[loop["limit"]]["rate"]
        unit = "Gflop/s" if loop["limit"] == GEMM else "GB/s"
        if name == loop["limit"]:
            name, cells = f"**{name}**", [amount(value / 1e9, unit) for value in rate.values()]
        else:
            cells = [f"{rate[key] / limit[key]:.0%}" for key in rate]
        one, two, _, single = loop["seconds"].values()
        return [name, *cells, f"{one / two:.2f}", f"{two / single:.2f}"]

    yield "## Kernels against the hardware"
    yield prose("""
        Each kernel's rate is a share of the limit above it, measured in the same run at the same
        precision and threads. X and Y are 250,000 × 100, the sparse matrix has five entries a row,
        the dense and RBF ones have n = 6,000, and the GEMM is 1,500 cubed. Bytes are those that
        must be read and written at the least. An RBF entry in 8 dimensions counts as 44 flops, 20
        of them for its exponential, and half of the entries are computed. The last two columns are
        speed-ups: in float64, and on two threads.""")
    header = ["Loop", "float64, 1 thread", "2 threads", "float32, 1 thread", "2 threads"]
    rows = (
        row(*item)
        for limit in (GEMM, BANDWIDTH)
        for item in table.items()
        if item[1]["limit"] == limit
    )
    yield tabulate([*header, "2 threads over 1", "float32 over float64"], rows)
    yield "![Each kernel as a share of its limit](figures/bench_kernels.png)"


def _scaling(table: dict) -> Blocks:
    yield "## Growth with n"
    yield "Time, and peak memory beyond the input. The sparse matrix is the five-point Laplacian."
    sizes = [f"n = {point['n']:,}" for point in next(iter(table.values()))]
    rows = (
        [name, *(f"{amount(p['seconds'])}, {amount(p['bytes'], 'B')}" for p in points)]
        for name, points in table.items()
    )
    yield tabulate(["Call", *sizes], rows)
    yield "![Time and memory against n](figures/bench_scaling.png)"


def _method(results: Results) -> Blocks:
    yield "## How the figures were taken"
    yield prose(f"""
        - **Error** is relative, as the root mean square over seeds: of the value for a trace, in
        the Frobenius norm for f(A)·B, and of the trace for a low-rank f(A). The truth comes from
        closed forms or dense factorisations. All of the scoreboard is in float64.

        - **Tuning** climbs short ladders of settings, which start from what the true spectrum says
        is needed, and keeps the cheapest that meets the error. A setting gets as many seeds as fit
        in {scoreboard.SEARCH_SHARE} CPU seconds, from {scoreboard.FEWEST_SEEDS} to
        {scoreboard.MOST_SEEDS}, or one for f(A)·B, which is not random. So luck in the search
        favours the slower contender. A search ends where one run passes a cap on CPU time.
        A peer so stopped is credited with that time divided by the threads, so a speed-up over it
        is a lower bound, marked ≥.

        - **Scoreboard times** are medians over {scoreboard.TIMED_SEEDS} seeds, with the contenders
        taking turns, each in its own process with the same threads. One that has used
        {scoreboard.TIMED_SHARE:g} s gets no further seed, and a peer at its defaults is stopped
        after {scoreboard.DEFAULT_CAP} s. The error at defaults is that of the timed runs. Imports,
        conversions and compilation are not timed.

        - **Targets, kernels and growth** are the best of a few runs, taking turns with the peer, or
        a single run of a call that takes seconds. Targets with a tuned peer are timed as on the
        scoreboard. Any call of a few milliseconds is repeated, and its best time counts.

        - **The peers' set-up** is in [bench/contenders](../bench/contenders). matfree has no
        default sizes and gets those of imate. `randomized_svd` and pivoted Cholesky get rank 100.
        Tuned scikit-learn runs with and without `OPENBLAS_THREAD_TIMEOUT=4`; the faster counts.
        Where the spectrum decays, every low-rank method may answer a trace with that of f(Â).
        `{EXACT}` is a dense Cholesky factorisation where one serves, and otherwise an
        eigendecomposition, up to n = 5,000. No sparse direct solver is on the scoreboard. On
        `nos3/logdet` we answer by SciPy's banded Cholesky, so a user who calls that is no slower.

        - **Real data**: wine is the white Wine Quality table (Cortez, Cerdeira, Almeida, Matos and
        Reis; UCI Machine Learning Repository), elevators and kin40k are as in Trefor Evans's
        `uci_datasets`, and nos3, 494_bus and bcsstk15 are from the Harwell–Boeing collection.
        satellite holds the MODIS temperatures of Heaton et al., "A case study competition among
        methods for analyzing large spatial data" (2019).
        Unless it is named, a kernel is the RBF of the d standardised features, with lengthscale
        √d.""")
    contents, rows = results.contents(), []
    for run, supplied in contents.items():
        parts = []
        for part in dict.fromkeys(entry[0] for entry in supplied):
            _, cases, names = map(set, zip(*(e for e in supplied if e[0] == part), strict=True))
            everyone = {name for case in cases for name in results.parts[part][case]}
            if len(cases) < len(results.parts[part]):
                part += f" ({len(cases)} of {len(results.parts[part])} cases)"
            parts.append(part if names == everyone else f"{part} for {', '.join(sorted(names))}")
        blas = ", ".join(results.runs[run].get("blas", ["not recorded"]))
        rows.append([run, results.runs[run]["commit"], blas, "; ".join(parts)])
    yield tabulate(["Run (UTC)", "Commit", "BLAS and its kernels", "Supplies"], rows)
    tasks = results.parts["scoreboard"].values()
    if apart := sum(len({entry["run"] for entry in task.values()}) > 1 for task in tasks):
        yield prose(f"""
            In {apart} of the {len(tasks)} scoreboard tasks the contenders were timed in different
            runs, so a drift in the machine's speed enters those speed-ups.""")
    versions = (pair for run in contents for pair in results.runs[run]["versions"].items())
    yield prose(f"Versions: {', '.join(' '.join(pair) for pair in dict.fromkeys(versions))}.")


def _blocks(results: Results, figures: Path) -> Blocks:
    runs = [results.runs[run] for run in results.contents()]
    machines = " and on ".join(dict.fromkeys(run["machine"] for run in runs))
    yield "# Benchmarks"
    yield prose(f"""
        `python -m bench --data DIR` measures all of this and writes this page; see
        [bench/README.md](../bench/README.md). The figures are from {machines}.""")
    if any(run["scale"] != 1 for run in runs):
        yield "**Some figures are from a trial with `--scale`, on smaller matrices than stated.**"
    if table := standings(results):
        plots.scoreboard(table, figures / "bench_scoreboard.png")
        yield from _summary(table)
    if absent := [task.name for task in SCOREBOARD if all(s.task != task for s in table)]:
        yield prose(f"Scoreboard tasks that were not measured: {', '.join(absent)}.")
    yield from _losses(results)
    if groups := results.get("calibration", "all").get(OURS):
        yield from calibration.blocks(groups)
    if results.parts["direct"]:
        yield from section.blocks(results, reasons())
    if cases := _cases(results):
        yield from _targets(cases)
    if loops := results.get("kernels", "all").get(OURS):
        plots.kernels(loops, figures / "bench_kernels.png")
        yield from _kernels(loops)
    if growth := results.get("scaling", "all").get(OURS):
        plots.scaling(growth, figures / "bench_scaling.png")
        yield from _scaling(growth)
    if table:
        yield from _times(table)
    yield from _method(results)


def write(results: Results, docs: Path) -> Path:
    path = docs / "benchmarks.md"
    docs.mkdir(parents=True, exist_ok=True)
    path.write_text("\n\n".join(_blocks(results, docs / "figures")) + "\n", encoding="utf-8")
    return path
