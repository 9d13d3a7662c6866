"""The run-time choice of vector instructions."""

import os


cdef extern from "loops.h" nogil:
    const instruction_set *supported_instruction_set(int i)

cdef const instruction_set *chosen


cdef const instruction_set *active() noexcept nogil:
    return chosen


cdef const loop_table *loops(size_t itemsize) noexcept nogil:
    return chosen.floats if itemsize == sizeof(float) else chosen.doubles


def supported():
    """Return the instruction sets that this processor runs, the widest last."""
    names = []
    while supported_instruction_set(len(names)):
        names.append(supported_instruction_set(len(names)).name.decode())
    return names


def current():
    """Return the instruction set in use."""
    return chosen.name.decode()


def select(name):
    """Use the named instruction set from now on."""
    global chosen
    if name not in supported():
        raise ValueError(
            f"FUNNYSTROM_SIMD is {name!r}; this processor runs {', '.join(supported())}"
        )
    chosen = supported_instruction_set(supported().index(name))


def lanes(size_t itemsize):
    """Return how many numbers of this size one vector holds."""
    return loops(itemsize).lanes


select(os.environ.get("FUNNYSTROM_SIMD") or supported().pop())
