"""The best of some pivots, by the trace that each takes from the whole matrix.

Random pivots are drawn by their own residual, so many are outliers that explain no other row.
"""

import numpy as np

from funnystrom_core import small
from funnystrom_core.arrays import Array


def most_useful(lower: Array, gram: Array, k: int) -> Array:
    """k of the pivots, for Â = FFᵀ with FᵀF = gram, where F has the triangle L in their rows.

    With H = (LLᵀ)⁻¹ and Z = L⁻ᵀ·gram·L⁻¹, leaving out pivot j costs Zⱼⱼ/Hⱼⱼ of the trace. The
    cheapest goes, which changes H by −uuᵀ and Z by −uwᵀ − wuᵀ, and so on.
    """
    inverse = np.array(lower, np.float64, order="C")
    small.invert_lower(inverse)
    H, Z = inverse.T @ inverse, inverse.T @ (gram @ inverse)
    h, z = H.diagonal().copy(), Z.diagonal().copy()
    kept = np.ones(len(H), bool)
    U, W = np.zeros((2, len(H) - k, len(H)))
    for step in range(len(U)):
        with np.errstate(divide="ignore", invalid="ignore"):  # rounding may leave h ≤ 0
            losses = np.where(kept, np.where(h > 0, z / h, 0), np.inf)
        j = int(losses.argmin())
        kept[j] = False
        if h[j] > 0:
            us, ws, root = U[:step], W[:step], h[j] ** 0.5
            u = U[step] = (H[j] - us[:, j] @ us) / root
            w = W[step] = (Z[j] - us[:, j] @ ws - ws[:, j] @ us) / root - losses[j] / 2 * u
            h -= u * u
            z -= 2 * u * w
    return np.flatnonzero(kept)
