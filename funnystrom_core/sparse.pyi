from funnystrom_core.arrays import Array

def product(
    indptr: Array,
    indices: Array,
    data: Array,
    x: Array,
    out: Array,
    cached: bool = True,
    scattered: bool = False,
) -> None: ...
def transposed_product(
    indptr: Array,
    indices: Array,
    data: Array,
    x: Array,
    first: int,
    out: Array,
    scattered: bool = False,
) -> None: ...
def row_summary(indptr: Array, indices: Array, data: Array, first: int, out: Array) -> bool: ...
def gather(
    indptr: Array,
    indices: Array,
    data: Array,
    rows: Array,
    columns: Array,
    places: Array,
    out: Array,
) -> None: ...
def scatter_signs(
    indptr: Array,
    indices: Array,
    data: Array,
    columns: Array,
    values: Array,
    out: Array,
    scattered: bool = False,
) -> None: ...
def sign_product(a: Array, columns: Array, values: Array, out: Array) -> None: ...
def combine(
    indptr: Array,
    indices: Array,
    data: Array,
    a: Array,
    x: Array,
    b: Array,
    w: Array,
    y: Array,
    z: Array,
    scattered: bool = False,
) -> Array: ...
def clenshaw(
    indptr: Array,
    indices: Array,
    data: Array,
    a: float,
    x: Array,
    b: float,
    w: Array,
    c: float,
    v: Array,
    y: Array,
    scattered: bool = False,
) -> None: ...
