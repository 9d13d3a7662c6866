"""The command, against dense factorisations."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import redirect_stderr

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose
from support import exact, laplacian, rbf, spectrum, with_spectrum

import funnystrom as fn
from bench.calibration_cases import uneven
from funnystrom._cli import approx, arguments, main, report, source
from funnystrom_core import threads

VALUES = spectrum("exponential", 150)
A = with_spectrum(VALUES)
POINTS = np.random.default_rng(0).normal([100, 0, 5], [10, 0.1, 1], (120, 3))


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.savetxt("points.csv", POINTS, delimiter=",", header="x,y,target", comments="")


@pytest.fixture
def run(capsys):
    def status_out_err(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return status_out_err


@pytest.fixture
def fields(run):
    def parsed(line):
        status, out, err = run(line + " --json")
        assert (status, err) == (0, "")
        return json.loads(out, parse_constant=pytest.fail)

    return parsed


def test_demo(run, fields):
    result = fields("demo --size 500")
    for each in result["runs"]:
        assert each["trace_bounds"][0] <= result["exact"]["trace"] <= each["trace_bounds"][1]
    errors = [each["error"] for each in result["runs"]]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-3
    assert f"{result['exact']['trace']:.3f}" in run("demo --size 500")[1]


def test_approx_saves_what_the_library_finds(fields):
    result = fields("approx A.npy --function sqrt --rank 100 --seed 3 -o out.npz")
    saved = fn.load("out.npz")
    assert_allclose(saved.toarray(), exact(A, np.sqrt), atol=1e-4)
    assert_allclose(saved.eigenvalues, fn.funnystrom(A, fn.sqrt, 100, rng=3).eigenvalues)
    assert result["eigenvalues"] == saved.eigenvalues.tolist()
    assert result["trace_bounds"][0] <= np.sqrt(VALUES).sum() <= result["trace_bounds"][1]


def test_approx_to_a_tolerance(fields, run):
    result = fields("approx A.npy -f log1p --rtol 1e-4 --seed 0")
    assert result["converged"]
    assert result["trace"] == pytest.approx(np.log1p(VALUES).sum(), rel=1e-4)
    status, out, err = run("approx A.npy -f log1p --rtol 1e-4 --rank 5 --json")
    assert (status, json.loads(out)["converged"]) == (0, False)
    assert err.startswith("funnystrom: warning: --rtol 0.0001 was not reached")


def test_the_reported_seed_repeats_a_run(fields):
    first = fields("approx A.npy --rank 5")
    assert fields(f"approx A.npy --rank 5 --seed {first['seed']}")["trace"] == first["trace"]
    assert fields("approx A.npy --rank 5")["trace"] != first["trace"]


def test_an_infinite_bound_is_null(fields):
    assert fields("approx A.npy -f power:2 --rank 5")["trace_bounds"][1] is None


@pytest.mark.parametrize(
    ("command", "f"),
    [
        ("trace", lambda x: x),
        ("trace --shift 2", lambda x: x + 2),
        ("trace -f sqrt", np.sqrt),
        ("trace -f sqrt --shift 2", lambda x: np.sqrt(x + 2)),
        ("trace -f log1p --shift 2", lambda x: np.log(x + 3)),
        ("trace -f 'ridge(0.5)'", lambda x: x / (x + 0.5)),
        ("trace -f power:1.5", lambda x: x**1.5),
        ("trace -f inverse --shift 2", lambda x: 1 / (x + 2)),
        ("logdet", np.log),
        ("logdet --shift 2", lambda x: np.log(x + 2)),
    ],
)
def test_estimates(fields, command, f):
    matrix, values = laplacian(60, shift=1.0)
    scipy.sparse.save_npz("L.npz", matrix)
    result = fields(f"{command} L.npz --rtol 5e-3 --confidence 0.9999 --seed 0")
    assert result["interval"][0] <= f(values).sum() <= result["interval"][1]
    assert result["value"] == pytest.approx(f(values).sum(), rel=5e-3)
    assert (result["converged"], result["confidence"]) == (True, 0.9999)
    assert {"matvecs", "method"} < result.keys()


@pytest.mark.parametrize(("name", "f"), [("sqrt", fn.sqrt), ("ridge:1", fn.ridge(1))])
def test_a_shift_with_an_uneven_diagonal(fields, name, f):
    graph = uneven("graph")
    values = np.linalg.eigvalsh(graph.toarray())
    scipy.sparse.save_npz("G.npz", graph)
    options = "--shift 0.1 --rtol 0.03 --confidence 0.9999 --seed 0"
    result = fields(f"trace G.npz -f {name} {options} --max-matvecs {len(values) - 1}")
    assert "lanczos" in result["method"]
    assert result["interval"][0] <= f(values + 0.1).sum() <= result["interval"][1]


def test_atol_is_not_overruled_by_the_default_rtol(fields):
    scipy.io.mmwrite("L.mtx", laplacian(60, shift=1.0)[0])
    low, high = fields("logdet L.mtx --atol 3 --seed 0")["interval"]
    assert high - low <= 6


def test_either_tolerance_at_zero_spends_the_budget(fields):
    scipy.io.mmwrite("L.mtx", laplacian(60, shift=1.0)[0])
    line = "logdet L.mtx --max-matvecs 2000 --seed 0"
    assert fields(f"{line} --atol 0")["value"] == fields(f"{line} --rtol 0")["value"]


def test_a_fixed_budget(fields):
    result = fields("trace A.npy -f log1p --rank 20 --probes 16 --seed 1")
    assert result["value"] == pytest.approx(fn.funnystrompp(A, fn.log1p, 20, 16, rng=1).value)


def test_a_singular_matrix_gives_a_warning_and_valid_json(run):
    np.save("ones.npy", np.ones((4, 4)))
    status, out, err = run("logdet ones.npy --json")
    result = json.loads(out, parse_constant=pytest.fail)
    assert (status, result["interval"][0], result["converged"]) == (0, None, False)
    assert "singular" in err
    assert "-inf" in run("logdet ones.npy --plot singular.png")[1]


def test_points(run, fields):
    line = "logdet points.csv --kernel rbf --lengthscale 2,3 --variance 4 --columns x,y --shift 0.1"
    line += " --standardize --rtol 1e-6"
    X = (POINTS - POINTS.mean(axis=0)) / POINTS.std(axis=0)
    truth = np.linalg.slogdet(4 * rbf(X[:, :2] / [2, 3]) + 0.1 * np.eye(120))[1]
    assert fields(line)["value"] == pytest.approx(truth, rel=1e-6)
    text = dict(row.split(maxsplit=1) for row in run(line)[1].splitlines())
    assert float(text["value"]) == pytest.approx(truth, rel=1e-6)
    assert "120 points in 2 columns; header in line 1; standardized" in text["input"]


def test_standardizing_survives_constant_and_extreme_columns():
    x = np.array([3.0, 1, 2, 2, 0, 1, 5])
    found = source.standardized(np.c_[np.full(7, 0.1), 1e200 * x, 1e-200 * x])
    assert_allclose(found, np.c_[0 * x, *[(x - x.mean()) / x.std()] * 2], atol=1e-15)


def test_threads(run, monkeypatch):
    seen = []

    def spy(*args, **options):
        seen.append(threads.count())
        return fn.funnystrom(*args, **options)

    monkeypatch.setattr(approx, "funnystrom", spy)
    run("approx A.npy --rank 5 --threads 1")
    assert seen == [1]


@pytest.mark.parametrize("command", ["approx --rank 9", "trace -f sqrt", "logdet --shift 1"])
def test_plot(fields, command):
    image = pytest.importorskip("matplotlib.image")
    fields(f"{command} A.npy --plot out.PNG")
    red, _, blue, _ = image.imread("out.PNG").T
    assert (blue - red > 0.3).sum() > 100  # the result, drawn in blue


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required: COMMAND"),
        ("approx A.npy", 2, "--rank 100"),
        ("approx A.npy --rank 0", 2, "--rank: must be a whole number from 1 up, not '0'"),
        ("approx A.npy --rank 5 -f log", 2, "must be 0 at 0"),
        ("approx A.npy --rank 5 --shift 1", 2, "--shift is for trace and logdet"),
        ("approx A.npy --rank 5 -o nowhere/out.npz", 2, "there is no folder"),
        ("approx A.npz --rank 5 -o ./A.npz", 2, "would overwrite"),
        ("approx A.npy --rank 5 -o points.csv", 2, "must end in .npz"),
        ("approx A.npy --rank 5 -o results/", 2, "must end in .npz"),
        ("trace A.npy -f ridge", 2, "ridge:MU"),
        ("trace A.npy --rtol nan", 2, "--rtol: must be"),
        ("trace A.npy --rank 5 --max-matvecs 9", 2, "--max-matvecs cannot"),
        ("trace A.npy -f sqrt --rtol 0", 2, "or --max-matvecs"),
        ("trace A.npy -f sqrt --atol 0", 2, "or --max-matvecs"),
        ("approx A.npy --rank 5 --method pivoted -q 2", 2, "-q must be 1, not 2"),
        ("trace A.npy --standardize", 2, "add --kernel"),
        ("trace A.npy --plot out.doc", 2, ".png"),
        ("logdet A.npy --rank 5", 2, "positive --shift"),
        ("trace missing.npy", 1, "missing.npy: No such file"),
        ("trace points.csv", 1, "120 rows and 3 columns"),
        ("trace points.csv --kernel rbf --lengthscale 1,2", 1, "2 numbers for 3 columns"),
        ("trace triangle.npy -f sqrt", 1, "only one triangle"),
        ("demo --size 10000000", 1, "GB of memory"),
    ],
)
def test_a_failure_is_one_line(run, line, status, message):
    np.save("triangle.npy", np.triu(A))
    found, out, err = run(line)
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert message in err


def test_a_missing_extra_is_named_before_any_work(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, _, err = run("approx A.npy --rank 5 -o out.npz --plot out.png")
    assert status == 1
    assert "pip install matplotlib" in err
    assert not os.path.exists("out.npz")


@pytest.mark.parametrize(("fault", "status"), [(OSError("disk full"), 1), (KeyboardInterrupt, 130)])
@pytest.mark.parametrize("option", ["-o out.npz", "--plot out.png"])
def test_a_failed_write_leaves_the_old_file(run, monkeypatch, tmp_path, option, fault, status):
    def fail(descriptor):
        raise fault

    pytest.importorskip("matplotlib")
    old = tmp_path / option.split()[1]
    old.write_text("old")
    before = os.listdir()
    monkeypatch.setattr(os, "fsync", fail)
    assert run(f"approx A.npy --rank 5 {option}")[0] == status
    assert (old.read_text(), os.listdir()) == ("old", before)


@pytest.mark.parametrize(
    ("has_tqdm", "size"), [(True, (24, 80)), (False, (24, 80)), (True, (0, 0))]
)
def test_progress_on_a_terminal(run, monkeypatch, has_tqdm, size):
    termios = pytest.importorskip("termios")
    if not has_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm", None)
    screen, device = os.openpty()
    termios.tcsetwinsize(device, size)
    with open(screen, "rb", 0) as shown, open(device, "w") as terminal, redirect_stderr(terminal):
        assert json.loads(run("approx A.npy --rank 20 --json")[1])["matvecs"] == 20
        print("end", file=terminal, flush=True)
        assert b" products" in shown.readline()


def test_a_printed_interval_is_rounded_outwards():
    assert report.interval(-1.2341, 1.2341, 4) == "-1.235 to 1.235"
    assert report.interval(1.2349, np.inf, 4) == "1.234 to inf"


@pytest.mark.parametrize("command", ["", "demo", "approx", "trace", "logdet"])
def test_help_has_examples_that_parse(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    examples = capsys.readouterr().out.partition("examples:\n")[2].splitlines()
    assert examples
    for example in examples:
        assert arguments.parse(example.split()[1:]).command.startswith(command)


def test_as_a_process_reading_a_pipe():
    command = [sys.executable, "-m", "funnystrom", "logdet", "/dev/stdin", "--json"]
    done = subprocess.run(command, input=b"2,1\n1,2\n", capture_output=True, check=True)
    assert json.loads(done.stdout)["value"] == pytest.approx(np.log(3))


def test_spectrum(run, fields):
    found = fields("spectrum A.npy --max-matvecs 140 --shifts 0.1,1 -f sqrt -f entropy --seed 0")
    edges = [found["counts"][0]["low"], *(row["high"] for row in found["counts"])]
    truths = {
        "counts": np.histogram(VALUES, edges)[0],
        "traces": [np.sqrt(VALUES).sum(), -VALUES @ np.log(VALUES)],
        "logdet": [np.log(VALUES + shift).sum() for shift in (0.1, 1)],
    }
    assert truths["counts"].sum() == len(VALUES)
    for name, wanted in truths.items():
        for row, truth in zip(found[name], wanted, strict=True):
            assert row["interval"][0] <= truth <= row["interval"][1]
    pytest.importorskip("matplotlib")
    status, out, _ = run("spectrum A.npy --bins 3 --plot")
    assert (status, len(out.split("\n\n")[1].splitlines())) == (0, 4)
    assert os.path.getsize("spectrum.png")


@pytest.mark.parametrize("center", ["", "--center"])
@pytest.mark.parametrize(
    "command", ["approx --rank 3", "approx --rtol 1e-9", "trace", "trace -f sqrt"]
)
def test_gram_reads_a_file_once(command, center, fields, monkeypatch):
    h5py, rows = pytest.importorskip("h5py"), []
    with h5py.File("X.h5", "w") as file:
        file["X"] = POINTS
    read = h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *a: rows.append(read(*a)) or rows[-1])
    found = fields(f"{command} X.h5 --gram {center} --seed 0")
    values = np.linalg.svd(POINTS - bool(center) * POINTS.mean(axis=0), compute_uv=False)
    assert_allclose(
        found.get("trace") or found["value"], np.sum(values ** (2 - ("sqrt" in command)))
    )
    assert sum(map(len, rows)) == len(POINTS)


@pytest.mark.parametrize("options", ["--center", "--gram --kernel rbf"])
def test_gram_s_options_must_agree(options, run):
    assert run(f"trace points.csv {options}")[0] == 2
