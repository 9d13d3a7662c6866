"""Single-pass sketches of a matrix that arrives in pieces."""

from funnystrom._stream.sketch import Sketch

__all__ = ["Sketch"]
