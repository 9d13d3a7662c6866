from funnystrom_core.arrays import Array
from funnystrom_core.supernodal import Layout

def invert(layout: Layout, values: Array, inverse: Array, start: int, stop: int) -> None: ...
