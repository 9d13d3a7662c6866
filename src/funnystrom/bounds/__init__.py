"""The error bounds of Persson and Kressner, from the spectrum of A.

They bound a norm of f(A) − f(Â), where Â is what `funnystrom` finds with ``method="gaussian"``,
``rank=k + p`` and q passes. The split into k and p exists only in the analysis, so every split
gives a valid bound. f must be a built-in operator monotone function with f(0) = 0. A call outside
a theorem's assumptions raises a ValueError that names the assumption.

In the formulas Λ₂ holds the eigenvalues after the k largest, and γ = λₖ₊₁/λₖ. Where λₖ = 0 the
approximation is exact, and every bound is 0. The bounds do not count rounding errors.

Examples
--------
>>> A = fn.gallery.algebraic(1000, s=100.0, c=2.0)
>>> error = np.log1p(A.eigenvalues).sum() - fn.funnystrom(A, fn.log1p, 100, rng=0).trace()
>>> print(f"{error:.1f} {fn.bounds.best_split(A.eigenvalues, fn.log1p, 100).bound:.1f}")
2.0 3.8
"""

from funnystrom.bounds._gaussian import frobenius, nuclear, spectral
from funnystrom.bounds._ranks import Split, best_split, smallest_rank
from funnystrom.bounds._structural import schatten, structural

__all__ = [
    "Split",
    "best_split",
    "frobenius",
    "nuclear",
    "schatten",
    "smallest_rank",
    "spectral",
    "structural",
]
