"""`funnystrom fit`: a Gaussian process for one column of a table, and its predictions."""

import dataclasses
import time
from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from funnystrom._cli import readers, report
from funnystrom._support import archive, extras
from funnystrom_core.arrays import Array

ORDERS = {"rbf": np.inf, "matern12": 0.5, "matern32": 1.5, "matern52": 2.5}

# For a target with variance 1, and lengthscales in units of their starting values.
_FIRST_NOISE = 0.1
_NOISE_BOUNDS = 1e-8, 10.0
_VARIANCE_BOUNDS = 1e-6, 1e4
_LENGTHSCALE_BOUNDS = 1e-5, 1e4


class Table(NamedTuple):
    values: Array
    headings: Sequence[str]
    notes: Sequence[str]


def _read(
    path: str, args: Namespace, columns: str | tuple[str, ...] | None, option: str = "--columns"
) -> Table:
    options = {f.name: getattr(args, f.name) for f in dataclasses.fields(readers.Options)}
    options["columns"] = columns
    try:
        contents = readers.read(path, readers.Options(**options))
    except ValueError as error:
        raise ValueError(str(error).replace("--columns", option)) from None
    values = readers.in_memory(contents.matrix, path)
    return Table(values.astype(np.float64), contents.headings, contents.notes)


def _training_data(args: Namespace) -> tuple[Table, Array]:
    """The inputs are the chosen columns, or else all of them, but for the target."""
    target, table = (
        _read(args.file, args, args.target, "--target"),
        _read(args.file, args, args.columns),
    )
    if target.values.shape[1] != 1:
        raise ValueError(f"--target {args.target} names {target.values.shape[1]} columns; give one")
    kept = np.flatnonzero((table.values != target.values).any(axis=0)).tolist()
    if not kept:
        raise ValueError(f"{args.file} has no column beside the target to predict it from")
    headings = [table.headings[j] for j in kept] if table.headings else []
    return Table(table.values[:, kept], headings, table.notes), target.values[:, 0]


def _new_points(args: Namespace, inputs: Table) -> Table:
    """By the inputs' headings where both files have some, and otherwise by position."""
    d = inputs.values.shape[1]
    named = bool(inputs.headings) and all(inputs.headings) and _read_headings(args)
    table = _read(args.predict, args, tuple(inputs.headings) if named else None)
    if table.values.shape[1] != d:
        raise ValueError(
            f"{args.predict} has {table.values.shape[1]} columns, and no headings to match by; it "
            f"must hold just the {d} of the inputs, in their order"
        )
    return table


def _read_headings(args: Namespace) -> bool:
    """Whether the new points have headings. If they cannot all be read, headings may pick some."""
    try:
        return bool(_read(args.predict, args, None).headings)
    except ValueError:
        return True


def _first_kernel(args: Namespace, X: Array) -> Any:
    kernels = extras.require("sklearn.gaussian_process.kernels", "funnystrom fit")
    spreads = X.std(axis=0)
    scales = (
        np.hypot.reduce(spreads, keepdims=True) if args.isotropic else spreads * len(spreads) ** 0.5
    )
    scales = np.where(scales > 0, scales, 1.0)
    start = scales if len(scales) > 1 else scales.item()
    correlation = kernels.Matern(start, np.outer(scales, _LENGTHSCALE_BOUNDS), ORDERS[args.kernel])
    noise = kernels.WhiteKernel(_FIRST_NOISE, _NOISE_BOUNDS)
    return kernels.ConstantKernel(1.0, _VARIANCE_BOUNDS) * correlation + noise


def run(args: Namespace) -> report.Report:
    extras.require("sklearn", "funnystrom fit")
    from funnystrom.sklearn import GaussianProcessRegressor

    inputs, y = _training_data(args)
    if not np.ptp(y):
        raise ValueError(f"--target {args.target} is constant, so there is nothing to fit")
    new = _new_points(args, inputs) if args.predict else None
    X, start = inputs.values, time.perf_counter()
    model = GaussianProcessRegressor(
        _first_kernel(args, X),
        alpha=0.0,
        normalize_y=True,
        n_restarts_optimizer=args.restarts,
        random_state=args.seed % 2**32,
    ).fit(X, y)
    if new:
        _write(args.output, *model.predict(new.values, return_std=True))

    # All is reported in the units of the target.
    fitted, unit = model.kernel_, float(y.var())
    offset = -len(y) * float(np.log(unit)) / 2
    what = f"{args.file}: {len(y)} points in {X.shape[1]} column{'s' * (X.shape[1] > 1)}"
    fields: dict[str, Any] = {
        "input": "; ".join([what, *inputs.notes]),
        "columns": list(inputs.headings),
        "kernel": args.kernel,
        "mean": float(y.mean()),
        "variance": unit * float(fitted.k1.k1.constant_value),
        "lengthscale": np.ravel(fitted.k1.k2.length_scale).tolist(),
        "noise": unit * float(fitted.k2.noise_level),
        "log_likelihood": model.log_marginal_likelihood_value_ + offset,
        "interval": [end + offset for end in model.log_marginal_likelihood_interval_],
        "output": args.output,
        "seed": args.seed,
        "seconds": time.perf_counter() - start,
    }
    lines = {name: _shown(value) for name, value in fields.items() if value not in (None, [])}
    digits = len(f"{abs(fields['log_likelihood']):.2f}") - 1
    lines["log_likelihood"] = f"{fields['log_likelihood']:.2f}"
    lines["interval"] = report.interval(fields["interval"][0], fields["interval"][1], digits)
    return report.Report(fields, report.listing(lines))


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _write(path: str, means: Array, deviations: Array) -> None:
    with archive.replacing(path) as file:
        table = np.column_stack([means, deviations])
        np.savetxt(file, table, "%.17g", delimiter=",", header="mean,std", comments="")
