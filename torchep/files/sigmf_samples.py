"""The samples of a SigMF recording, by version 1.2 of its specification.

The `sigmf` library is not used: it reads header bytes as samples and joins all captures.
"""

import hashlib
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchep.checks import check_integer, check_positive
from torchep.files.errors import warn
from torchep.files.sigmf_files import open_recording
from torchep.files.table import Table, channel_table
from torchep.files.variables import check_loadable

_DATATYPE = re.compile(r"([cr])(f32|f64|[iu]8|[iu]16|[iu]32)(?:_([lb])e)?")
_START = "core:sample_start"

_Fields = dict[str, Any]


def read_sigmf(path: Path, variable: str | None) -> tuple[Table, str | None]:
    """Return the channels, with integers scaled to ±1, and what of `variable` names channels.

    `variable` may also list a recording in an archive, and `capture=2` or `capture=all`.
    """
    words = [word.strip() for word in variable.split(",")] if variable else []
    metadata, data, words = open_recording(path, words)
    fields = metadata["global"]
    datatype = _DATATYPE.fullmatch(str(fields.get("core:datatype")).strip().lower())
    if not datatype:
        got = fields.get("core:datatype")
        raise ValueError(f"core:datatype must be a type such as cf32_le, got {got!r:.40}")
    part = np.dtype(
        f"{'>' if datatype[3] == 'b' else '<'}{datatype[2][0]}{int(datatype[2][1:]) // 8}"
    )
    channels, is_complex = _count(fields, "core:num_channels", 1), datatype[1] == "c"
    rate = _number(fields.get("core:sample_rate"))
    rate = check_positive("core:sample_rate", rate) if rate else None
    if (claimed := fields.get("core:sha512")) and hashlib.sha512(
        data.data
    ).hexdigest() != claimed.lower():
        raise ValueError("the samples do not have the hash in core:sha512; truncated or damaged?")

    captures = metadata.get("captures") or [{}]
    spans = _spans(path, fields, captures, len(data), channels * part.itemsize * (1 + is_complex))
    wanted = [word.lower().removeprefix("capture=") for word in words if _is_capture(word)]
    if not wanted:
        _check_joins(path, captures, rate)
    elif wanted != ["all"]:
        spans = [spans[check_integer("capture", _number(wanted[0]), 1, len(spans)) - 1]]
    samples = _decode(_gather(data, spans).view(part), is_complex).reshape(-1, channels)
    column = ",".join(word for word in words if not _is_capture(word))
    return channel_table(path, samples, rate), column or None


def _is_capture(word: str) -> bool:
    return word.lower().startswith("capture=")


def _number(value: Any) -> Any:
    """Numbers are also written as 1e6, 16.0 or "16"."""
    if isinstance(value, str) and re.fullmatch(r" *[0-9]+\.?[0-9]*([eE][+-]?[0-9]+)? *", value):
        value = float(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _count(fields: _Fields, key: str, least: int = 0) -> int:
    return least if fields.get(key) is None else check_integer(key, _number(fields[key]), least)


def _spans(
    path: Path, fields: _Fields, captures: list[_Fields], size: int, width: int
) -> list[tuple[int, int]]:
    """The first byte and the end of each capture, whose samples have `width` bytes."""
    starts = [_count(capture, _START) for capture in captures]
    if starts != sorted(starts):
        raise ValueError(f"the captures must be sorted by {_START}, got {starts[:20]}")
    # The offset is the index of the file's first sample; writers differ on whether starts count it.
    offset = _count(fields, "core:offset")
    starts = [start - offset * (starts[0] >= offset) for start in starts]
    headers = np.cumsum([0, *(_count(each, "core:header_bytes") for each in captures)]).tolist()
    firsts = [start * width + header for start, header in zip(starts, headers[1:], strict=True)]
    ends = [start * width + header for start, header in zip(starts[1:], headers[1:], strict=False)]
    size -= _count(fields, "core:trailing_bytes")
    if size < firsts[-1] + width * (len(starts) == 1):
        raise ValueError(f"the samples end before capture {len(starts)} begins; truncated?")
    if rest := (size - firsts[-1]) % width:
        warn(path, f"the last {rest} bytes are not a whole sample")
    firsts[0] *= bool(headers[1])  # Samples before the first capture are still samples.
    return list(zip(firsts, [*ends, size - rest], strict=True))


def _check_joins(path: Path, captures: list[_Fields], rate: float | None) -> None:
    """Refuse captures that are not one stretch of one signal."""
    advice = f"name one as {path.name}:capture=1, or join them with capture=all"
    for number, (earlier, later) in enumerate(pairwise(captures), 2):
        samples = _count(later, _START) - _count(earlier, _START)
        tunings = [_number(each.get("core:frequency")) for each in (earlier, later)]
        if None not in tunings and tunings[0] != tunings[1]:
            change = f"the frequency {tunings[1]:,} Hz, after {tunings[0]:,} Hz"
            raise ValueError(f"capture {number} has {change}; {advice}")
        keys = [
            "core:global_index" if "core:global_index" in x else _START for x in (earlier, later)
        ]
        if lost := _count(later, keys[1]) - _count(earlier, keys[0]) - samples:
            raise ValueError(f"capture {number} follows a gap of {lost:,} samples; {advice}")
        # A computer's clock is less sure than a count of samples, so it only gives a warning.
        stamps = [each.get("core:datetime") for each in (earlier, later)]
        if _START in keys and rate and (gap := _gap(stamps, samples, rate)):
            return warn(
                path, f"by its time, capture {number} follows a gap of {gap:.3g} s; {advice}"
            )
    return None


def _gap(stamps: list[Any], samples: int, rate: float) -> float:
    """The seconds between two timestamps that neither the samples nor rounding explain."""
    form = r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:[0-5]\d(?:\.(\d{1,9}))?)\d*(?:Z|\+00:00)?"
    first, second = (re.fullmatch(form, str(stamp)) for stamp in stamps)
    if not first or not second:
        return 0
    elapsed = (np.datetime64(second[1], "ns") - np.datetime64(first[1], "ns")).astype(int) / 1e9
    rounding = 10.0 ** -max(len(first[2] or ""), len(second[2] or ""))
    gap = elapsed - samples / rate
    return gap if abs(gap) >= max(0.9 * rounding, 0.5 / rate, 1e-4 * samples / rate) else 0


def _gather(data: np.ndarray, spans: list[tuple[int, int]]) -> np.ndarray:
    if all(end == first for (_, end), (first, _) in pairwise(spans)):
        return data[spans[0][0] : spans[-1][1]]
    check_loadable((spans[-1][1],), 1)
    return np.concatenate([data[first:end] for first, end in spans])


def _decode(parts: np.ndarray, is_complex: bool) -> np.ndarray:
    if parts.dtype.kind != "f":
        check_loadable(parts.shape, 4)
        scale, is_unsigned = 2.0 ** (1 - 8 * parts.itemsize), parts.dtype.kind == "u"
        parts = np.array(parts, np.float32)
        parts *= scale
        parts -= is_unsigned
    return parts.view(f"{parts.dtype.byteorder}c{2 * parts.itemsize}") if is_complex else parts
