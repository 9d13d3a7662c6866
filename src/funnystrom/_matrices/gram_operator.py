"""The public matrix `Gram`, which a stream takes apart to match its labelled columns."""

from funnystrom._matrices import Matrix, MatrixLike, as_table
from funnystrom._matrices.centred import centred
from funnystrom._matrices.gram import GramMatrix
from funnystrom._matrices.operator import Symmetric
from funnystrom._support import checks


class Gram(Symmetric):
    """XᵀX, by products with X and Xᵀ. Only an exact route forms it.

    Parameters
    ----------
    X : array, sparse array or LinearOperator, of shape (m, n)
        It is not copied. A LinearOperator needs an ``rmatvec``. An array of h5py, Zarr or
        xarray is read a slab at a time.
    center : bool
        Whether to take the mean off each column, which gives the scatter matrix: the covariance
        times m − 1. It takes no further pass over a dense X, and a large mean costs no digits.

    Examples
    --------
    >>> fn.Gram([[1.0, 2.0], [0.0, 1.0], [1.0, 0.0]]) @ np.array([1.0, 0.0])
    array([2., 2.])
    """

    _center = False  # for the pickles of the first release

    def __init__(self, X: MatrixLike, *, center: bool = False) -> None:
        self._X = X
        self._center = checks.flag("center", center)
        matrix = self._as_matrix()
        super().__init__(matrix.n, matrix.dtype)

    def _as_matrix(self) -> Matrix:
        table = as_table(self._X, "X")
        return GramMatrix(centred(table) if self._center else table)
