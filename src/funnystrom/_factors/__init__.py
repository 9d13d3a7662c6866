"""Factors of a sparse positive definite matrix S, exact and approximate.

S is a canonical `csr_array` of float64 with both triangles, and at least one row. The steps to an
exact factor each cost more than the last: `forecast`, `analyse`, `factorize`.
"""

from funnystrom._factors.analysis import Analysis, analyse, has_cholmod
from funnystrom._factors.approximate import approximate_inverse, solve_triangular
from funnystrom._factors.dissection import Forecast, forecast
from funnystrom._factors.factor import SparseFactor, factorize

__all__ = [
    "Analysis",
    "Forecast",
    "SparseFactor",
    "analyse",
    "approximate_inverse",
    "factorize",
    "forecast",
    "has_cholmod",
    "solve_triangular",
]
