"""Samples, pilots, taps and constellation points from files."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchep.checks import check_integer
from torchep.files.columns import combine, to_branches, to_vector
from torchep.files.containers import identify
from torchep.files.radio import RAW_SUFFIXES, is_sigmf, read_raw, read_sigmf
from torchep.files.table import read_table
from torchep.files.text import StrPath, is_text
from torchep.files.variables import (
    Variable,
    check_loadable,
    choose_variable,
    reading,
    split_variable,
)
from torchep.files.wav import is_wav, read_wav
from torchep.limits import MAX_BRANCHES, MAX_SAMPLES

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_CHUNK = 2**20

_Flatten = Callable[..., np.ndarray]  # as `to_vector`
_Suits = Callable[[tuple[int, ...]], bool]


class Recording(NamedTuple):
    """`samples` [samples] or [samples, branches], and the file's `sample_rate` in Hz or None."""

    samples: np.ndarray
    sample_rate: float | None = None


def read_signal(
    path: StrPath, *, variable: str | None = None, sample_format: str | None = None
) -> np.ndarray:
    """Read a vector of finite numbers from `.npy`, `.npz`, `.mat`, SigMF, raw samples or text.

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
    flatten: _Flatten = to_vector if branches == 1 else partial(to_branches, count=branches)
    suits = _is_signal if branches == 1 else lambda shape: len(shape) > 1 and branches in shape
    signal, rate = _read(file, variable, sample_format, flatten, suits)
    if not 0 < signal.size <= MAX_SAMPLES:
        raise ValueError(f"{file}: expected 1 to {MAX_SAMPLES:,} values, got {signal.size:,}")
    check_finite(f"{file}: values", signal)
    if signal.size > _CHUNK:
        return Recording(signal, rate)
    single = signal.dtype.char in "fF"
    real, paired = (np.float32, np.complex64) if single else (np.float64, np.complex128)
    return Recording(np.array(signal, paired if np.iscomplexobj(signal) else real), rate)


def read_bits(path: StrPath, length: int) -> np.ndarray:
    """Read messages as uint8 [frames, `length`], from a vector or a matrix either way round."""

    def in_order(table: np.ndarray, **choice: Any) -> np.ndarray:
        if table.ndim == 2 and length in table.shape:
            return (table if table.shape[1] == length else table.T).ravel()
        return to_vector(table, **choice)

    file, variable = split_variable(path)
    bits, _ = _read(file, variable, None, in_order, lambda shape: math.prod(shape) >= length)
    if bits.size == 0 or bits.size % length:
        raise ValueError(f"{file}: expected whole messages of {length:,} bits, got {bits.size:,}")
    for index in np.flatnonzero((bits != 0) & (bits != 1))[:1]:
        raise ValueError(f"{file}: bits must be 0 or 1, got {bits[index]} at index {index}")
    return (bits == 1).view(np.uint8).reshape(-1, length)


def check_finite(name: str, signal: np.ndarray) -> None:
    """Raise for the first value that is not finite, without an array of the signal's size."""
    for first in range(0, len(signal), _CHUNK):
        for index in first + np.nonzero(~np.isfinite(signal[first : first + _CHUNK]))[0][:1]:
            raise ValueError(f"{name} must be finite, got {signal[index]} at index {index}")


def _read(
    file: Path, variable: str | None, sample_format: str | None, flatten: _Flatten, suits: _Suits
) -> Recording:
    if sample_format is None and is_sigmf(file):
        with reading(file, "SigMF recording"):
            samples, rate = read_sigmf(file)
            channels = samples.reshape(len(samples), -1)
            names = [f"channel{index + 1}" for index in range(channels.shape[1])]
            return Recording(flatten(channels, header=names, column=variable), rate)
    sample_format = sample_format or RAW_SUFFIXES.get(file.suffix.lower())
    container = identify(file)
    if is_wav(file):
        with reading(file, "WAV file"):
            channels, rate = read_wav(file)
            names = (
                ["I", "Q"]
                if channels.shape[1] == 2
                else [f"channel{n + 1}" for n in range(channels.shape[1])]
            )
            return Recording(flatten(channels, header=names, column=variable), rate)
    if container and sample_format is None:
        with reading(file, container.kind):
            variables = container.variables(file)
            return Recording(_from_variables(variables, variable, file, flatten, suits))
    if sample_format is None and (file.suffix.lower() in _TEXT_SUFFIXES or is_text(file)):
        table = read_table(file, commas_separate=variable is not None)
        with reading(file, "table"):
            return Recording(flatten(table.values, header=table.header, column=variable))
    with reading(file, "raw file"):
        if container:
            raise ValueError(f"this is a {container.kind}, not raw {sample_format} samples")
        if variable is not None:
            raise ValueError(f"raw samples have no variables, got the name {variable!r}")
        return Recording(flatten(read_raw(file, sample_format)))


def _from_variables(
    variables: list[Variable], name: str | None, file: Path, flatten: _Flatten, suits: _Suits
) -> np.ndarray:
    def load(wanted: str | None, column: str | None = None) -> np.ndarray:
        chosen = choose_variable(variables, wanted, "signal", suits, file)
        if 0 in chosen.shape:
            raise ValueError(f"{chosen} is empty")
        values = chosen.load()
        if not isinstance(values, np.ndarray):
            check_loadable(chosen.shape, 16)
            values = values.toarray()
        return flatten(values, column=column)

    if name and len(variables) == 1 and name.replace(",", "").isdigit():
        return load(None, column=name)
    if name and "," in name:
        return combine(*(load(part.strip()) for part in name.split(",", 1)))
    return load(name)


def _is_signal(shape: tuple[int, ...]) -> bool:
    sides = [size for size in shape if size != 1]
    return 0 not in sides and (len(sides) == 1 or (len(sides) == 2 and min(sides) == 2))
