"""The two files of a SigMF recording: found beside each other, or inside an archive."""

import json
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from torchep.files.text import decode, file_size
from torchep.files.variables import check_loadable
from torchep.limits import MAX_TEXT_BYTES

_META, _DATA = ".sigmf-meta", ".sigmf-data"

_Members = dict[str, Callable[[], np.ndarray]]  # the bytes of each file, by its name


def is_sigmf(path: Path) -> bool:
    """Tell whether `path` is a SigMF file, or the base name of a recording."""
    if any(suffix.lower().startswith(".sigmf") for suffix in path.suffixes[-3:]):
        return True
    return not path.exists() and Path(f"{path}{_META}").is_file()


def open_recording(path: Path, words: list[str]) -> tuple[dict[str, Any], np.ndarray, list[str]]:
    """Return the metadata, the bytes of the dataset, and the `words` less a recording's name."""
    suffix = path.suffix.lower()
    if suffix == ".sigmf-collection":
        file_size(path)
        raise ValueError("this is a collection; name one of its recordings")
    if suffix in (_META, _DATA) or ".sigmf" not in path.name.lower():
        base = str(path.with_suffix("") if suffix in (_META, _DATA) else path)
        meta = path if suffix == _META else Path(base + _META)
        if suffix == _DATA and file_size(path) >= 0 and not meta.is_file():
            raise ValueError(f"its {_META} file is missing")
        file_size(meta, MAX_TEXT_BYTES)
        metadata = _parse(meta.read_bytes())
        dataset = path.with_name(_dataset_name(metadata, Path(base).name))
        if not dataset.is_file():
            raise ValueError(_missing(metadata, dataset.name))
        return metadata, _mapped(dataset, 0, file_size(dataset)), words

    file_size(path)
    members = _zip_members(path) if suffix == ".zip" else _tar_members(path)
    bases = [PurePosixPath(name.removesuffix(_META)) for name in members if name.endswith(_META)]
    bases = [base for base in bases if not base.name.startswith("._")]  # macOS adds these
    named = [base for base in bases if base.name in words or str(base) in words]
    if len(named or bases) != 1:
        names = [base.name for base in bases]
        names = names if len(set(names)) == len(names) else list(map(str, bases))
        advice = (
            f": {', '.join(names[:20])}; name one, as in {path.name}:{names[0]}" if names else ""
        )
        raise ValueError(f"the archive holds {len(bases)} recordings{advice}")
    (chosen,) = named or bases
    metadata = _parse(members[f"{chosen}{_META}"]().tobytes())
    member = str(chosen.with_name(_dataset_name(metadata, chosen.name)))
    if member not in members:
        raise ValueError(_missing(metadata, member))
    return metadata, members[member](), [x for x in words if x not in (chosen.name, str(chosen))]


def _parse(content: bytes) -> dict[str, Any]:
    try:
        metadata = json.loads(decode(content))
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}: the metadata is not JSON: {error.msg}") from None
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise ValueError("not a readable SigMF recording: its metadata has no 'global' object")
    return metadata


def _dataset_name(metadata: dict[str, Any], base: str) -> str:
    name = metadata["global"].get("core:dataset") or base + _DATA
    if not isinstance(name, str) or name != Path(name).name:
        raise ValueError(f"core:dataset must name a file in the same folder, got {name!r:.60}")
    return name


def _missing(metadata: dict[str, Any], name: str) -> str:
    if metadata["global"].get("core:metadata_only"):
        return "this is metadata only, without samples"
    return f"its {name} file is missing"


def _mapped(path: Path, start: int, size: int) -> np.ndarray:
    if start + size > path.stat().st_size:
        raise ValueError("the archive is truncated")
    return np.memmap(path, np.uint8, "r", start, (size,)) if size else np.empty(0, np.uint8)


def _tar_members(path: Path) -> _Members:
    def read(member: tarfile.TarInfo) -> np.ndarray:
        if is_plain and not member.issparse():
            return _mapped(path, member.offset_data, member.size)
        check_loadable((member.size,), 1)
        with tarfile.open(path) as archive:
            stream = archive.extractfile(member)
            assert stream is not None
            return np.frombuffer(stream.read(), np.uint8)

    with path.open("rb") as stream, tarfile.open(fileobj=stream) as archive:
        is_plain = archive.fileobj is stream
        files = [member for member in archive if member.isfile()]
    return {str(PurePosixPath(each.name)): lambda each=each: read(each) for each in files}  # type: ignore[misc]


def _zip_members(path: Path) -> _Members:
    def read(member: zipfile.ZipInfo) -> np.ndarray:
        check_loadable((member.file_size,), 1)
        with zipfile.ZipFile(path) as archive:
            return np.frombuffer(archive.read(member), np.uint8)

    with zipfile.ZipFile(path) as archive:
        files = archive.infolist()
    return {str(PurePosixPath(each.filename)): lambda each=each: read(each) for each in files}  # type: ignore[misc]
