from funnystrom_core.arrays import Array

def close_step(
    alpha: Array, squares: Array, last_beta: Array, scale: Array, noise: float
) -> tuple[Array, Array, Array] | None: ...
def rules(
    alpha: Array,
    beta: Array,
    lengths: Array,
    floor: float,
    radau: bool,
    nodes: Array,
    weights: Array,
) -> bool: ...
