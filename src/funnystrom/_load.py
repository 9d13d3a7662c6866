"""Reading what any `save` wrote."""

from funnystrom._archive import Archive, PathLike
from funnystrom._lowrank import LowRank


def load(path: PathLike) -> LowRank:
    """Read a file that `save` wrote. Nothing in it is unpickled.

    Parameters
    ----------
    path : str or path

    Raises
    ------
    ValueError
        If the file is cut, altered, or of a newer format version.
    """
    file = Archive(path)
    file.require(file.kind == "LowRank", f"it holds an unknown kind of object, {file.kind!r}")
    return LowRank._restore(file)
