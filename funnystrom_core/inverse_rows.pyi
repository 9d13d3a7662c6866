from funnystrom_core.arrays import Array

def strongest(
    indptr: Array, indices: Array, strengths: Array, limits: Array, most: int
) -> Array: ...
def solve(
    indptr: Array, indices: Array, data: Array, starts: Array, columns: Array
) -> Array | None: ...
