"""The compiled kernels, and the two limits of the machine."""

import funnystrom as fn
from bench import hardware


class Loops:
    params = (
        [loop.name for loop in hardware.loops("float64", 1e-3)],
        hardware.PRECISIONS,
        hardware.THREADS,
    )
    param_names = "loop", "dtype", "threads"

    def setup(self, name, dtype, threads):
        self.call = next(loop.call for loop in hardware.loops(dtype) if loop.name == name)

    def time_call(self, name, dtype, threads):
        with fn.threads(threads):
            self.call()
