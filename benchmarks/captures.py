"""Recordings for benchmarks and tests, made without torchep."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat
from scipy.signal import lfilter, oaconvolve
from sigmf import SigMFFile

_SPAN = 16  # symbol periods on either side of a pulse's centre


def pulse(shape: str, times: np.ndarray, roll_off: float = 0.25) -> np.ndarray:
    """A root-raised-cosine, Gaussian or rectangular pulse at `times`, in symbol periods."""
    if shape == "gaussian":
        return np.exp(-2 * times**2)
    if shape == "rectangle":
        return ((times >= -0.5) & (times < 0.5)).astype(float)
    turn = np.pi * times
    return (1 - roll_off) * np.sinc((1 - roll_off) * times) + roll_off * sum(
        np.cos(turn + sign * np.pi / 4) * np.sinc(roll_off * times + sign / 4) for sign in (1, -1)
    )


def response(
    shape: str, samples_per_symbol: int, paths: Sequence[tuple[float, complex]]
) -> np.ndarray:
    """Unit-energy taps of a pulse sent over `paths` of (delay in symbol periods, gain)."""
    last = _SPAN + int(max(delay for delay, _ in paths)) + 1
    times = np.arange(-_SPAN * samples_per_symbol, last * samples_per_symbol) / samples_per_symbol
    taps = np.sum([gain * pulse(shape, times - delay) for delay, gain in paths], 0)
    return taps / np.linalg.norm(taps)


class Capture(NamedTuple):
    """A recording, and what a receiver that knows the channel and the noise colour would use."""

    samples: np.ndarray
    white_samples: np.ndarray
    white_taps: np.ndarray
    noise_var: float


def record(
    symbols: np.ndarray,
    taps: np.ndarray,
    snr_db: float,
    random: np.random.Generator,
    *,
    samples_per_symbol: int = 1,
    lead: int = 0,
    trail: int = 0,
    colour: float = 0.0,
) -> Capture:
    """Send unit-energy `symbols` through `taps`, with `lead` and `trail` samples of noise.

    `snr_db` is the energy of the taps over the noise power of a sample. `colour` is the
    correlation of the noise from one sample to the next.
    """
    impulses = np.zeros(len(symbols) * samples_per_symbol, symbols.dtype)
    impulses[::samples_per_symbol] = symbols
    clean = np.pad(oaconvolve(impulses, taps), (lead, trail))
    noise_var = float(np.sum(np.abs(taps) ** 2)) * 10 ** (-snr_db / 10) * (1 - colour**2)
    if np.iscomplexobj(clean):
        noise = random.normal(0, np.sqrt(noise_var / 2), 2 * len(clean)).view(complex)
    else:
        noise = random.normal(0, np.sqrt(noise_var), len(clean))
    samples = clean + lfilter([1], [1, -colour], noise)
    inverse = [1, -colour] if colour else [1]
    return Capture(samples, lfilter(inverse, [1], samples), np.convolve(taps, inverse), noise_var)


def channels_at_60_ghz(path: Path, length: int = 64) -> np.ndarray:
    """The 16 measured channels of `brno60ghz_CTF2.mat` at 1.76 GBd, not normalised: [16, length].

    Each is the window of its impulse response that holds the most energy.
    """
    responses = np.fft.ifft(loadmat(path)["CTF_mat"].reshape(16, -1)[:, 460:636])
    windows = responses[:, (np.arange(176)[:, None] + np.arange(length)) % 176]
    return windows[np.arange(16), np.sum(np.abs(windows) ** 2, -1).argmax(1)]


def write_sigmf(path: Path, samples: np.ndarray) -> Path:
    """Write complex samples with the `sigmf` library; return the metadata file."""
    data = path.with_suffix(".sigmf-data")
    samples.astype("<c8").tofile(data)
    recording = SigMFFile(data_file=data, global_info={"core:datatype": "cf32_le"})
    recording.add_capture(0)
    path.with_suffix(".sigmf-meta").write_text(recording.dumps())
    return path.with_suffix(".sigmf-meta")
