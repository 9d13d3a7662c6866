from funnystrom_core.arrays import Array

def power_traces(
    indptr: Array,
    indices: Array,
    data: Array,
    centre: float,
    spread: float,
    rows: Array,
    length: int,
) -> tuple[Array, int]: ...
