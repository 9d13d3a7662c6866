"""From FILE and its options to the matrix A."""

import dataclasses
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from funnystrom._api.kernel import Kernel
from funnystrom._cli import readers
from funnystrom._matrices import as_table
from funnystrom._matrices.centred import formed
from funnystrom._matrices.gram_operator import Gram
from funnystrom._matrices.slabbed import Slabbed
from funnystrom._sketches.lowrank import LowRank
from funnystrom._support import checks
from funnystrom_core.arrays import Array

_LARGEST_FORMED = 10_000  # columns; forming takes n flops an entry, and a pass some hundreds
_FORMED_COPIES = 8  # of XᵀX that must fit, since an exact route may follow


class Source(NamedTuple):
    A: Any
    description: str
    """What was read, and what was passed over."""


def load(args: Namespace) -> Source:
    """The matrix in FILE, or the kernel matrix or Gram matrix of the table in it."""
    options = {f.name: getattr(args, f.name) for f in dataclasses.fields(readers.Options)}
    contents = readers.read(args.file, readers.Options(**options))
    A, notes = contents.matrix, list(contents.notes)
    m, n = A.shape
    if args.kernel:
        A = _kernel(A, args, notes)
        what = f"{args.kernel} kernel of {m} points in {n} column{'s' * (n > 1)}"
    elif args.gram:
        A = _gram(A, args)
        what = f"{'scatter' if args.center else 'Gram'} matrix of {m} rows in {n} columns"
    elif m != n:
        raise ValueError(
            f"{args.file} holds {m} rows and {n} columns, so it is not a square matrix; "
            "if its rows are points, add --kernel rbf --lengthscale L, or --gram"
        )
    elif readers.is_sparse(A):
        what = f"{n} x {n}, sparse with {A.nnz} entries"
    else:
        what = f"{n} x {n}, {f'of rank {A.rank}' if isinstance(A, LowRank) else 'dense'}"
    return Source(A, "; ".join([f"{args.file}: {what}", *notes]))


def _gram(X: Any, args: Namespace) -> Any:
    """A file is read once: by a sketch of one pass, or else to form XᵀX, if that is small."""
    m, n = X.shape
    sketched = args.command == "approx" and args.q == 1 and args.method != "pivoted"
    small = n <= min(m, _LARGEST_FORMED) and _FORMED_COPIES * 8 * n * n <= checks.memory_size()
    if (sketched and not args.rtol) or not small or not isinstance(X, np.memmap | Slabbed):
        return Gram(X, center=args.center)
    return formed(as_table(X, "X"), args.center)


def _kernel(table: Any, args: Namespace, notes: list[str]) -> Kernel:
    points = readers.in_memory(table, args.file)
    d = points.shape[1]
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
