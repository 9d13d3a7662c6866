"""The check that the indices of a sparse matrix stay within it."""

from typing import Any

from funnystrom_core.arrays import Array


def _check_indices(name: str, indices: Array, size: int) -> None:
    if indices.dtype.kind not in "iu":
        raise TypeError(f"the sparse indices of {name} must be integers, not {indices.dtype}")
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        bad = indices.min() if indices.min() < 0 else indices.max()
        raise ValueError(
            f"{name} is corrupt: it has the sparse index {bad}, outside 0 to {size - 1}; "
            "build it again"
        )


def check_structure(name: str, A: Any) -> None:
    """Refuse indices that would lead our kernels, or SciPy's conversions, out of bounds."""
    rows, columns = A.shape[::-1] if A.format == "csc" else A.shape
    if A.format == "coo":
        _check_indices(name, A.row, rows)
        _check_indices(name, A.col, columns)
    elif A.format in ("csr", "csc", "bsr"):
        height, width = A.blocksize if A.format == "bsr" else (1, 1)
        starts = A.indptr
        if (
            starts.shape != (rows // height + 1,)
            or starts[0] != 0
            or starts[-1] > min(len(A.indices), len(A.data))
            or (starts[1:] < starts[:-1]).any()
        ):
            raise ValueError(
                f"{name} is corrupt: its indptr does not rise from 0 to the number of entries; "
                "build it again"
            )
        _check_indices(name, A.indices[: starts[-1]], columns // width)
