"""Record what the installed package promises: its signatures, and a pickle of every public type.

    python tests/release/pin.py NAME

writes tests/data/NAME/, which is then never changed. NAME is the release's commit.
"""

import argparse
import inspect
import json
import pickle
import runpy
import sys
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

import funnystrom as fn
from funnystrom._cli import arguments

ROOT = Path(__file__).parents[2]
POINTS = np.column_stack([np.linspace(5, 8, 12), np.cos(np.arange(12.0))])
TABLE = np.vander(np.linspace(-1, 1, 12), 5)


def used(A):
    """The operator after one product, which may have filled its caches."""
    A @ np.ones(A.shape[0])
    return A


def sketch():
    stream = fn.Sketch(12, 4, rng=0)
    stream.add_samples(TABLE.T[:3])
    return stream


def examples():
    """One object of each public type. Callbacks are functions that pickle by a public name."""
    A, problem = TABLE @ TABLE.T, fn.gallery.inverse_problem(8)
    assert problem.eigenvalues.size
    return {
        "estimate": fn.logdet(A, shift=1.0, rng=0),
        "estimate_vector": fn.leverage_scores(A, 1.0, rng=0),
        "gram": used(fn.Gram(TABLE.T)),
        "kernel": fn.Kernel(POINTS, "matern32", lengthscale=[2.0, 0.5], variance=3.0),
        "kernel_used": used(fn.Kernel(POINTS, "matern52", lengthscale=[2.0, 0.5], variance=3.0)),
        "kernel_float32": used(fn.Kernel(POINTS.astype(np.float32), lengthscale=2.0)),
        "kernel_callable": used(fn.Kernel(POINTS, cdist, lengthscale=2.0, variance=3.0)),
        "lowrank": fn.funnystrom(A, fn.sqrt, 8, rng=0),
        "operator": used(fn.Operator(np.positive, 12, trace=12.0, workers=2)),
        "sketch": sketch(),
        "sqrt": fn.sqrt,
        "log1p": fn.log1p,
        "power": fn.power(0.25),
        "ridge": fn.ridge(0.5),
        "warning": fn.ConvergenceWarning("text"),
        "split": fn.bounds.best_split(1 / np.arange(1.0, 50) ** 3, fn.sqrt, 10),
        "algebraic": used(fn.gallery.algebraic(12)),
        "squared_exponential": used(fn.gallery.squared_exponential(12, rng=0)),
        "matern": used(fn.gallery.matern(12, nu=0.8, rng=0)),
        "inverse_problem": used(problem),
    }


def behaviour(item):
    """What an object does, as nested lists of numbers."""
    if isinstance(item, fn.Sketch):
        return [item.updates, item.nystrom().eigenvalues.tolist()]
    if isinstance(item, fn.Estimate):
        parts = item.value, *item.interval, item.confidence, item.converged, item.matvecs
        return [np.asarray(part, float).tolist() for part in parts]
    if isinstance(item, Warning):
        return [len(str(item))]
    if hasattr(item, "shape"):
        bounds = item.trace_bounds() if isinstance(item, fn.LowRank) else ()
        return [(item @ np.cos(np.arange(item.shape[0]))).tolist(), item.dtype.itemsize, *bounds]
    return [item(np.array([0.5, 2.0])).tolist()] if callable(item) else list(item)


def parameters(member):
    """The name, kind and default of each public parameter, or None if it is not called."""
    if not (
        inspect.isfunction(member) or (isinstance(member, type) and "__init__" in vars(member))
    ):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(member).parameters.values()
        if not each.name.startswith("_")
    ]


def signatures():
    public = runpy.run_path(str(ROOT / "docs/make_reference.py"))["public"]
    return {name: parameters(member) for name, member in public()}


def flags():
    """Those of each subcommand."""
    actions = arguments.build()._actions
    commands = next(each for each in actions if isinstance(each, argparse._SubParsersAction))
    return {name: sorted(each._option_string_actions) for name, each in commands.choices.items()}


def write_lines(path, record):
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = ROOT / "tests/data" / sys.argv[1]
    folder.mkdir()
    objects = examples()
    for name, item in objects.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item, protocol=4))
    write_lines(folder / "behaviour.json", {name: behaviour(x) for name, x in objects.items()})
    write_lines(folder / "signatures.json", signatures())
    write_lines(folder / "flags.json", flags())
