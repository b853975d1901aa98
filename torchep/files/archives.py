"""PyTorch files of tensors and plain values, read without running anything that they hold."""

import io
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchep.files.atomic import atomic_path
from torchep.files.errors import is_out_of_memory, reading
from torchep.files.text import StrPath, file_size

MAX_ARCHIVE_BYTES = 2**28

_PLAIN = "more than tensors and plain values"


def write_archive(contents: dict[str, Any], path: StrPath) -> None:
    """Write `contents` atomically, if `read_archive` can read it back."""
    # Given a path, torch would record the temporary file's name inside the archive.
    buffer = io.BytesIO()
    try:
        torch.save(contents, buffer)
        torch.load(io.BytesIO(buffer.getvalue()), map_location="cpu", weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError):
        raise ValueError(f"{path}: not written, since it would hold {_PLAIN}") from None
    with atomic_path(path) as temporary:
        temporary.write_bytes(buffer.getvalue())


def read_archive(path: StrPath, kind: str) -> dict[str, Any]:
    """Return the dictionary in a file, with its tensors on the CPU. `kind` names it in errors."""
    file_size(path, MAX_ARCHIVE_BYTES)
    with reading(path, "PyTorch file"):
        return _read(path, kind)


def _read(path: StrPath, kind: str) -> dict[str, Any]:
    data = Path(path).read_bytes()
    if data[:1] == pickle.PROTO:
        raise ValueError(f"{path}: not {kind} but a pickle, which could run code and is not read")
    if not b"PK\x03\x04".startswith(data[:4]):
        raise ValueError(f"{path}: not {kind}, nor any PyTorch file")
    _check_zip(path, data)
    try:
        with warnings.catch_warnings(action="ignore"):
            contents = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(
            f"{path}: not {kind}: it holds {_PLAIN}, which could run code and is not read"
        ) from None
    except Exception as error:  # torch has no error type for an archive that it cannot read
        if is_out_of_memory(error):
            raise
        raise ValueError(f"{path}: not {kind}, nor a PyTorch file of tensors") from None
    if not isinstance(contents, dict):
        raise ValueError(f"{path}: not {kind}: it holds a {type(contents).__name__}")
    return contents


def check_format(
    path: StrPath, contents: dict[str, Any], kind: str, name: str, version: int
) -> None:
    """Refuse contents whose "format" is not `name`, or whose "version" is not up to `version`."""
    if not isinstance(contents.get("format"), str) or contents["format"] != name:
        raise ValueError(f"{path}: not {kind}")
    found = contents.get("version")
    if type(found) is not int or found < 1:
        raise ValueError(f"{path}: the file is damaged: its format version is {found!r:.20}")
    if found > version:
        raise ValueError(
            f"{path}: has format version {found}, but this torchep reads up to version {version}; "
            "upgrade torchep"
        )


def _check_zip(path: StrPath, data: bytes) -> None:
    """torch verifies no checksum, so a flipped bit would load as another weight."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            damaged = size <= MAX_ARCHIVE_BYTES and archive.testzip() is not None
    except MemoryError:
        raise
    except Exception:  # zipfile raises half a dozen types, by where the damage lies
        size, damaged = 0, True
    if damaged:
        raise ValueError(f"{path}: the file is truncated or damaged")
    if size > MAX_ARCHIVE_BYTES:
        raise ValueError(f"{path}: unpacks to {size:,} bytes; the limit is {MAX_ARCHIVE_BYTES:,}")
