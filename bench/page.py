"""The benchmarks page, written from the stored results."""

import tomllib
from collections.abc import Iterable
from pathlib import Path

from bench import blas, calibration, plots, ratios, scoreboard
from bench.contenders import EXACT, NAMES, OURS
from bench.direct import section
from bench.figures import Figure, amount
from bench.hardware import BANDWIDTH, GEMM
from bench.markdown import Blocks, case_table, prose, tabulate, verdict
from bench.results import Results
from bench.scoreboard import describe
from bench.standings import GROUPS, Standing, overall, standings
from bench.tasks import HELD_OUT, SCOREBOARD

REASONS = Path(__file__).with_name("reasons.toml")


def _speedup(standing: Standing) -> str:
    speedup = standing.speedup
    return "≥ " * standing.bounded + amount(speedup, "") if speedup else "error missed"


def _headline(table: list[Standing]) -> Blocks:
    yield "## Headline"
    yield prose("""
        We run at our defaults, are given only the tolerance, and pay for finding out that it is
        met. A speed-up is over the fastest peer that meets the same true error, at settings that
        were searched for with the answer in hand. A third of the tasks are kept out of tuning:
        no change to our code rests on a profile of them, though other tables use some of their
        data.""")
    rows = (
        [f.what + (f.note and f" ({f.note})"), *verdict(f)[2:]] for f in overall(table).values()
    )
    yield tabulate(["Tasks", "Speed-up", "Goal", "Holds"], rows)
    yield "![The speed-up over the best peer, by task](figures/bench_scoreboard.png)"


def _tasks(table: list[Standing]) -> Blocks:
    def row(s: Standing) -> list[str]:
        def time_of(name: str) -> str:
            return f"{name} {describe(s.entries[name], s.task.error)}"

        others = (time_of(name) for name in NAMES if name in s.entries.keys() - {OURS, s.peer})
        return [
            f"`{s.task.name}`" + " †" * (s.task in HELD_OUT),
            f"{s.task.source.title}: {s.task.title}, to {s.task.error:g}",
            describe(s.entries[OURS], s.task.error),
            time_of(s.peer),
            _speedup(s),
            "; ".join(others),
        ]

    yield "## The scoreboard"
    yield prose("""
        † marks a task that is kept out of tuning. A time in brackets missed the error. The peers'
        settings are in [settings.json](../bench/settings.json).""")
    for spectrum, (name, _) in GROUPS.items():
        if rows := [row(s) for s in table if s.task.source.spectrum == spectrum]:
            yield f"### {name.capitalize()}"
            yield tabulate(["Task", "What", "Ours", "Best peer", "Speed-up", "Other peers"], rows)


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
        f"{f.what}: a ratio of {amount(f.ratio, '')}, for {f.relation} {f.target:g}"
        if f.valid
        else f"{f.what}: error missed"
        for f in figures
        if not f.holds
    ]


