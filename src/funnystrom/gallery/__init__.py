"""The test matrices of Persson and Kressner.

Each is a LinearOperator that stores no entries, and knows the truth about itself: it has
``eigenvalues`` (all n, descending), ``trace()`` and ``toarray()``.

Examples
--------
>>> A = fn.gallery.exponential(2000, s=10.0, gamma=0.5)
>>> found = fn.funnystrom(A, fn.log1p, 40, rng=0).trace()
>>> print(f"{found:.6f} {np.log1p(A.eigenvalues).sum():.6f}")
4.910429 4.910429
"""

from funnystrom.gallery._covariance import matern, squared_exponential
from funnystrom.gallery._inverse_problem import inverse_problem
from funnystrom.gallery._synthetic import algebraic, exponential

__all__ = ["algebraic", "exponential", "inverse_problem", "matern", "squared_exponential"]
