"""WAV files as recorders leave them.

`scipy.io.wavfile` believes the length fields, which a recorder that streams, is stopped or passes
4 GiB leaves wrong, and it reads neither A-law nor µ-law.
"""

import mmap
import re
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchep.files.errors import warn
from torchep.files.variables import check_loadable

_PCM, _FLOAT, _A_LAW, _MU_LAW, _EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
_CODECS = {2: "ADPCM", 0x11: "IMA ADPCM", 0x31: "GSM", 0x50: "MPEG", 0x55: "MP3"}
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
_TRAILER_NAME = re.compile(rb"LIST|id3 |ID3 |cue |auxi|bext|iXML|JUNK|PEAK|smpl|_PMX")
_TRAILER_BYTES = 2**16
_ID3V1_BYTES = 128


def is_wav(path: Path) -> bool:
    """Tell a WAV file by its first bytes."""
    with path.open("rb") as stream:
        start = stream.read(12)
    return start[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and start[8:] == b"WAVE"


def read_wav(path: Path) -> tuple[np.ndarray, float | None]:
    """Return the samples [samples, channels], integers in counts, and the sample rate in Hz."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        order = ">" if data[:4] == b"RIFX" else "<"
        chunks: dict[bytes, tuple[int, int]] = {}
        for name, start, size in _chunks(data, order, 12):
            chunks.setdefault(name, (start, size))
            if chunks.keys() >= {b"fmt ", b"data"}:
                break
        else:
            missing = "data" if b"fmt " in chunks else "fmt"
            raise ValueError(f"the WAV file has no {missing} chunk; truncated?")
        start, size = chunks[b"fmt "]
        coding, channels, rate, width, is_padded = _format(
            data[start : start + min(size, 40)], order
        )
        start, claimed = chunks[b"data"]
        if b"ds64" in chunks and claimed == 2**32 - 1:
            (claimed,) = struct.unpack_from("<Q", data, chunks[b"ds64"][0] + 8)
        size = _data_size(data, order, start, claimed)
    count = size // (channels * width)
    if count == 0:
        raise ValueError("the WAV file holds no samples")
    if abs(size - claimed) >= channels * width and not _is_placeholder(claimed):
        claim = f"the header claims {claimed // (channels * width):,} samples"
        warn(path, f"{claim}, but the file holds {count:,}, which are read")
    stored: np.ndarray = np.memmap(path, np.uint8, "r", start, (count * channels, width))
    if is_padded:  # ALSA leaves the top byte spare, and others the bottom one.
        stored, order = stored if order == "<" else stored[:, ::-1], "<"
        stored = stored[:, :3] if stored[:, 0].any() else stored[:, 1:]
    return _decode(stored, coding, order).reshape(count, channels), float(rate) or None


def _chunks(data: mmap.mmap, order: str, place: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield each chunk's name, and the start and claimed size of its content."""
    while place + 8 <= len(data) and _CHUNK_NAME.match(data, place):
        name, size = struct.unpack_from(f"{order}4sI", data, place)
        yield name, place + 8, size
        place = _padded(data, place + 8 + size, size)


def _padded(data: mmap.mmap, end: int, size: int) -> int:
    """A chunk of odd size should be followed by a spare byte, which some writers leave out."""
    return end + (size % 2 and not _CHUNK_NAME.match(data, end))


def _format(content: bytes, order: str) -> tuple[int, int, int, int, bool]:
    """Return the coding, the channels, the rate, a value's bytes, and if one of those is spare."""
    coding, channels, rate, _, block, bits = struct.unpack_from(f"{order}HHIIHH", content)
    if coding == _EXTENSIBLE:
        coding = max(struct.unpack_from(f"{order}HH", content, 24))  # either half, if big-endian
    if coding not in (_PCM, _FLOAT, _A_LAW, _MU_LAW):
        codec = _CODECS.get(coding, f"codec 0x{coding:x}")
        raise ValueError(f"WAV compressed with {codec} is not read; convert it to PCM")
    width = -(-bits // 8)
    widths = {_PCM: (1, 2, 3, 4, 8), _FLOAT: (4, 8)}.get(coding, (1,))
    if channels == 0 or width not in widths:
        raise ValueError(f"the header claims {channels} channels of {bits} bits; damaged?")
    is_padded = (width, block) == (3, 4 * channels)
    return coding, channels, rate, width + is_padded, is_padded


def _is_placeholder(size: int) -> bool:
    """Writers that cannot seek back put zero, or nearly the largest 32-bit number."""
    return size == 0 or any(limit - 2**16 <= size <= limit + 2**6 for limit in (2**31, 2**32))


def _data_size(data: mmap.mmap, order: str, start: int, claimed: int) -> int:
    """Believe the claim if whole chunks follow it; otherwise the samples reach the last chunks."""
    end = len(data) - _ID3V1_BYTES * (data[-_ID3V1_BYTES:][:3] == b"TAG")

    def only_chunks_follow(place: int) -> bool:
        for _, content, size in _chunks(data, order, place):
            place = content + size
        return 0 <= end - place <= 1

    after = start + claimed
    if after <= end:
        after = _padded(data, after, claimed)
        is_named = _TRAILER_NAME.match(data, after) or data[after : after + 3] == b"ID3"
        if after >= end or is_named or only_chunks_follow(after):
            return claimed
    names = _TRAILER_NAME.finditer(data, max(start, end - _TRAILER_BYTES))
    places = [found.start() for found in names]
    return next((place for place in places if only_chunks_follow(place)), end) - start


def _decode(stored: np.ndarray, coding: int, order: str) -> np.ndarray:
    """Turn bytes [values, width] into numbers; as a view of the file where NumPy has the type."""
    count, width = stored.shape
    if width in (2, 4, 8):
        return stored.view(f"{order}{'f' if coding == _FLOAT else 'i'}{width}")
    check_loadable((count,), 4 if width == 3 else 2)
    if width == 1:
        return _byte_values(coding)[stored]
    low, middle, high = stored.T if order == "<" else stored.T[::-1]
    values = np.array(high.view(np.int8), np.float32)  # It holds 24 bits exactly.
    for byte in (middle, low):
        values *= 256
        values += byte
    return values


def _byte_values(coding: int) -> np.ndarray:
    """The value of each byte: offset binary, or ITU-T G.711 on the scale of 16 bits."""
    byte = np.arange(256, dtype=np.int16)
    if coding == _PCM:
        return byte - 128
    code = byte ^ (0x55 if coding == _A_LAW else 0xFF)
    exponent, step = code >> 4 & 7, code & 15
    if coding == _A_LAW:
        size = np.where(exponent, (16 * step + 264) << np.maximum(exponent - 1, 0), 16 * step + 8)
    else:
        size = ((8 * step + 132) << exponent) - 132
    return np.where(byte & 0x80, size, -size)
