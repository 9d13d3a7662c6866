"""`funnystrom fit`, against scikit-learn's exact model with the parameters that it prints."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from funnystrom._cli import main

RNG = np.random.default_rng(0)
X, NEW = np.split(RNG.random((260, 2)) * [1000, 0.01], [250])
Y = 40 + 5 * np.sin(X[:, 0] / 150) * np.cos(400 * X[:, 1]) + RNG.standard_normal(250)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"east": X[:, 0], "depth": Y, "north, km": X[:, 1]}).to_csv("old.csv", index=False)
    pd.DataFrame({"north, km": NEW[:, 1], "site": "a", "east": NEW[:, 0]}).to_csv(
        "new.csv", index=False
    )
    np.save("old.npy", np.column_stack([X, Y]))
    np.savetxt("new.txt", NEW)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.parametrize(
    "files",
    [
        "old.csv --target depth --predict new.csv",
        "old.csv --target 2 --columns 1,3 --predict new.txt",
        "old.npy --target 3 --predict new.txt",
    ],
)
def test_the_parameters_are_an_optimum_and_give_the_predictions(run, files):
    status, out, err = run(f"fit {files} -o out.csv --seed 0 --json")
    assert (status, err) == (0, "")
    found = json.loads(out)
    scales = Matern(found["lengthscale"], (1e-9, 1e9), nu=1.5)
    kernel = found["variance"] * scales + WhiteKernel(found["noise"])
    exact = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(X, Y - found["mean"])
    value, gradient = exact.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    assert found["log_likelihood"] == pytest.approx(value)
    assert_allclose(gradient, 0, atol=0.05)
    mean, deviations = exact.predict(NEW, return_std=True)
    written = pd.read_csv("out.csv")
    assert_allclose(written["mean"], mean + found["mean"])
    assert_allclose(written["std"], deviations)


def test_the_text_names_each_parameter(run):
    status, out, _ = run("fit old.csv --target depth --isotropic --kernel rbf")
    lines = dict(line.split(None, 1) for line in out.splitlines())
    low, high = map(float, lines["interval"].split(" to "))
    assert status == 0
    assert lines["columns"] == "east, north, km"
    assert float(lines["lengthscale"]) > 0
    assert low <= float(lines["log_likelihood"]) <= high


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("old.csv --target height", 1, "no column is headed 'height'"),
        ("old.csv --target 1-2", 1, "names 2 columns"),
        ("old.csv --target 9", 1, "--target 9 is out of range"),
        ("old.csv --target 2 --columns 2", 1, "no column beside the target"),
        ("old.npy --target 3 --predict old.npy -o out.csv", 1, "must hold just the 2"),
        ("old.csv --target 2 --predict new.csv", 2, "go together"),
        ("old.csv --target 2 --predict new.csv -o new.csv", 2, "would overwrite"),
        ("old.csv --target 2 --predict new.csv -o old.csv", 2, "would overwrite"),
    ],
)
def test_bad_input(run, line, status, message):
    found, out, err = run(f"fit {line}")
    assert (found, out) == (status, "")
    assert message in err
