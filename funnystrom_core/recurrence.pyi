from funnystrom_core.arrays import Array

def combine(a: Array, x: Array, b: Array, w: Array, y: Array, z: Array) -> Array: ...
def sparse_combine(
    indptr: Array,
    indices: Array,
    data: Array,
    a: Array,
    x: Array,
    b: Array,
    w: Array,
    y: Array,
    z: Array,
) -> Array: ...
def add_scaled(a: Array, x: Array, y: Array) -> None: ...
