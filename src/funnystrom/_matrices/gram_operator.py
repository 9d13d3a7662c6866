"""The public matrix `Gram`, which a stream takes apart to match its labelled columns."""

from funnystrom._matrices import Matrix, MatrixLike, as_table
from funnystrom._matrices.gram import GramMatrix
from funnystrom._matrices.operator import Symmetric


class Gram(Symmetric):
    """XᵀX, by products with X and Xᵀ. Only an exact route forms it.

    Parameters
    ----------
    X : array, sparse array or LinearOperator, of shape (m, n)
        It is not copied. A LinearOperator needs an ``rmatvec``.

    Examples
    --------
    >>> fn.Gram([[1.0, 2.0], [0.0, 1.0], [1.0, 0.0]]) @ np.array([1.0, 0.0])
    array([2., 2.])
    """

    def __init__(self, X: MatrixLike) -> None:
        self._X = X
        matrix = self._as_matrix()
        super().__init__(matrix.n, matrix.dtype)

    def _as_matrix(self) -> Matrix:
        return GramMatrix(as_table(self._X, "X"))
