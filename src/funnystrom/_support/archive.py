"""Saved files: .npz archives without pickle, versioned, checked, and written atomically."""

import errno
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, TypeAlias

import numpy as np

from funnystrom._support import checks
from funnystrom_core.arrays import Array, DType

PathLike: TypeAlias = str | os.PathLike[str]

VERSION = 2
_BAD_HEADER = EOFError, OverflowError, SyntaxError, TokenError, TypeError, ValueError
_DAMAGE = *_BAD_HEADER, zipfile.BadZipFile, zlib.error, NotImplementedError, OSError, RuntimeError


def is_read_only(path: PathLike) -> bool:
    """Whether a file exists that this process may not write to. Renaming over it would not ask."""
    effective = os.access in os.supports_effective_ids
    return os.path.exists(path) and not os.access(path, os.W_OK, effective_ids=effective)


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file to write that takes the place of `path` only once it is complete and on disk."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {os.fspath(path)}: it exists and is not a regular file")
    if is_read_only(target):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    draft = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
        _sync_folder(target.parent)
    except OSError as error:
        if error.filename == os.fspath(draft):
            error.filename = os.fspath(path)
        raise
    finally:
        with suppress(OSError):  # which would hide the error that matters
            draft.unlink()


def _sync_folder(folder: Path) -> None:
    """Make a renaming last through a power cut, where the system has a way to."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write(path: PathLike, kind: str, fields: Mapping[str, Any], version: int = 1) -> None:
    """Save an object's fields, under the oldest version that has them all."""
    with replacing(path) as file:
        np.savez(file, format="funnystrom", version=np.int64(version), kind=kind, **fields)


def map_array(path: PathLike) -> Array:
    """The array of a .npy file, mapped read-only: it is read from disk as it is used."""
    try:
        array: Array = np.lib.format.open_memmap(path, mode="r")
    except _BAD_HEADER as error:
        raise ValueError(f"{os.fspath(path)} is damaged or not a .npy file: {error}") from None
    return array


def read_arrays(path: PathLike, leave_out: Collection[str] = ()) -> dict[str, Array]:
    """The arrays of an .npz file, once their claimed sizes and checksums have been verified."""
    with _opened(path) as archive:
        members = [member for member in archive.infolist() if _name(member) not in leave_out]
        size = sum(member.file_size for member in members)
        checks.fits_in_memory(f"reading {os.fspath(path)}", size, "it may be damaged")
        return {_name(member): _read_member(archive, member) for member in members}


def pickled_arrays(path: PathLike) -> list[str]:
    """The names of the arrays of an .npz file that hold objects. Only their headers are read."""
    names = []
    with _opened(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as stream:
                _, _, dtype = read_header(stream)
            if dtype.hasobject:
                names.append(_name(member))
    return names


def _name(member: zipfile.ZipInfo) -> str:
    return member.filename.removesuffix(".npy")


@contextmanager
def _opened(path: PathLike) -> Iterator[zipfile.ZipFile]:
    """An .npz file. Whatever goes wrong while it is read is reported as damage to it."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield archive
        except checks.TooLargeError:
            raise
        except _DAMAGE as error:
            raise ValueError(f"{os.fspath(path)} is damaged or not an .npz file: {error}") from None


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, DType]:
    """The shape, whether the order is Fortran's, and the type, from the start of an .npy file."""
    npy = np.lib.format
    first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as stream:
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            raise ValueError(f"{member.filename} holds pickled objects, which are never loaded")
        # Reading to the very end is also what makes zipfile compare the checksum.
        if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} does not hold the shape {shape} that it claims")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


class Archive:
    """A saved file, whose fields are checked as they are taken."""

    def __init__(self, path: PathLike) -> None:
        self.path, self._fields = os.fspath(path), read_arrays(path)
        if str(self._fields.get("format")) != "funnystrom":
            raise ValueError(f"{self.path} was not saved by funnystrom, or is damaged")
        self.version = self.integer("version")
        if self.version > VERSION:
            raise ValueError(
                f"{self.path} has format version {self.version}, newer than the version {VERSION} "
                "that this release reads; upgrade funnystrom"
            )
        self.require(self.version >= 1, f"there is no format version {self.version}")
        self.kind = self.text("kind")

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def require(self, condition: object, fault: str) -> None:
        if not condition:
            raise ValueError(f"{self.path} is damaged: {fault}")

    def field(self, name: str, kinds: str, shape: tuple[int | None, ...]) -> Array:
        """An array of one of NumPy's `kinds` of type. None in `shape` stands for any length."""
        self.require(name in self._fields, f"it has no {name!r}")
        array = self._fields[name]
        fits = array.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        )
        self.require(fits and array.dtype.kind in kinds, f"{name!r} has the wrong shape or type")
        return array

    def array(self, name: str, shape: tuple[int | None, ...], infinite: bool = False) -> Array:
        """Floating-point numbers, in this machine's byte order."""
        array = self.field(name, "f", shape)
        ends = np.array([array.min(initial=0), array.max(initial=0)])
        self.require(
            (~np.isnan(ends) if infinite else np.isfinite(ends)).all(), f"{name!r} is not finite"
        )
        return np.asarray(array, checks.working_dtype(name, array.dtype), order="C")

    def integer(self, name: str) -> int:
        return int(self.field(name, "iu", ()))

    def text(self, name: str) -> str:
        return str(self.field(name, "U", ()))
