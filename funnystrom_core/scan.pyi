from funnystrom_core.arrays import Array

def dense(
    a: Array, offset: int, s: Array, omega: Array, row_omega: Array, totals: Array, mirrored: Array
) -> None: ...
def sparse(
    indptr: Array,
    indices: Array,
    data: Array,
    offset: int,
    s: Array,
    omega: Array,
    row_omega: Array,
    totals: Array,
    mirrored: Array,
) -> None: ...
