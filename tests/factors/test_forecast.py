import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from sparse_cases import arrow, canonical, matrices, mesh, on_edges, random_graph

from funnystrom._factors import analyse, forecast


@pytest.mark.parametrize(
    "S",
    [mesh(80, 80), mesh(16, 16, 16), random_graph(1500, 4500)],
    ids=["plane", "cube", "random"],
)
def test_the_forecast_is_low_but_not_by_far(S):
    estimate = forecast(S)
    analysis = analyse(S)
    assert analysis.entries / 4 < estimate.entries < 1.2 * analysis.entries
    assert analysis.flops / 8 < estimate.flops < 1.2 * analysis.flops


def test_wide_levels_are_not_taken_for_separators():
    children = np.arange(1, 4000)
    tree = on_edges(4000, children, (children - 1) // 2, np.random.default_rng(0))
    assert forecast(tree).separator == 1
    assert forecast(arrow(4000)).separator == 0


def test_hubs_and_small_components_do_not_hide_a_mesh():
    S = canonical(scipy.sparse.block_diag([mesh(3), mesh(40, 40), mesh(5)]))
    assert forecast(S).separator == 40
    assert forecast(canonical(S + arrow(1608))).separator == 40


@given(S=matrices())
def test_any_pattern_has_a_forecast(S):
    estimate = forecast(S)
    assert estimate.separator <= S.shape[0] / 2
    assert S.shape[0] <= estimate.entries <= estimate.flops
