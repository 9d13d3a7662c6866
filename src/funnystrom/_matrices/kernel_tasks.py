"""What a Dask worker does with some placed points of a kernel, and their rows of a block."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from funnystrom._covariances import Covariance
from funnystrom._matrices.dask_tasks import Parts, in_standard_layout, worker_task
from funnystrom._matrices.derivatives import Derivatives
from funnystrom._matrices.kernel import add_tiles, cross_product, pack, padded
from funnystrom_core import kernel
from funnystrom_core.arrays import Array


@worker_task
def pair(*blocks: Parts, covariance: Covariance) -> Parts:
    """What the tiles between two blocks give to each, or those within one block to it."""
    points, x = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    middle, n = len(blocks[0][0]), len(points)
    spans = slice(0, middle), slice(middle if len(blocks) > 1 else 0, n)
    if (kind := covariance.compiled()) is None:
        out = np.zeros_like(x)
        add_tiles(covariance, points, *spans, x, out)
        return tuple(out[span] for span in spans[: len(blocks)])
    source = kind, covariance.variance, points, *pack(points)
    own, mirrored = kernel.product(*source, *spans, padded(x, points.dtype))
    shares = (own, mirrored) if len(blocks) > 1 else (own + mirrored,)
    return tuple(share[:, : x.shape[1]] for share in shares)


@worker_task
def cross(left: Array, source: Parts, *, covariance: Covariance) -> Parts:
    return (cross_product(covariance, *map(in_standard_layout, (left, *source))),)


def submatrices(covariance: Covariance, points: Array, starts: Array) -> Array:
    """Those of some runs of the points, one after another."""
    sets = (np.array(points[start:stop]) for start, stop in pairwise(starts))
    return np.concatenate([covariance.tile(each, each).ravel() for each in sets])


def derivative(on_rows: Callable[[Any], Derivatives], rows: Any, method: str, *given: Any) -> Any:
    """Arrays may arrive unaligned or read-only, so they are copied."""
    arguments = (np.array(each) if isinstance(each, np.ndarray) else each for each in given)
    return getattr(on_rows(rows), method)(*arguments)


@worker_task
def joint_forms(
    on_rows: Callable[[Any], Derivatives], *blocks: Parts, method: str, weight: float
) -> Parts:
    """The forms over the rows of these blocks, without compression."""
    rows, *arrays = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    return (weight * derivative(on_rows, rows, method, *arrays, 0.0).values,)
