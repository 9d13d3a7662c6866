"""From bytes to text: gzip, byte-order marks, code pages and line ends are dealt with here."""

import codecs
import gzip
import re
from io import BufferedReader

from funnystrom._cli.readers.base import blaming_damage
from funnystrom._support import checks

_CHUNK = 1 << 24
_COPIES = 6  # a bound on the memory that parsing takes, in lengths of the text
_MARKS = {  # UTF-32 comes first, since its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    rb"\x80[\x02-\x05]": "it is a pickle, which is never loaded; save the matrix with numpy.save",
    rb"\x93NUMPY|PK\x03\x04|MATLAB [57]\.|\x89HDF|PAR1\x15": (
        "only text is read through gzip; unpack it first"
    ),
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "only gzip and zip are read; unpack it first",
    rb"(?s).{257}ustar[\0 ]": "it is a tar archive; unpack it first",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")


def read(file: BufferedReader) -> str:
    """The whole text of a file, with every line ended by a line feed."""
    stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
    data = bytearray()
    while True:
        with blaming_damage("a gzip file"):
            chunk = stream.read(_CHUNK)
        if not chunk:
            break
        data += chunk
        checks.fits_in_memory("reading its text", _COPIES * len(data), "save it as .npy or .npz")
    for signature, complaint in _FOREIGN.items():
        if re.match(signature, data):
            raise ValueError(complaint)
    text = _decode(data).lstrip("\ufeff").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
    if _CONTROL.search(text, 0, 4096):
        raise ValueError("it is neither text nor an .npy, .npz, .mat, HDF5 or Parquet file")
    # Python's csv module writes \r\r\n on Windows, unless it is told not to.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.endswith("\n") else text + "\n"


def _decode(data: bytearray) -> str:
    if encoding := _wide_encoding(data):
        with blaming_damage(f"{encoding.upper()} text"):
            return data.decode(encoding)
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Digits and delimiters are the same in all code pages: a wrong guess only misspells words.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _wide_encoding(data: bytearray) -> str | None:
    """UTF-16 or UTF-32, known by its mark, or by the zero in every other byte of ASCII."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2], data[1:4096:2]
    if abs(odd.count(0) - even.count(0)) > len(even) / 2:
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    return None
