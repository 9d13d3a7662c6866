"""The script that measures the planner's costs keeps up with their table."""

from bench import costs


def test_every_cost_is_either_measured_or_a_stated_assumption():
    measured = [name for names in costs.MEASURES for name in names]
    assert sorted([*measured, *costs.ASSUMED]) == sorted(costs.table())
