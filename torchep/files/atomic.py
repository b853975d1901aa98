"""Writing that leaves either the old file or the whole new one, whenever the process dies."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchep.files.text import StrPath


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a hidden sibling of `path` to write to; it replaces `path` if the block succeeds.

    The sibling has the same suffix, for writers that choose their format by it. Missing folders
    are created, and a symbolic link is written through.
    """
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path}: expected a file to write, got a folder")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".partial-{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        yield temporary
        _flush(temporary, os.O_RDWR)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # Windows and some network drives cannot flush a folder.
        _flush(target.parent, os.O_RDONLY)


def write_text(path: StrPath, text: str) -> None:
    """Write `text` atomically as UTF-8, with its line ends as they are."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode("utf-8"))


def remove_partial_files(folder: Path) -> None:
    """Delete what killed writers left in `folder`, which the caller must hold alone."""
    for leftover in folder.glob(".partial-" + "[0-9a-f]" * 16 + ".*"):
        leftover.unlink()


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
