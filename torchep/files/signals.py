"""Samples, pilots, taps and constellation points from files."""

import math
from pathlib import Path

import numpy as np

from torchep.checks import check_integer
from torchep.files.arrays import as_table, from_variables, load
from torchep.files.columns import Recording, to_recording
from torchep.files.containers import identify
from torchep.files.errors import reading, warn
from torchep.files.radio import RAW_SUFFIXES, read_raw
from torchep.files.sigmf_files import is_sigmf
from torchep.files.sigmf_samples import read_sigmf
from torchep.files.table import Table, channel_table, read_table
from torchep.files.text import StrPath, is_text
from torchep.files.values import find_invalid
from torchep.files.variables import Variable, choose_variable, split_variable
from torchep.files.wav import is_wav, read_wav
from torchep.limits import MAX_BRANCHES, MAX_SAMPLES

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_LONG = 2**20


def read_signal(
    path: StrPath, *, variable: str | None = None, sample_format: str | None = None
) -> np.ndarray:
    """Read a vector of finite numbers from NumPy, MATLAB, Octave, SigMF, WAV, raw or text files.

    Args:
        path: the file, or `file:name` to give `variable` along with it.
        variable: a variable, or a column's name or number; two of them, "I,Q", are the parts
            of a complex signal.
        sample_format: marks the file as raw samples of this type, such as "cf32" or "ci16".

    Returns:
        A real or complex array [samples]. A recording longer than 2²⁰ samples keeps the type
        that it was stored in, and stays a read-only memory map where the format allows.
        Anything shorter is an ordinary array of floats.
    """
    return read_recording(path, variable=variable, sample_format=sample_format).samples


def read_recording(
    path: StrPath,
    *,
    variable: str | None = None,
    sample_format: str | None = None,
    branches: int = 1,
) -> Recording:
    """Read samples as `read_signal` does, together with the sample rate that the file states.

    With several `branches` the file has a column, row or channel for each antenna, and the
    samples are [samples, branches]. With one they are [samples].
    """
    branches = check_integer("branches", branches, 1, MAX_BRANCHES)
    file, variable = split_variable(path, variable)
    with reading(file, "signal"):
        source, name = _open(file, variable, sample_format, branches)
        if isinstance(source, list):
            signal, rate = from_variables(file, source, name, branches)
        else:
            signal, rate = to_recording(source, name, branches)
        if not 0 < signal.size <= MAX_SAMPLES:
            raise ValueError(f"expected 1 to {MAX_SAMPLES:,} values, got {signal.size:,}")
        check_finite("values", signal)
        if signal.size > _LONG:
            return Recording(signal, rate)
        single = signal.dtype.char in "fF"
        real, paired = (np.float32, np.complex64) if single else (np.float64, np.complex128)
        return Recording(np.array(signal, paired if np.iscomplexobj(signal) else real), rate)


def read_bits(path: StrPath, length: int) -> np.ndarray:
    """Read messages as uint8 [frames, `length`], from a vector or a matrix either way round."""
    file, variable = split_variable(path)
    with reading(file, "file of bits"):
        source, column = _open(file, variable, None, 1)
        if isinstance(source, list):
            is_column = len(source) == 1 and str(column).isdecimal()
            name, column = (None, column) if is_column else (column, None)
            chosen = choose_variable(source, name, "bits", lambda x: math.prod(x) >= length, file)
            source = as_table(file, load(chosen), 1)
        values = np.delete(source.values, list(source.unused), 1)
        if length in values.shape and not (column or source.faults or values[-1, 0] not in (0, 1)):
            bits = (values if values.shape[1] == length else values.T).ravel()
        else:
            bits = to_recording(source, column, 1).samples
        if bits.size == 0 or bits.size % length:
            raise ValueError(f"expected whole messages of {length:,} bits, got {bits.size:,}")
        for index in np.flatnonzero((bits != 0) & (bits != 1))[:1]:
            raise ValueError(f"bits must be 0 or 1, got {bits[index]} at index {index}")
        return (bits == 1).view(np.uint8).reshape(-1, length)


def check_finite(name: str, signal: np.ndarray) -> None:
    """Raise for the first value that is not finite, without an array of the signal's size."""
    if invalid := find_invalid(signal):
        raise ValueError(f"{name} must be finite, got {invalid[1]} at index {invalid[0]}")


def _open(
    file: Path, name: str | None, sample_format: str | None, branches: int
) -> tuple[Table | list[Variable], str | None]:
    """Return the file's columns or variables, and the name to look for among them."""
    if sample_format is None and is_sigmf(file):
        with reading(file, "SigMF recording"):
            return read_sigmf(file, name)
    sample_format = sample_format or RAW_SUFFIXES.get(file.suffix.lower())
    container = identify(file, is_raw=sample_format is not None)
    if is_wav(file):
        return _wav_table(file, is_paired=branches == 1, is_named=name is not None), name
    if container and sample_format:
        raise ValueError(f"this is a {container.kind}, not raw {sample_format} samples")
    if container:
        with reading(file, container.kind):
            return container.variables(file), name
    if sample_format is None and (file.suffix.lower() in _TEXT_SUFFIXES or is_text(file)):
        return read_table(file, name), name
    if name is not None:
        raise ValueError(f"raw samples have no variables, got the name {name!r}")
    samples = read_raw(file, sample_format)
    if len(samples) % branches:
        raise ValueError(f"{len(samples):,} samples cannot be {branches} interleaved branches")
    return channel_table(file, samples.reshape(-1, branches), None), None


def _wav_table(file: Path, is_paired: bool, is_named: bool) -> Table:
    with reading(file, "WAV file"):
        table = channel_table(file, *read_wav(file))
    if not is_paired or len(table.names) != 2:
        return table
    left, right = table.values[:: 1 + len(table.values) // 4099].T
    if not is_named and left.any() and np.array_equal(left, right):
        warn(
            file, f"both channels are the same, and are read as I and Q; name one as {file.name}:1"
        )
    return table._replace(names=["I", "Q"])
