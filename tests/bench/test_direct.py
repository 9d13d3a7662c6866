"""The comparison with direct methods: its peers are right, and it hides no loss."""

import numpy as np
import pytest

from bench.direct import comparison, matrices, peers
from bench.direct.comparison import Outcome
from bench.direct.questions import QUESTIONS, noting_routes

PROBLEMS = {
    "line": matrices.mesh(200, matrices.LINE, 0.1, 1),
    "graph": matrices.geometric_graph(200, 0.1, 1),
    "rbf": matrices.cube_kernel("rbf", 200, 3, 0.1, 1),
    "matern12": matrices.cube_kernel("matern12", 200, 3, 0.1, 1),
    "matern32": matrices.cube_kernel("matern32", 200, 3, 0.1, 1),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_peer_agrees_with_numpy(name):
    problem = PROBLEMS[name]
    identity = np.eye(problem.n)
    S = problem.operator() @ identity + problem.shift * identity
    for method in peers.candidates(problem):
        _, answers = peers.answer(method, problem)
        assert answers.logdet == pytest.approx(np.linalg.slogdet(S)[1])
        assert answers.variances == pytest.approx(np.linalg.inv(S).diagonal()[answers.places])
        assert answers.residual < 1e-10


@pytest.mark.parametrize("question", QUESTIONS, ids=lambda question: question.name)
def test_a_right_answer_passes_and_one_for_another_matrix_fails(question):
    problem = PROBLEMS["graph"]
    _, theirs = peers.answer(peers.Dense, problem)
    with noting_routes() as routes:
        assert question.fault(problem, question.ask(problem, problem.b), theirs) is None
    assert routes
    assert question.fault(problem, question.ask(problem._replace(shift=1), problem.b), theirs)


def test_the_headline_counts_failures_and_leaves_out_brief_calls():
    def outcome(ours, theirs, fault=None):
        return Outcome(ours, "", "", theirs, False, theirs, fault)._asdict()

    outcomes = {
        "brief": outcome(0.01, 0.001),
        "lost": outcome(3, 1),
        "bad": outcome(1, 1, "warned"),
    }
    text = comparison.headline({"mesh": {"outcomes": outcomes}})
    assert "**3** (`mesh`, lost)" in text
    assert "1 failed" in text