def losses(results: Results) -> dict[str, str]:
    """By case: how we lose it, or miss its target."""
    table = standings(results)
    means = {key: figure for key, figure in overall(table).items() if key != "worst"}
    found = {key: miss for key, figure in means.items() for miss in _misses([figure])}
    found |= {s.task.name: f"speed-up over {s.peer}: {_speedup(s)}" for s in table if s.speedup < 1}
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
    yield "## Method"
    yield prose(f"""
        - **Error** is relative, as the root mean square over seeds: of the value for a trace, in
        the Frobenius norm for f(A)·B and a path, and of the trace for a low-rank f(A). For a fit it
        is the shortfall of the exact log-likelihood. The truth comes from closed forms or LAPACK.
        All is in float64, and a peer that needs K forms it from the points within its time.

        - **A peer's settings** are the cheapest that meet the error, on short ladders that start
        from what the true spectrum says is needed. Each gets {scoreboard.FEWEST_SEEDS} to
        {scoreboard.MOST_SEEDS} seeds, so luck favours the peer. A search ends where a run passes a
        cap on CPU time; the peer is then credited with that time over the threads, marked ≥.
        Samplers are not searched for tight errors. Plain Lanczos and low rank are not searched for
        the kernels whose eigenvalues we do not compute, from 7,000 points up. Of the samplers only
        imate runs a path, and pivoted Cholesky does not.
        Where the spectrum decays, a low-rank method may answer a trace with that of f(Â). `{EXACT}`
        is a dense Cholesky factor or eigendecomposition. The rest is in
        [bench/contenders](../bench/contenders).

        - **A path** takes no tolerance, so we triple the budget of `spectrum` until its intervals
        are narrow enough, and all the runs count.

        - **Times** are medians over up to {scoreboard.TIMED_SEEDS} seeds or
        {scoreboard.TIMED_SHARE:g} s, with the contenders taking turns, each in its own process with
        BLAS unrestricted. Imports and compilation are not timed. We have the extra `cholmod` if
        CHOLMOD is among the peers. scikit-learn runs with and without
        `OPENBLAS_THREAD_TIMEOUT=4`, and the faster counts. The other tables give the best of a few
        runs, or a single run of a call that takes seconds. Times on these cores vary by a fifth.

        - **Real data**: wine is the white Wine Quality table (Cortez, Cerdeira, Almeida, Matos and
        Reis; UCI Machine Learning Repository), elevators and kin40k are as in Trefor Evans's
        `uci_datasets`, and nos3, 494_bus and bcsstk15 are from the Harwell–Boeing collection.
        satellite holds the MODIS temperatures of Heaton et al., "A case study competition among
        methods for analyzing large spatial data" (2019).
        Unless it is named, a kernel is the RBF of the d standardised features, with lengthscale
        √d.""")
    if shares := results.get("blas", "gemm"):
        rates = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
        slow = " and ".join(name for name, share in shares.items() if share < blas.HELD_BACK)
        note = (
            f"So **its own BLAS holds back {slow}**." if slow else "So none of them is held back."
        )
        yield prose(f"""
            Some peers bring their own matrix product. Its rate, as a share of NumPy's: {rates}.
            {note} imate and GPBoost use their own compiled loops.""")


def _supplies(results: Results, supplied: list[tuple[str, str, str]]) -> str:
    parts = []
    for part in dict.fromkeys(entry[0] for entry in supplied):
        _, cases, names = map(set, zip(*(e for e in supplied if e[0] == part), strict=True))
        everyone = {name for case in cases for name in results.parts[part][case]}
        if len(cases) < len(results.parts[part]):
            part += f" ({len(cases)} of {len(results.parts[part])} cases)"
        parts.append(part if names == everyone else f"{part} for {', '.join(sorted(names))}")
    return "; ".join(parts)


def _runs(results: Results) -> Blocks:
    yield "## The runs"
    contents, builds = results.contents(), {}
    for run, supplied in contents.items():
        record = results.runs[run]
        build = record["commit"], ", ".join(record["blas"]), record["loops"]
        builds.setdefault(build, []).extend(supplied)
    rows = ([*build, _supplies(results, supplied)] for build, supplied in builds.items())
    yield tabulate(["Commit", "BLAS and its kernels", "Our loops", "Supplies"], rows)
    if len({loops for *_, loops in builds}) > 1:
        yield prose("""
            Runs with different loops were on different processors. Each ratio is from one run, but
            times from different rows of a table cannot be compared.""")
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
        yield from _headline(table)
    if absent := [task.name for task in SCOREBOARD if all(s.task != task for s in table)]:
        yield prose(f"Scoreboard tasks that were not measured: {', '.join(absent)}.")
    yield from _losses(results)
    yield from _method(results)
    if table:
        yield from _tasks(table)
    names = sorted(results.parts["calibration"])
    if groups := [results.get("calibration", name)[OURS] for name in names]:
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
    yield from _runs(results)


def write(results: Results, docs: Path) -> Path:
    path = docs / "benchmarks.md"
    docs.mkdir(parents=True, exist_ok=True)
    path.write_text("\n\n".join(_blocks(results, docs / "figures")) + "\n", encoding="utf-8")
    return path
