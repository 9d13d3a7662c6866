"""The matrices that a low-rank part Â of A leaves: the residual, and the preconditioned A."""

import numpy as np

from funnystrom._matrices import Matrix
from funnystrom._preconditioners.nystrom import Whitener
from funnystrom_core import tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs


class Derived(Matrix):
    """A matrix made from A, whose faults are A's."""

    def __init__(self, A: Matrix) -> None:
        super().__init__(A.shape, A.dtype)
        self.A, self.eps, self.opaque = A, A.eps, A.opaque

    def why_not_finite(self) -> str:
        return self.A.why_not_finite()


class Whitened(Derived):
    """M = Sᵀ·(A + shift·I)·S/level, which is near the identity where Â is good."""

    def __init__(self, A: Matrix, shift: float, whitener: Whitener) -> None:
        super().__init__(A)
        self.shift, self.whitener = shift, whitener

    def finish(self, x: Array, product: Array) -> Array:
        """Overwrite `product`, which is A·x for x = S·v, with M·v."""
        a, b = (np.full(x.shape[1], c / self.whitener.level) for c in (self.shift, 1))
        tall.combine(a, x, b, product, product, x)
        return self.whitener.apply_transposed(product)

    def _multiply(self, x: Array, out: Array) -> None:
        x = self.whitener.apply(x)
        self.finish(x, self.A.multiply(x, out))

    def cost(self, k: int) -> float:
        return self.A.cost(k) + 2 * self.whitener.cost(k)


class Residual(Derived):
    """A − Â."""

    def __init__(self, A: Matrix, found: Eigenpairs) -> None:
        super().__init__(A)
        self.found = found

    def _multiply(self, x: Array, out: Array) -> None:
        coordinates = self.found.values[:, None] * self.found.project(x)
        self.found.expand(-coordinates, self.A.multiply(x, out))

    def cost(self, k: int) -> float:
        return self.A.cost(k) + 4 * self.found.block.size * k
