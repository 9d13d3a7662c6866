"""What a random sketch shows of what it has missed: each column probes the Â of the others.

Leaving out column i gives Âᵢ = Â − zᵢzᵢᵀ, of which ωᵢ is independent (Epperly, Tropp and Webber).
All of it is k × k work, in the basis of the eigenvectors U of Â.
"""

import numpy as np

from funnystrom._support.functions import Function
from funnystrom_core import axes
from funnystrom_core.arrays import Array

# Each column that serves `gain` takes an eigendecomposition. The bias is far above what a few
# columns leave of the noise, so the sum of their orders cubed is held to this.
_GAIN_WORK = 2e8
_FEWEST_COLUMNS = 8
_DOUBLE = 2.0**-52


class LeaveOneOut:
    """For an Â of full rank k, given its descending eigenvalues Λ and the square X = UᵀΩ."""

    def __init__(self, values: Array, coordinates: Array) -> None:
        self._unit = float(values[0])
        self._values = values / self._unit
        self._coordinates = coordinates
        self._dual = np.linalg.inv(coordinates).T
        self._inverse = self._dual.T / self._values @ self._dual  # of the core ΩᵀAΩ = XᵀΛX
        self._downdates = self._dual / np.sqrt(self._inverse.diagonal())

    @property
    def residuals(self) -> Array:
        """ωᵢᵀ(A − Âᵢ)ωᵢ. Each has the mean tr(A − Âᵢ), which is above tr(A − Â)."""
        return np.asarray(self._unit / self._inverse.diagonal())

    @property
    def losses(self) -> Array:
        """tr(Â − Âᵢ). Times the residual it is ‖(A − Âᵢ)ωᵢ‖², whose mean is ‖A − Âᵢ‖²_F."""
        return np.asarray(self._unit * np.square(self._downdates).sum(axis=0))

    @property
    def directions(self) -> float:
        """The effective number of independent residuals. If the eigenvalues fall fast, leaving out
        any column loses the same direction, and it is near 1."""
        inverse = self._inverse / self._inverse.trace()
        return 1 / float(np.vdot(inverse, inverse))

    def missing_trace(self, n: int, gram: Array) -> tuple[float, Array]:
        """XNysTrace's estimate of tr(A − Â), given ΩᵀΩ, and the same without each column in turn.

        A − Âᵢ is zero on the other columns. So only the part of ωᵢ that is orthogonal to them
        counts, and it is scaled to its mean length, which takes out the variance of that length.
        """
        k, G, H = len(gram), self._inverse, np.linalg.inv(gram)
        M = self._dual.T @ self._dual
        g, h, m = G.diagonal(), H.diagonal(), M.diagonal()
        estimate = np.mean(((n - k + 1) * h - m) / g)

        # Row j, column i: ωᵢ probes the sketch without i and j, by the inverses of 2 × 2 blocks.
        minors = np.maximum(np.outer(g, g) - G**2, _DOUBLE * np.outer(g, g))
        losses = (np.outer(g, m) + np.outer(m, g) - 2 * G * M) / minors
        forms = (n - k + 2) * (h - H**2 / h[:, None]) * g[:, None] / minors
        others = (forms - losses).sum(axis=1, where=~np.eye(k, dtype=bool)) / max(k - 1, 1)
        return self._unit * float(estimate), self._unit * others

    def gain(self, f: Function, missing: float) -> float:
        """An estimate of tr f(A) − tr f(Â), given tr(A − Â). For a concave f it is biased low.

        It is the mean of ωᵢᵀ(f(Â) − f(Âᵢ))ωᵢ − tr(f(Â) − f(Âᵢ)). The forms are scaled by the factor
        that makes it exact for f(x) = x.
        """
        k = len(self._values)
        used = slice(min(max(int(_GAIN_WORK / k**3), _FEWEST_COLUMNS), k))
        whole = f.at(self._unit * self._values) - f.at_zero
        forms, traces = [], []
        for z, x in zip(self._downdates.T[used], self._coordinates.T[used], strict=True):
            values, vectors = axes.eigh(np.diag(self._values) - np.outer(z, z))
            part = f.at(self._unit * np.maximum(values[:-1], 0)) - f.at_zero  # the last is zero
            forms.append(whole @ x**2 - part @ (x @ vectors[:, :-1]) ** 2)
            traces.append(whole.sum() - part.sum())
        factor = (missing + self.losses[used].mean()) / self.residuals[used].mean()
        return float(factor * np.mean(forms) - np.mean(traces))
