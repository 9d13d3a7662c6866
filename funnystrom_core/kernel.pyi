from funnystrom_core.arrays import Array

ALIGNMENT: int

def pack(points: Array) -> Array: ...
def entries(kind: int, variance: float, rows: Array, columns: Array, out: Array) -> None: ...
def product(
    kind: int,
    variance: float,
    points: Array,
    packed: Array,
    squares: Array,
    rows: slice,
    columns: slice,
    x: Array,
) -> tuple[Array, Array]: ...
def block_products(kind: int, variance: float, points: Array, blocks: Array, x: Array) -> Array: ...
def add_shares(blocks: Array, shares: Array, y: Array) -> None: ...
def add_submatrices(
    kind: int, variance: float, points: Array, starts: Array, members: Array, out: Array
) -> None: ...
