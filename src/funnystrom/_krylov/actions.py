"""What the three ways to f(A)·B have in common."""

from typing import NamedTuple, Protocol

import numpy as np

from funnystrom._krylov import features
from funnystrom._krylov.rounding import RoundedSpectrum
from funnystrom_core.arrays import Array

_EVEN_GRID = np.sin(np.linspace(0, np.pi / 2, 26)[1:]) ** 2  # Chebyshev's points in (0, 1]
_BELOW_FIRST = np.array([1e-4, 1 / 16, 1 / 2])  # shares of the least Ritz value


class Errors(NamedTuple):
    """For each column of f(A)·B as it stands, its length and the two parts of its error."""

    lengths: Array
    truncation: Array
    rounding: Array
    singular: bool = False
    """Whether an eigenvalue was taken for zero."""
    norms: Array | None = None
    """The lengths of the columns of B."""


class Action(Protocol):
    """f(A)·B under way."""

    def advance(self, steps: int) -> None:
        """Go on until so many steps have been taken in all, or no more can be."""

    def errors(self, column: int | None = None) -> Errors:
        """The errors so far. Those of one column may take less time than all."""

    def result(self) -> tuple[Array, Errors]:
        """f(A)·B and its errors. This ends the run."""


def divided_differences(
    ritz: RoundedSpectrum, floor: float, beyond: float, scale: float, more: Array | None = None
) -> Array:
    """scale·f[θ, x] for the ascending Ritz values θ, in a row for each point x of a grid.

    The grid covers the spectrum of A, which may reach `beyond` the last Ritz value. For a user's f
    it also has the points where f is least smooth.
    """
    nodes, f = ritz.eigenvalues, ritz.f
    first, last = nodes[0], nodes[-1] + beyond
    parts = [[floor], first * _BELOW_FIRST, first + (last - first) * _EVEN_GRID]
    if ritz.widened and ritz.null.any():  # that may be the mean of eigenvalues of both signs
        parts.append([max(first, floor) + 3 * ritz.delta])
    if more is not None:
        parts.append(more)
    if not f.alternating:
        edges = np.concatenate([[floor], np.maximum(nodes, floor), [max(last, floor)]])
        parts.append(features.unresolved(f, edges)[0])
    grid = np.concatenate(parts)
    grid = grid[(grid >= floor) & (np.abs(nodes - grid[:, None]).min(axis=1) > ritz.delta)]
    if not grid.size:  # rounding hides the whole spectrum, as after an exact preconditioner
        beside = np.array([first - 2 * ritz.delta, last + 2 * ritz.delta])
        grid = beside[beside > 0]
    with np.errstate(invalid="ignore", over="ignore"):
        rises = ritz.values - f.attempt(grid)[:, None]
        return np.asarray(rises * (scale / (nodes - grid[:, None])))
