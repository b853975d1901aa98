"""The one place where bytes become text."""

import codecs
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from torchep.limits import MAX_TEXT_BYTES

StrPath = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Without a mark, the zero bytes of the first two ASCII characters give the width and order.
_ZERO_PATTERNS = {
    "x000": "utf-32-le",
    "000x": "utf-32-be",
    "x0x0": "utf-16-le",
    "0x0x": "utf-16-be",
}


def file_size(path: StrPath, limit: int | None = None) -> int:
    """Return the size in bytes of a regular file, which must not exceed `limit`."""
    status = Path(path).stat()
    if stat.S_ISDIR(status.st_mode):
        raise ValueError(f"{path}: expected a file, got a folder")
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"{path}: expected a regular file, got a pipe or a device")
    if limit is not None and status.st_size > limit:
        raise ValueError(f"{path}: the file has {status.st_size:,} bytes; the limit is {limit:,}")
    return status.st_size


def decode(content: bytes) -> str:
    """Return bytes as `open_text` would read them."""
    return _with_line_feeds(content.decode(_marked_encoding(content), errors="replace"))


def _marked_encoding(start: bytes) -> str:
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    zeros = "".join("x" if byte else "0" for byte in start[:4])
    return marked or _ZERO_PATTERNS.get(zeros, "utf-8")


def _start(path: StrPath) -> tuple[str, str]:
    """Return the file's encoding and its first few thousand characters."""
    with Path(path).open("rb") as stream:
        start = stream.read(4096)
    return _marked_encoding(start), decode(start)


def is_text(path: StrPath) -> bool:
    """Tell whether a file of unknown kind is text, and mostly ASCII as numbers are."""
    text = _start(path)[1]
    plain = sum(" " <= character <= "~" or character in "\t\r\n" for character in text)
    return "\0" not in text and plain >= 0.8 * len(text)


def _encoding(path: StrPath) -> str:
    encoding, text = _start(path)
    if "\0" in text:
        raise ValueError(f"{path}: expected text, but the file holds binary data")
    return encoding


@contextmanager
def open_text(path: StrPath, *, limit: int = MAX_TEXT_BYTES) -> Iterator[TextIO]:
    """Open a file of numbers, with every kind of line end read as a line feed.

    Bytes that do not decode become U+FFFD. They are harmless in a title or a comment, whatever
    its code page, and cannot be mistaken for a digit.
    """
    file_size(path, limit)
    with Path(path).open(encoding=_encoding(path), errors="replace") as stream:
        yield stream


def read_text(path: StrPath) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a byte-order mark and with any line ends.

    A legacy code page is refused, since nothing in the file says which one it is.
    """
    file_size(path, MAX_TEXT_BYTES)
    encoding = _encoding(path)
    try:
        return _with_line_feeds(Path(path).read_bytes().decode(encoding))
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(encoding, errors="replace")
        line = _with_line_feeds(before).count("\n") + 1
        raise ValueError(
            f"{path}, line {line}: byte 0x{error.object[error.start]:02x} is not valid "
            f"{encoding.removesuffix('-sig').upper()}; save the file as UTF-8"
        ) from None


def _with_line_feeds(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
