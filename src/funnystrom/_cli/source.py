"""From FILE and its options to the matrix A."""

import dataclasses
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from funnystrom._api.kernel import Kernel
from funnystrom._cli import readers
from funnystrom._support import checks
from funnystrom_core.arrays import Array


class Source(NamedTuple):
    A: Any
    description: str
    """What was read, and what was passed over."""


def load(args: Namespace) -> Source:
    """The matrix in FILE, or with --kernel the kernel matrix of the points in it."""
    options = {f.name: getattr(args, f.name) for f in dataclasses.fields(readers.Options)}
    contents = readers.read(args.file, readers.Options(**options))
    A, notes = contents.matrix, list(contents.notes)
    m, n = A.shape
    if args.kernel:
        A = _kernel(A, args, notes)
        what = f"{args.kernel} kernel of {m} points in {n} column{'s' * (n > 1)}"
    elif m != n:
        raise ValueError(
            f"{args.file} holds {m} rows and {n} columns, so it is not a square matrix; "
            "if its rows are points, add --kernel rbf --lengthscale L"
        )
    elif readers.is_sparse(A):
        what = f"{n} x {n}, sparse with {A.nnz} entries"
    else:
        what = f"{n} x {n}, {'dense' if isinstance(A, np.ndarray) else f'of rank {A.rank}'}"
    return Source(A, "; ".join([f"{args.file}: {what}", *notes]))


def _kernel(table: Any, args: Namespace, notes: list[str]) -> Kernel:
    m, d = table.shape
    if not (isinstance(table, np.ndarray) or readers.is_sparse(table)):
        raise ValueError(f"{args.file} holds a saved result, not points; leave out --kernel")
    checks.fits_in_memory(f"a table of {m} x {d} points", 16 * m * d, "choose fewer --columns")
    points = checks.finite_array(
        args.file, table if isinstance(table, np.ndarray) else table.toarray()
    )
    lengthscale = args.lengthscale or [1.0]
    if len(lengthscale) not in (1, d):
        raise ValueError(
            f"--lengthscale has {len(lengthscale)} numbers for {d} columns; give one, or one each"
        )
    if args.standardize:
        points = standardized(points)
        notes.append("standardized")
    if not args.lengthscale:
        notes.append("lengthscale 1")
    return Kernel(points, args.kernel, lengthscale=lengthscale, variance=args.variance or 1.0)


def standardized(points: Array) -> Array:
    """Each column with mean 0 and population standard deviation 1. A constant one becomes 0."""
    # Taking one point away first is exact for a constant column, which taking the mean is not.
    centred: Array = np.subtract(points, points[0], dtype=np.float64)
    centred -= centred.mean(axis=0)
    for norm in (np.max, np.std):  # the first keeps the squares of the second from overflowing
        scale = norm(centred, axis=0)
        centred /= np.where(scale > 0, scale, 1)
    return centred.astype(checks.working_dtype("the points", points.dtype), copy=False)
