"""The planner's clear-cut choices, from histories that are made by hand and with no product."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from support import chain, graph_laplacian, laplacian, rbf

import funnystrom as fn
from funnystrom._estimators.diagonal import Diagonal
from funnystrom._estimators.eigen import Eigendecomposition
from funnystrom._estimators.plan import Batch, Growth, Plan
from funnystrom._estimators.readings import Goal, Outcome, Reading
from funnystrom._estimators.trace import LogDeterminant, Trace
from funnystrom._estimators.workspace import Workspace
from funnystrom._matrices import as_matrix
from funnystrom._planning import forecasts, planner, routes
from funnystrom._planning.history import Round, Situation
from funnystrom._preconditioners import BandCholesky, DenseCholesky, Jacobi, Nystrom, System
from funnystrom._sketches import Decay, Pivoted, Products
from funnystrom._support import calls, checks
from funnystrom._support.functions import as_function

LOOSE = Goal(rtol=1e-2, atol=0.0)
TIGHT = Goal(rtol=1e-9, atol=0.0)
SIZE = 1000.0  # of the value in every reading, so that LOOSE allows an error of about 10
PROBES = 64


@pytest.fixture(autouse=True)
def _same_memory_everywhere(monkeypatch):
    monkeypatch.setattr(checks, "memory_size", lambda: 8 * 10**9)


def points(n):
    return np.random.default_rng(0).uniform(0, 10, (n, 2))


def kernel(n, dtype=np.float64):
    return fn.Kernel(points(n).astype(dtype))


def black_box(n, dtype=np.float64):
    return fn.Operator(refuse, n, dtype=dtype)


def refuse(*_):
    raise AssertionError("the planner took a product")


def situation_of(A, goal=LOOSE, f=None, shift=0.1, task=Trace):
    """That of log det(A + shift·I), or of f(A), for an A whose products raise."""
    matrix = as_matrix(A)
    matrix.product = matrix.multiply = matrix.sketch = refuse
    workspace = Workspace(System.of(matrix, 0.0 if f else shift, inverted=not f))
    posed = task(workspace, as_function(f), goal) if f else LogDeterminant(workspace, goal)
    return Situation(workspace.system, posed.request, goal)


def start(situation):
    return [Round(planner.first_plan(situation, seed=0), Outcome())]


def probed(situation, *, sampling=0.0, rounding=0.0, spent=0.0, **route):
    """A history with one settled batch of probes, on a route that is not to be changed."""
    (first,) = start(situation)
    plan = replace(first.plan, batches=(Batch(0, PROBES, 5),), settled=True, **route)
    counts = {"probes": PROBES, "probes_needed": situation.request.least_probes, "steps": 5}
    reading = Reading(SIZE, SIZE, rounding, sampling=sampling, **counts)
    return [first, Round(plan, Outcome(reading), products=5 * PROBES, spent=spent)]


def sketched(situation, eigenvalues, missing):
    """A history with a pilot sketch that has found these eigenvalues."""
    (first,) = start(situation)
    rank = len(eigenvalues)
    plan = replace(first.plan, growth=(Growth(rank),))
    return [first, Round(plan, Outcome(), Decay(eigenvalues, missing, rank, False), rank)]


# The first move.


def test_a_large_kernel_starts_with_a_small_pivoted_sketch():
    situation = situation_of(kernel(20_000))
    plan = planner.revise(situation, start(situation))
    assert plan.sketch is Pivoted
    assert 0 < plan.rank <= 256
    assert (plan.direct, plan.batches) == (None, ())


def test_a_black_box_is_sketched_by_products():
    situation = situation_of(black_box(50_000))
    plan = planner.revise(situation, start(situation))
    assert not plan.sketch.by_columns
    assert plan.rank > 0


def test_a_mesh_starts_with_probes_and_no_sketch():
    situation = situation_of(graph_laplacian(40, 3)[0], shift=1.0)
    plan = planner.revise(situation, start(situation))
    assert (plan.direct, plan.rank) == (None, 0)
    assert len(plan.batches) == 1


def test_a_tridiagonal_matrix_is_factored_for_a_tight_tolerance():
    situation = situation_of(chain(100_000), TIGHT, shift=1e-6)
    assert planner.revise(situation, probed(situation, sampling=1.0)).direct is BandCholesky


@pytest.mark.parametrize(("f", "route"), [(None, DenseCholesky), (fn.sqrt, Eigendecomposition)])
def test_a_tiny_matrix_takes_an_exact_route_at_once(f, route):
    situation = situation_of(rbf(points(30)), f=f)
    assert planner.revise(situation, start(situation)).direct is route


# After a sketch.


def test_a_sketch_grows_while_its_eigenvalues_fall_and_are_far_above_the_shift():
    situation = situation_of(kernel(50_000), shift=1e-3)
    history = sketched(situation, 2000 * 0.95 ** np.arange(64), missing=11_500.0)
    plan = planner.revise(situation, history)
    assert plan.rank > 64
    assert plan.growth[:-1] == history[-1].plan.growth


def test_wide_bounds_foretell_more_probes_unless_the_residual_is_far_below_the_shift():
    def probes(shift, atol):
        situation = situation_of(kernel(50_000), Goal(rtol=0.0, atol=atol), shift=shift)
        first, last = sketched(situation, np.geomspace(2000, 0.1, 512), missing=80.0)
        bounds = Reading(SIZE, SIZE, 0.0, truncation=400.0)
        history = [first, replace(last, outcome=Outcome(bounds=bounds))]
        return forecasts.remaining(situation, history).columns

    assert probes(shift=0.1, atol=100) == probes(shift=100, atol=1) == 16
    assert probes(shift=0.1, atol=1) == pytest.approx(4 * probes(shift=0.1, atol=2))
    assert probes(shift=0.1, atol=2) > 100


def test_a_flat_sketch_is_neither_grown_nor_used():
    situation = situation_of(black_box(50_000))
    plan = planner.revise(situation, sketched(situation, np.linspace(1.1, 1, 32), missing=5e4))
    assert plan.rank == 32
    assert plan.batches
    assert plan.preconditioner is None
    assert not plan.deflated


def test_a_sketch_that_has_caught_the_outliers_preconditions():
    situation = situation_of(black_box(50_000))
    eigenvalues = np.r_[1e4, 1e3, 1e2, np.full(29, 0.01)]
    plan = planner.revise(situation, sketched(situation, eigenvalues, missing=500.0))
    assert plan.preconditioner is Nystrom
    assert plan.batches


# Iterating against factorising.


@pytest.mark.parametrize(
    ("f", "task", "route"),
    [
        (None, None, DenseCholesky),
        (fn.sqrt, Trace, Eigendecomposition),
        (fn.sqrt, Diagonal, Eigendecomposition),
    ],
)
def test_it_factorises_once_iterating_has_cost_as_much(f, task, route):
    """The tolerance is all but met, so the forecast alone would always go on iterating."""
    situation = situation_of(kernel(10_000), f=f, task=task)
    cost = routes.eigen_cost(situation) if f else route.offer(situation.system, 0, np.inf).build

    early = planner.revise(situation, probed(situation, sampling=10.0, spent=cost / 100))
    assert early.direct is None
    assert len(early.batches) == 2
    late = planner.revise(situation, probed(situation, sampling=10.0, spent=cost))
    assert late.direct is route
    assert late.batches == ()


def test_it_factorises_at_once_if_the_probes_to_come_would_cost_more():
    situation = situation_of(kernel(5000), TIGHT)
    assert planner.revise(situation, probed(situation, sampling=10.0)).direct is DenseCholesky


@pytest.mark.parametrize("f", [None, fn.sqrt])
def test_no_exact_route_is_taken_under_a_budget_below_n(f):
    def revised(budget):
        situation = situation_of(kernel(1000), replace(TIGHT, budget=budget), f)
        return planner.revise(situation, probed(situation, sampling=10.0, spent=1e15))

    assert revised(999).direct is None
    assert revised(2000).direct is not None


@pytest.mark.parametrize("f", [None, fn.sqrt])
def test_no_exact_route_is_taken_that_does_not_fit_in_memory(f, monkeypatch):
    situation = situation_of(kernel(5000), f=f)
    history = probed(situation, sampling=20.0, spent=1e15)
    assert planner.revise(situation, history).direct is not None
    monkeypatch.setattr(checks, "memory_size", lambda: 4 * 5000**2)
    assert planner.revise(situation, history).direct is None


def test_a_batch_keeps_within_the_budget():
    situation = situation_of(black_box(50_000), replace(LOOSE, budget=400))
    history = probed(situation, sampling=100.0)
    batch = planner.revise(situation, history).batches[-1]
    assert batch.first == PROBES
    assert 0 < batch.columns * batch.steps <= 400 - history[-1].products


def test_a_batch_that_has_not_settled_takes_more_steps():
    situation = situation_of(black_box(50_000))
    first, last = probed(situation, sampling=1.0)
    outcome = Outcome(replace(last.outcome.reading, truncation=100.0), excess=20.0)
    (batch,) = planner.revise(situation, [first, replace(last, outcome=outcome)]).batches
    assert batch.columns == PROBES
    assert batch.steps > 5


# Rounding, and the end.


def test_single_precision_is_widened_when_rounding_fills_the_tolerance():
    situation = situation_of(kernel(50_000, np.float32))
    assert not planner.revise(situation, probed(situation, sampling=20.0, rounding=0.01)).widened
    plan = planner.revise(situation, probed(situation, sampling=20.0, rounding=50.0))
    assert plan.widened
    assert plan.batches == ()


@pytest.mark.parametrize(
    ("A", "widened"),
    [
        (kernel(50_000), False),
        (kernel(50_000, np.float32), True),
        (black_box(50_000, np.float32), False),
    ],
    ids=["double precision", "already widened", "black box"],
)
def test_it_ends_when_nothing_can_shrink_the_rounding(A, widened):
    situation = situation_of(A)
    history = probed(situation, sampling=1.0, rounding=50.0, widened=widened)
    assert planner.revise(situation, history) is None


def test_it_ends_when_the_probes_needed_are_beyond_reach():
    situation = situation_of(black_box(10**6))
    assert planner.revise(situation, probed(situation, sampling=20.0)) is not None
    assert planner.revise(situation, probed(situation, sampling=1e6)) is None


def test_it_ends_when_the_budget_is_spent():
    situation = situation_of(black_box(50_000), replace(LOOSE, budget=5 * PROBES))
    assert planner.revise(situation, probed(situation, sampling=20.0)) is None


def test_an_exact_route_is_not_tried_twice():
    situation = situation_of(rbf(points(30)), TIGHT, fn.sqrt)
    (first,) = start(situation)
    plan = replace(first.plan, direct=Eigendecomposition)
    history = [first, Round(plan, Outcome(Reading(SIZE, SIZE, rounding=1.0)), products=30)]
    assert planner.revise(situation, history) is None


# A plan is frozen.

BATCHES = Batch(0, 8, 6), Batch(8, 8, 6)
BY_NYSTROM = {"growth": (Growth(20), Growth(40)), "deflated": True, "preconditioner": Nystrom}


def test_a_plan_cannot_be_changed():
    with pytest.raises(FrozenInstanceError):
        Plan(0, Products).seed = 1


@pytest.mark.parametrize(
    ("A", "plan"),
    [
        (kernel(300), Plan(7, Pivoted, batches=BATCHES, **BY_NYSTROM)),
        (rbf(points(300)), Plan(7, Products, batches=BATCHES, **BY_NYSTROM)),
        (laplacian(20)[0], Plan(7, Products, batches=BATCHES)),
        (laplacian(20)[0], Plan(7, Products, preconditioner=Jacobi, batches=BATCHES)),
    ],
    ids=["pivoted", "products", "plain", "jacobi"],
)
def test_a_plan_gives_the_same_reading_however_it_is_reached(A, plan):
    def last_reading(*plans):
        task = LogDeterminant(Workspace(System.of(as_matrix(A), 0.1, inverted=True)), LOOSE)
        with calls.begin(shift=0.1):
            return [task.evaluate(each) for each in plans][-1].reading

    reading = last_reading(plan)
    assert reading.probes > 0
    assert last_reading(plan) == reading
    assert last_reading(plan, plan) == reading
    assert last_reading(replace(plan, seed=8)).value != reading.value

    earlier = replace(plan, growth=plan.growth[:1], batches=(Batch(0, 8, 3),))
    in_stages = last_reading(earlier, replace(plan, batches=BATCHES[:1]), plan)
    assert in_stages.value == pytest.approx(reading.value, rel=1e-10)
    assert in_stages.error == pytest.approx(reading.error, rel=1e-6)
