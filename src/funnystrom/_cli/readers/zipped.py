"""Zip archives that hold one file, which is unpacked and then read like any other."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from funnystrom._cli.readers.base import blaming_damage
from funnystrom._support import checks

_KIND = "a zip or .npz file"
_NAMED = 5  # files in one message
_SPREADSHEET_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}  # Excel's, OpenDocument's


def is_npz(path: str) -> bool:
    """Whether a zip archive holds nothing but .npy files."""
    with blaming_damage(_KIND), zipfile.ZipFile(path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


@contextmanager
def unpacked(path: str) -> Iterator[tuple[str, str]]:
    """The name of the only file in an archive, and the path of a temporary copy of it."""
    with blaming_damage(_KIND):
        archive = zipfile.ZipFile(path)
    with archive, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        member = _only_file(archive)
        checks.fits_in_memory("unpacking it", member.file_size, "unpack it first")
        # The name in the archive may lead anywhere, so the copy takes only its extensions.
        extensions = PurePosixPath(member.filename.replace("\\", "/")).suffixes[-2:]
        copy = Path(folder, "".join(["unpacked", *extensions]))
        with open(copy, "wb") as target, blaming_damage(_KIND), archive.open(member) as source:
            shutil.copyfileobj(source, target)
        yield member.filename, str(copy)


def _only_file(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    if _SPREADSHEET_PARTS & set(archive.namelist()):
        raise ValueError("it is a spreadsheet; save the sheet as CSV")
    members = [member for member in archive.infolist() if not _is_clutter(member)]
    if not members:
        raise ValueError("it is a zip archive with no file in it")
    if len(members) > 1:
        names = ", ".join(repr(member.filename) for member in members[:_NAMED])
        rest = ", ..." if len(members) > _NAMED else ""
        raise ValueError(f"it holds {len(members)} files ({names}{rest}); unpack the one to read")
    if members[0].flag_bits & 1:  # the zip format's mark of encryption
        raise ValueError("it is encrypted; unpack it first")
    return members[0]


def _is_clutter(member: zipfile.ZipInfo) -> bool:
    """Whether it is a folder, or one of the files that macOS and Windows add unasked."""
    name = PurePosixPath(member.filename).name
    return member.is_dir() or name.startswith("._") or name in (".DS_Store", "Thumbs.db")
