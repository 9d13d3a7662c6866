"""An order for a set of points, from coarse to fine, and the earlier neighbours of each.

The points are first sorted as the leaves of a k-d tree, so that every 2ʲ-th of them makes an even
sample of all. Each halving of that stride adds one level. A run of a level's new points is a
compact group, which shares its neighbours (Schäfer, Katzfuss and Owhadi).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from funnystrom._matrices.base import Sites
from funnystrom._matrices.kernel import centre_of
from funnystrom_core import partition, pool
from funnystrom_core.arrays import Array

OWN_NEIGHBOURS = 6  # of each point, so that one on the edge of its group, or far out, has some too
_SEARCHED = 4 / 3  # times the neighbours wanted; a quarter of a level comes later than a group
_NEIGHBOURS_A_POINT = 6  # of a group; larger groups share more work, but their edges see less
_JITTER = 2.0**-44  # relative; it parts repeated points, among which a k-d tree cannot search
_PANEL_WORK = 1 << 14  # points times the square of their dimension, which slows a search


class Pattern(NamedTuple):
    """Groups in their order, each with its neighbours and then its own points."""

    starts: Array
    members: Array
    owned: Array


def group_size(neighbours: int) -> int:
    """A power of two, so that a group is one cell of the tree."""
    return 1 << max(neighbours // _NEIGHBOURS_A_POINT, 1).bit_length() - 1


def coordinates(sites: Sites) -> Array:
    """The points, in a new array and in units that make distances meaningful."""
    centred = np.subtract(sites.X, centre_of(sites.X), dtype=np.float64)
    return np.ascontiguousarray(centred * (sites.scales / sites.scales.max()))


def separated(sites: Sites) -> Array:
    """The same, with no two alike."""
    points = coordinates(sites)
    sizes = np.abs(points) + (np.median(np.abs(points)) or 1.0)
    points += _JITTER * sizes * np.random.default_rng(0).random(points.shape)
    return points


def pattern(sites: Sites, neighbours: int) -> Pattern:
    """With about so many earlier neighbours for each group."""
    points = separated(sites)
    order = np.arange(len(points))
    partition.into_halves(points, order)

    stride = 1
    while len(points) > stride * neighbours:
        stride *= 2
    coarsest = order[::stride]
    parts = [(np.array([len(coarsest)]), coarsest, np.array([len(coarsest)]))]
    while stride := stride // 2:
        parts += _level(points[::stride], order[::stride], neighbours)
    sizes, members, owned = map(np.concatenate, zip(*parts, strict=True))
    return Pattern(np.append(0, sizes.cumsum()), members, owned)


def _level(points: Array, numbers: Array, neighbours: int) -> list[tuple[Array, Array, Array]]:
    """The sizes, members and own counts of a level's groups. Its new points are the odd ones."""
    n, size = len(points), group_size(neighbours)
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    firsts = np.arange(1, n, 2 * size)
    panels = pool.split(len(firsts), 0, -(-_PANEL_WORK // (size * points.shape[1] ** 2)))
    parts: dict[int, tuple[Array, Array, Array]] = {}

    def search(groups: slice) -> None:
        own = firsts[groups, None] + 2 * np.arange(size)
        places = points[np.minimum(own, n - 1)]
        shared = _nearest(tree, places.mean(axis=1), min(round(_SEARCHED * neighbours), n))
        found = np.hstack([shared, _nearest(tree, places, min(1 + OWN_NEIGHBOURS, n))])
        found.sort(axis=1)
        earlier = (found % 2 == 0) | (found < own[:, :1])
        earlier[:, 1:] &= found[:, 1:] != found[:, :-1]
        kept = np.hstack([earlier, own < n])
        members = numbers[np.hstack([found, own])[kept]]
        parts[groups.start] = kept.sum(axis=1), members, (own < n).sum(axis=1)

    pool.run(search, panels, blas=False)
    return [parts[groups.start] for groups in panels]


def _nearest(tree: Any, places: Array, count: int) -> Array:
    return np.asarray(tree.query(places, count)[1]).reshape(len(places), -1)
