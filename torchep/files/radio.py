"""Raw samples, as GNU Radio and the tools of software radios write them."""

from pathlib import Path

import numpy as np

from torchep.checks import check_choice
from torchep.files.errors import warn
from torchep.files.values import combine
from torchep.files.variables import check_loadable

# SigMF's names: complex or real, then the type of one part. All are little-endian.
_PARTS = {"f32": "<f4", "f64": "<f8", "i8": "i1", "i16": "<i2", "i32": "<i4", "u8": "u1"}
SAMPLE_FORMATS = tuple(kind + part for kind in "cr" for part in _PARTS)
RAW_SUFFIXES = {
    **{f".{name}": name for name in SAMPLE_FORMATS},
    **dict.fromkeys([".cfile", ".fc32", ".32fc", ".complex", ".c64"], "cf32"),
    **dict.fromkeys([".cs16", ".sc16", ".16sc"], "ci16"),
    **dict.fromkeys([".cs8", ".sc8"], "ci8"),
    **{".fc64": "cf64", ".f32": "rf32", ".f64": "rf64", ".s16": "ri16"},
}


def read_raw(path: Path, sample_format: str | None) -> np.ndarray:
    """Read headerless samples. Without a format they must look like GNU Radio's complex floats."""
    name = (sample_format or "cf32").lower().removesuffix("_le")
    name = check_choice("sample_format", RAW_SUFFIXES.get(f".{name}", name), SAMPLE_FORMATS)
    part, is_complex = np.dtype(_PARTS[name[1:]]), name[0] == "c"
    width = part.itemsize * (1 + is_complex)
    count, rest = divmod(path.stat().st_size, width)
    if count == 0:
        raise ValueError(f"the file is shorter than one {name} sample")
    parts = np.memmap(path, part, "r", shape=(count * (1 + is_complex),))
    if sample_format is None:
        advice = f"give sample_format, one of {', '.join(SAMPLE_FORMATS)}"
        if rest or not _look_like_floats(parts):
            raise ValueError(f"the format is not known; if these are raw samples, {advice}")
        if path.suffix.lower() != ".iq":
            warn(path, f"read as interleaved float32 I/Q; if it is not, {advice}")
    elif rest:  # A recorder that is stopped can leave half a sample.
        warn(path, f"the last {rest} bytes are not a whole {name} sample")
    if part.kind == "f":
        return parts.view(f"<c{width}") if is_complex else parts
    if part.kind == "u":
        check_loadable(parts.shape, 4)
        centred = np.subtract(parts, 127.5, dtype=np.float32)
        return centred.view(np.complex64) if is_complex else centred
    return combine(parts[0::2], parts[1::2]) if is_complex else parts


def _look_like_floats(parts: np.ndarray) -> bool:
    """Other types, read as float32, give NaN or magnitudes spread over dozens of decades."""
    middle = len(parts) // 2
    sample = np.concatenate([parts[: 2**12], parts[middle : middle + 2**12]])
    if not np.isfinite(sample).all():
        return False
    decades = np.log10(np.abs(sample[sample != 0]))
    if decades.size == 0:
        return True
    low, high = np.percentile(decades, [30, 100])
    return bool(-20 < high < 12 and high - low < 20)
