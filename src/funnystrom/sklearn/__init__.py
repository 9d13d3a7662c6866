"""Two estimators of scikit-learn, with its arguments and attributes, for large data.

They need the extra `sklearn`, and are not imported with `funnystrom`.

Examples
--------
>>> from funnystrom.sklearn import GaussianProcessRegressor, Nystroem
"""

from funnystrom._support import extras as _extras

_extras.require("sklearn", "funnystrom.sklearn")

from funnystrom.sklearn._nystroem import Nystroem  # noqa: E402
from funnystrom.sklearn._regressor import GaussianProcessRegressor  # noqa: E402

__all__ = ["GaussianProcessRegressor", "Nystroem"]
