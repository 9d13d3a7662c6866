"""A quick part of bench/calibration.py, with one case for each way of probing."""

import pytest

from bench import calibration

CASES = {str(case): case for case in calibration.cases(None)}


@pytest.mark.parametrize(
    "name",
    [
        "flat, log1p, black box, float64",
        "flat, ridge, array, float64",
        "algebraic, log1p, array, float64",
        "algebraic, log1p, black box, float32",
        "spiked, sqrt, array, float32",
        "coupled triple, inverse, array, float64, 699 products",
        "graph, sqrt, array, float64",
        "rbf kernel, ridge, Kernel, float64",
    ],
)
def test_intervals_hold_and_are_not_padded(name):
    outcome = calibration.run(CASES[name], range(100))
    assert outcome.converged == 1
    assert outcome.holds, outcome
