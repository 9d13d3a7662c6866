"""Products with a kernel matrix in linear time, for points in one to three dimensions.

It is Fong and Darve's black-box multipole method on an adaptive tree. Neighbouring boxes meet in
exact tiles, and separated ones through Chebyshev interpolation.
"""

from funnystrom._multipole.product import MOST_DIMENSIONS, Multipole, forecast

__all__ = ["MOST_DIMENSIONS", "Multipole", "forecast"]
