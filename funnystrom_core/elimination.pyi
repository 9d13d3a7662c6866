from funnystrom_core.arrays import Array

def tree(indptr: Array, indices: Array, order: Array, place: Array) -> Array: ...
def postorder(parent: Array) -> Array: ...
def column_counts(
    indptr: Array, indices: Array, order: Array, place: Array, parent: Array
) -> Array: ...
def supernodes(parent: Array, counts: Array, widest: int, zeros: float, share: float) -> Array: ...
def supernode_rows(
    indptr: Array,
    indices: Array,
    order: Array,
    place: Array,
    owner: Array,
    parent: Array,
    row_starts: Array,
) -> Array: ...
