"""The command that reproduces the paper, and the rivals and error measures behind it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from support import distance, exact, nuclear, spectrum, with_spectrum

from bench.paper import common, rivals

ROOT = Path(__file__).parents[1]


def command(*arguments):
    line = [sys.executable, "-W", "error", "-m", "bench.paper", *map(str, arguments)]
    return subprocess.run(line, cwd=ROOT, capture_output=True, encoding="utf-8")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    done = command("--quick", "--out", folder)
    assert done.returncode == 0, done.stderr
    return folder


def numbers(out, figure):
    text = (out / f"figure{figure}.json").read_text()
    return json.loads(text, object_hook=common.with_arrays)["numbers"]


def test_the_quick_mode_draws_five_figures(out):
    for figure in range(1, 6):
        assert imread(out / f"figure{figure}.png").std() > 0.05


def test_the_papers_claims_hold_at_small_sizes(out):
    for panel in numbers(out, 1).values():
        assert np.all(panel["steps"] >= 5)
        assert np.all(panel["ours"] < panel["theirs"])
    for panel in numbers(out, 2).values():
        assert np.all(panel["nuclear_q1"] < panel["on_fA_nuclear_q1"])
        assert np.all(panel["nuclear_q2"] < panel["nuclear_q1"])
        assert np.all(panel["nuclear_q1"] < panel["bound_nuclear_q1"])
    for method in "low_rank", "lanczos":
        assert np.all(numbers(out, 3)[method]["errors"] < 0.02)
    for panel in numbers(out, 4).values():
        assert np.all(panel["ours"] < np.minimum(panel["theirs"], panel["our_bound"]))
        assert np.all(panel["theirs"] < panel["their_bound"])
    panel = next(iter(numbers(out, 5).values()))
    assert panel["trace"].mean() < panel["q1"].mean() < panel["nystrompp"].mean()


def test_redrawing_measures_nothing_and_mixes_no_sizes(out):
    before = (out / "figure3.json").read_text()
    assert command(3, "--quick", "--redraw", "--out", out).returncode == 0
    assert "other sizes" in command(3, "--redraw", "--out", out).stderr
    assert (out / "figure3.json").read_text() == before


def test_redrawing_without_numbers_is_refused(tmp_path):
    done = command(4, "--quick", "--redraw", "--out", tmp_path)
    assert "no " + str(tmp_path / "figure4.json") in done.stderr
    assert not any(tmp_path.iterdir())


def test_a_file_is_no_folder_for_the_pictures():
    assert "cannot be a folder" in command("--quick", "--out", __file__).stderr


def test_lanczos_converges_and_survives_breakdown():
    values, rows = spectrum("algebraic", 40), np.random.default_rng(0).standard_normal((4, 40))
    rows[1], rows[2] = np.eye(40)[3], 0
    early, late = rivals.lanczos(values.__mul__, np.log1p, rows, [3, 50])
    assert distance(late, rows * np.log1p(values)) < 1e-12 < distance(early, late)
    [square] = rivals.lanczos(values.__mul__, np.square, rows, [3])
    assert distance(square, rows * values**2) < 1e-13


def test_the_rivals_are_exact_at_low_rank():
    A = with_spectrum(spectrum("low-rank", 40))
    rows, truth = np.random.default_rng(0).standard_normal((20, 40)), exact(A, np.log1p)
    B = rivals.nystrom(rows, rows @ truth)
    assert distance(B @ B.T, truth) < 1e-10
    assert rivals.nystrompp(rows, rows @ truth) == pytest.approx(truth.trace())
    assert rivals.subspace_iteration(A.__rmatmul__, np.log1p, rows) == pytest.approx(truth.trace())


def test_nystrompp_is_unbiased():
    values, rng = spectrum("flat", 40), np.random.default_rng(0)
    found = [rivals.nystrompp(rows, rows * values) for rows in rng.standard_normal((400, 8, 40))]
    assert abs(np.mean(found) - values.sum()) < 4 * np.std(found) / 20


@pytest.mark.parametrize("rate", [0.5, 0.99])
def test_errors_in_the_eigenbasis_are_the_dense_ones(rate):
    truth, rows = rate ** np.arange(500), np.random.default_rng(0).standard_normal((35, 500))
    B = rivals.nystrom(rows, rows * truth)
    error = np.diag(truth) - B @ B.T
    assert common.frobenius_error(truth, B) == pytest.approx(np.linalg.norm(error), rel=1e-5, abs=0)
    assert common.trace_error(truth, B) == pytest.approx(nuclear(error), rel=1e-4, abs=0)
    B += 1e-3 * rows.T[:, : B.shape[1]]
    assert common.nuclear_error(truth, B) == pytest.approx(nuclear(np.diag(truth) - B @ B.T))
