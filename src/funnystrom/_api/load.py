"""Reading what any `save` wrote."""

from funnystrom._sketches.lowrank import LowRank
from funnystrom._stream import Sketch
from funnystrom._support.archive import Archive, PathLike


def load(path: PathLike) -> LowRank | Sketch:
    """Read a file that `save` wrote. Nothing in it is unpickled.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    LowRank or Sketch
        Whichever was saved. A `Sketch` goes on where it stopped.

    Raises
    ------
    ValueError
        If the file is cut, altered, or of a newer format version.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fn.Sketch(100, 5, rng=0).save(f"{folder}/stream.npz")
    ...     fn.load(f"{folder}/stream.npz")
    <Sketch of a 100x100 matrix at rank 5, float64, after 0 updates>
    """
    file = Archive(path)
    if file.kind == "Sketch":
        return Sketch._restore(file)
    file.require(file.kind == "LowRank", f"it holds an unknown kind of object, {file.kind!r}")
    return LowRank._restore(file)
