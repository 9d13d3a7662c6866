"""Ways to find a low-rank Â with 0 ⪯ Â ⪯ A. Each can grow, and reuses every product."""

from funnystrom._matrices import Matrix
from funnystrom._sketches.base import Excess, Sketcher
from funnystrom._sketches.pivoted import Pivoted
from funnystrom._sketches.products import Krylov, Products, SignProducts

__all__ = ["METHODS", "Excess", "Sketcher", "fastest"]

METHODS: dict[str, type[Sketcher]] = {
    kind.method: kind for kind in (Products, SignProducts, Krylov, Pivoted)
}


def fastest(A: Matrix, k: int, *, columns_of_arrays: bool = False) -> type[Sketcher]:
    """The method that reaches rank k soonest.

    Pivoting is a little less accurate, rank for rank, than a random Ω. So it is taken where entries
    are computed on demand, and for stored ones only if the caller makes up for that with rank.
    Sparse signs need enough columns to keep the rows of Ω apart.
    Another method than the Gaussian one must gain enough to be worth the surprise.
    """
    kinds: list[type[Sketcher]] = [SignProducts] if 32 <= k <= A.n / 4 else []
    if A.entry_cost is not None and (columns_of_arrays or A.computed):
        kinds.append(Pivoted)
    if not kinds:
        return Products
    best = min(kinds, key=lambda kind: kind.cost(A, k))
    return best if 1.25 * best.cost(A, k) < Products.cost(A, k) else Products
