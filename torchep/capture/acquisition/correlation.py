"""A first, quick search: one piece of the pilots, at every delay and frequency."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.signal import find_peaks

from torchep.capture.frontend.baseband import Baseband, View

_WINDOW = 2**15  # symbols that are searched at once


class Peak(NamedTuple):
    """The piece begins at a `time` in symbols, and explains a `share` of the power there."""

    time: float
    frequency: float  # cycles a symbol
    share: float


def whitened(values: np.ndarray) -> np.ndarray:
    """`values` [..., A] on a scale near 1, with no direction louder than another."""
    values = values / max(np.abs(values).max(), 1e-300)
    if values.shape[-1] == 1:
        return values
    flat = values.reshape(-1, values.shape[-1])
    powers, directions = np.linalg.eigh(flat.conj().T @ flat / len(flat))
    return values @ (directions / np.sqrt(powers.clip(0) + 1e-6 * powers[-1] + 1e-300))


def matched(rows: np.ndarray, step: int) -> np.ndarray:
    """Rows [n, step·A] as samples [n·step, A], after a filter that suits most pulses."""
    samples = rows.reshape(len(rows) * step, -1)
    total = samples.astype(complex)
    for shift in range(1, step // 2 + 1):
        weight = 0.5 if 2 * shift == step else 1
        total[shift:] += weight * samples[:-shift]
        total[:-shift] += weight * samples[shift:]
    return total


def scan(
    baseband: Baseband, piece: np.ndarray, widest: float, conjugate: bool, stop: float, most: int
) -> Iterator[tuple[float, list[Peak]]]:
    """For each window before the time `stop`: its end, and its strongest and its first peaks.

    Frequencies up to ±`widest` cycles a symbol are tried. About `most` peaks are kept in a window.
    """
    step, count = 1 + baseband.is_oversampled, len(piece)
    reach = round(widest * 2 * count) if baseband.is_complex else 0
    frequencies = np.arange(-reach, reach + 1) / (2 * count)
    size = max(_WINDOW // baseband.antennas, 8 * count)
    for first in range(-count // 2, int(stop), size):
        delays = min(size, int(stop) - first) + 2
        offset = baseband.offset_near(first * baseband.period)
        view = View(baseband, 0.0, step, offset, conjugate)
        samples = whitened(matched(view.rows(first - 1, np.zeros((delays + count - 1, 3))), step))
        shares, best = _shares(samples.reshape(-1, step, baseband.antennas), piece, frequencies)
        peaks = find_peaks(shares[step - 1 : 1 - step or None], distance=2 * step)[0] + step - 1
        strongest = peaks[np.argsort(-shares[peaks])[:most]]
        earliest = peaks[shares[peaks] > 0.75 * shares.max()][:most]
        yield (
            first + size,
            [
                Peak(first - 1 + (i - step // 2) / step, frequencies[best[i]], shares[i])
                for i in np.union1d(strongest, earliest)
            ],
        )


def _shares(
    rows: np.ndarray, piece: np.ndarray, frequencies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best normalised correlation at each sample of `rows` [n, step, A], and its frequency."""
    count, antennas = len(piece), rows.shape[2]
    rows = rows.transpose(1, 2, 0)

    def running_sum(values: np.ndarray) -> np.ndarray:
        sums = np.pad(values.cumsum(-1), [(0, 0), (0, 0), (1, 0)])
        return sums[..., count:] - sums[..., :-count]

    power = np.abs(rows) ** 2
    energy = (running_sum(power) - np.abs(running_sum(rows)) ** 2 / count).sum(1) / antennas
    # The floor stands above the rounding of the sums and transforms, so silence matches nothing.
    energy = energy.clip(0) + 1e-12 * power.sum() + 1e-300
    size = fft.next_fast_len(rows.shape[-1])
    spectrum = fft.fft(rows.astype(np.complex64), size)
    strongest, best = np.zeros(energy.shape, np.float32), np.zeros(energy.shape, int)
    for index, frequency in enumerate(frequencies):
        template = piece * np.exp(2j * np.pi * frequency * np.arange(count))
        template -= template.mean()
        template = (template / max(np.linalg.norm(template), 1e-9)).astype(np.complex64)
        sums = fft.ifft(spectrum * fft.fft(template, size).conj())[..., : energy.shape[1]]
        found = (sums.real**2 + sums.imag**2).sum(1)
        np.putmask(best, found > strongest, index)
        np.maximum(strongest, found, out=strongest)
    return (strongest / energy).T.ravel(), best.T.ravel()
