"""Ways to find a low-rank Â with 0 ⪯ Â ⪯ A. Each can grow, and reuses every product."""

from funnystrom._sketches.base import Decay, Excess, LowRankPart, Sketcher
from funnystrom._sketches.pivoted import Pivoted
from funnystrom._sketches.products import Krylov, Products, SignProducts

__all__ = [
    "METHODS",
    "Decay",
    "Excess",
    "LowRankPart",
    "Pivoted",
    "Products",
    "SignProducts",
    "Sketcher",
]

METHODS: dict[str, type[Sketcher]] = {
    kind.method: kind for kind in (Products, SignProducts, Krylov, Pivoted)
}
