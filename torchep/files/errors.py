"""Errors and warnings that name their file."""

import errno
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchep.files.text import StrPath

_NO_MEMORY = (
    "can't allocate memory",
    "not enough memory",
    "out of memory",
    "bad_alloc",
    "memory allocation failed",
    "could not allocate",
)


def warn(path: StrPath, message: str) -> None:
    """Warn of a file that has another reading than the one taken."""
    warnings.warn(_located(path, message), stacklevel=2)


def line_error(path: StrPath, number: int, message: str) -> ValueError:
    """Return the error for a fault on one line of a file."""
    return ValueError(f"{path}, line {number}: {message}")


def is_out_of_memory(error: BaseException) -> bool:
    """Torch, HDF5 and the operating system each have their own way to say so."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    text = str(error).lower()
    return isinstance(error, RuntimeError | OSError) and any(each in text for each in _NO_MEMORY)


@contextmanager
def reading(path: StrPath, kind: str) -> Iterator[None]:
    """Put the file's name on errors, and make a damaged file a ValueError.

    Format libraries answer damage with whichever exception comes first, so none can be singled out.
    """
    try:
        yield
    except (FileNotFoundError, PermissionError, ImportError, Warning):
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        if reason.startswith((f"{path}:", f"{path},")):
            raise
        if is_out_of_memory(error):
            raise MemoryError(f"{path}: too little memory is free to read it ({reason})") from None
        if type(error) is ValueError:
            raise ValueError(_located(path, reason)) from None
        raise ValueError(
            f"{path}: not a readable {kind}; truncated or damaged? ({reason})"
        ) from error


def _located(path: StrPath, message: str) -> str:
    return f"{path}{',' if message.startswith('line ') else ':'} {message}"
