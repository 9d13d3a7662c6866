"""A pilot for Vecchia's method: how much of a point's variance its nearest neighbours explain."""

from typing import NamedTuple

import numpy as np

from funnystrom._factors.neighbourhoods import coordinates
from funnystrom._matrices import Matrix
from funnystrom_core import pool, small
from funnystrom_core.arrays import Array

SAMPLES = 16  # points
FURTHEST = 192  # neighbours of each
_JITTER = 1e-13  # of the diagonal, so that repeated points without a shift can be factored
_WORTH = 0.4  # of a group's neighbours, as those of a single point that do as well


class Screening(NamedTuple):
    """Sums over all points of log dᵢ, for the variance dᵢ given the 0, 1, 2, … nearest ones."""

    sums: Array

    @property
    def log_determinant(self) -> float:
        """The limit of the sums, if each further doubling gains half as much as the one before."""
        return float(2 * self.sums[-1] - self.sums[len(self.sums) // 2])

    def defect(self, neighbours: int) -> float:
        """log det P − log det S, with so many for each group. It is about ½‖M − I‖²_F."""
        alone, last = round(_WORTH * neighbours), len(self.sums) - 1
        return float(self.sums[min(alone, last)] - self.log_determinant) * min(last / alone, 1)


def screen(A: Matrix, shifts: Array) -> Screening | None:
    """On average a point has half of the others before it. None if A is not semi-definite."""
    sites = A.sites
    assert sites is not None
    assert A.entries is not None
    order = np.random.default_rng(0).permutation(A.n)
    samples, earlier = order[: A.n // 2][:SAMPLES], np.sort(order[A.n // 2 :])
    points = coordinates(sites)
    others = np.ascontiguousarray(points[earlier].T)
    count = min(FURTHEST, len(earlier))
    logarithms = np.full((len(samples), count + 1), np.nan)

    def condition(index: int) -> None:
        gaps = others - points[samples[index], :, None]
        distances = np.einsum("ij,ij->j", gaps, gaps)
        nearest = np.argpartition(distances, count - 1)[:count]
        members = np.append(earlier[nearest[np.argsort(distances[nearest])]], samples[index])
        upper = np.zeros((count + 1, count + 1))
        sites.add_submatrices(1.0, np.array([0, count + 1]), members, upper.ravel())
        np.fill_diagonal(upper, (upper.diagonal() + shifts[members]) * (1 + _JITTER))
        if small.cholesky(lower := upper.T.copy()):
            logarithms[index] = np.log(np.cumsum(lower[-1, ::-1] ** 2)[::-1])

    pool.run(condition, range(len(samples)), None if A.entries.concurrent else 1)
    valid = len(samples) and np.isfinite(logarithms).all()
    return Screening(A.n * logarithms.mean(axis=0)) if valid else None
