"""A recording mixed down, filtered and decimated piece by piece, and read along a path."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.signal import firwin, oaconvolve

from torchep.capture.channel import window
from torchep.capture.frontend.rates import Rates
from torchep.kernels import tracking

PHASE, DELAY, GAIN = range(3)  # the columns of a path
_KEPT_SAMPLES = 8  # a symbol, at least, after decimation
_PIECE = 2**18  # recorded samples that are filtered at once
_CACHED_SAMPLES = 2**21


class Baseband:
    """Samples [T, A] with the nominal carrier removed, at `period` samples a symbol."""

    def __init__(self, samples: np.ndarray, rates: Rates) -> None:
        self.samples, self.rates, self.antennas = samples, rates, samples.shape[1]
        self.factor = 1 if rates.is_plain else max(1, int(rates.samples_per_symbol / _KEPT_SAMPLES))
        self.period = rates.samples_per_symbol / self.factor
        self.length = -(-len(samples) // self.factor)
        self.is_complex = np.iscomplexobj(samples) or rates.carrier != 0
        # With less room than this, a signal's band overlaps itself and cannot be retimed.
        self.is_oversampled = self.period > 1.05
        self._filter, self._size = self._band_filter(), _PIECE // self.factor
        kept = max(4, _CACHED_SAMPLES // (self._size * self.antennas))
        self._offset = lru_cache(8)(self._offset_in_block)
        self._piece = lru_cache(kept)(self._filtered_piece)

    def __reduce__(self) -> tuple:
        return Baseband, (self.samples, self.rates)  # The caches cannot be pickled.

    def _band_filter(self) -> np.ndarray | None:
        """Passes what decimation keeps, and of a real passband signal only the carrier's side."""
        carrier, ratio = self.rates.carrier, self.rates.samples_per_symbol
        one_sided = carrier != 0 and not np.iscomplexobj(self.samples)
        if self.factor == 1 and not one_sided:
            return None
        low, high = carrier - 0.5 / self.factor, carrier + 0.5 / self.factor
        if one_sided:
            low, high = np.clip([low, high], -0.5 * (carrier < 0), 0.5 * (carrier > 0))
        half = int((32 if one_sided else 2) * ratio)
        taps = firwin(2 * half + 1, (high - low) / 2, window=("kaiser", 8), fs=1)
        if not carrier:
            return taps
        return (1 + one_sided) * taps * _tone((low + high) / 2, -half, half + 1)

    def _filtered_piece(self, index: int) -> np.ndarray:
        assert self._filter is not None
        half, size = len(self._filter) // 2, self._size * self.factor
        values = window(self.samples, index * size - half, (index + 1) * size + half)
        if self.is_complex and not np.iscomplexobj(self.samples):  # DC lies on the band's edge.
            start = index * size - half
            inside = values[max(-start, 0) : len(self.samples) - start]
            inside -= inside.mean(0)
        return oaconvolve(values, self._filter[:, None], "valid", axes=0)[:: self.factor].copy()

    def read(self, first: int, stop: int, offset: np.ndarray | float = 0.0) -> np.ndarray:
        """Samples first…stop − 1 [n, A], less the recording's DC `offset`; zero outside it."""
        values = np.zeros((stop - first, self.antennas), complex)
        low, high = max(first, 0), min(stop, self.length)
        if low >= high:
            return values
        inside = values[low - first : high - first]
        if self._filter is None:
            inside[:] = self.samples[low:high]
        else:
            for start in range(low - low % self._size, high, self._size):
                part = self._piece(start // self._size)[max(low - start, 0) : high - start]
                inside[max(start - low, 0) :][: len(part)] = part
        inside -= offset
        if self.rates.carrier:
            inside *= _tone(-self.rates.carrier * self.factor, low, high)[:, None]
        return values

    @property
    def sees_dc(self) -> bool:
        """The recording's DC lies in the band that is read."""
        if not np.iscomplexobj(self.samples):
            return not self.rates.carrier
        return abs(self.rates.carrier) * self.rates.samples_per_symbol < 2

    def offset_near(self, sample: float) -> np.ndarray:
        """A first guess at the DC offset [A], which loud neighbours do not disturb."""
        return self._offset(int(sample / self.period) // 512)

    def _offset_in_block(self, index: int) -> np.ndarray:
        block = int(128 * self.period)
        first, stop = max((4 * index - 4) * block, 0), min((4 * index + 24) * block, self.length)
        if not self.sees_dc or first >= stop:
            return np.zeros(self.antennas, complex)
        values = self.read(first, stop)
        values *= _tone(self.rates.carrier * self.factor, first, stop)[:, None]
        parts = np.array_split(values, max(min(4, len(values)), len(values) // block))
        means = np.array([part.mean(0) for part in parts])
        offset = np.median(means.real, 0) + 1j * np.median(means.imag, 0)
        # Data that are far from white have a mean of their own, which changes from part to part.
        scatter = np.median(np.abs(means - offset) ** 2, 0) / len(parts)
        return offset * (np.abs(offset) ** 2 > 16 * scatter)


class Reading(NamedTuple):
    """The arguments with which a kernel reads rows."""

    source: np.ndarray
    table: np.ndarray
    grid: np.ndarray


@dataclass(frozen=True)
class View:
    """A baseband as rows of `step` samples; row n is centred on symbol n, if its delay is zero."""

    baseband: Baseband
    origin: float  # the sample of symbol 0
    step: int
    offset: np.ndarray
    conjugate: bool = False
    spin: float = 0.0  # radians a symbol, which turn the samples within a row
    jumps: tuple[tuple[int, float], ...] = ()  # from each of these samples on, the gain is so much

    def sample_of(self, symbol: float) -> float:
        """The baseband's sample at a time in symbols, delay included."""
        return self.origin + symbol * self.baseband.period

    @property
    def extent(self) -> np.ndarray:
        """The first and last times, in symbols, at which a whole row lies in the recording."""
        ends = (np.array([-0.5, self.baseband.length - 0.5]) - self.origin) / self.baseband.period
        return ends + np.array([self.step // 2, self.step // 2 + 1 - self.step]) / self.step

    def samples(self, first: int, stop: int) -> np.ndarray:
        """The baseband's samples first…stop − 1 [n, A], with all that is not a path undone."""
        values = self.baseband.read(first, stop, self.offset)
        for sample, gain in self.jumps:
            if sample < stop:
                values[max(sample - first, 0) :] /= gain
        return np.conjugate(values, out=values) if self.conjugate else values

    def reading(self, earliest: float, latest: float) -> Reading:
        """What is needed for the rows between two times, in symbols."""
        period = self.baseband.period
        crossings, scale = 8 if period > 1.8 else 24, max(period / self.step, 1)
        first = int(self.sample_of(earliest - 1) - crossings * scale) - 1
        source = self.samples(first, int(self.sample_of(latest + 1) + crossings * scale) + 2)
        grid = np.array([self.origin - first, period, scale, self.spin], float)
        return Reading(source, _windowed_sinc(crossings), grid)

    def rows(self, first: int, path: np.ndarray) -> np.ndarray:
        """The rows [n, step·A] from row `first` on, with their `path` [n, 3] undone."""
        times = first + np.arange(len(path)) + path[:, DELAY]
        rows = np.empty((len(path), self.step * self.baseband.antennas), complex)
        tracking.read_rows(*self.reading(times.min(), times.max()), first, path, rows)
        return rows if self.baseband.is_complex else rows.real

    def rows_of_offset(self, first: int, path: np.ndarray) -> np.ndarray:
        """What an offset of 1 (conjugated with the samples) adds to an antenna's rows [n, step]."""
        parts = (np.arange(self.step) - self.step // 2) / self.step
        samples = self.sample_of(0) + self.baseband.period * (
            (first + np.arange(len(path)) + path[:, DELAY])[:, None] + parts
        )
        turn = 2 * np.pi * self.baseband.rates.carrier * self.baseband.factor * samples
        phases = path[:, [PHASE]] + parts * self.spin + (-turn if self.conjugate else turn)
        rows = np.exp(-path[:, [GAIN]] - 1j * phases)
        for sample, gain in self.jumps:
            rows[samples >= sample] /= gain
        return rows

    def with_jump(self, sample: int, gain: float) -> "View":
        """The same, with one more step in the gain undone."""
        return replace(self, jumps=(*self.jumps, (sample, gain)))


def _tone(cycles: float, first: int, stop: int) -> np.ndarray:
    return np.exp(2j * np.pi * (cycles * np.arange(first, stop) % 1))


@cache
def _windowed_sinc(crossings: int) -> np.ndarray:
    times = np.arange(crossings * tracking.RESOLUTION + 1) / tracking.RESOLUTION
    taper = np.kaiser(2 * len(times) - 1, 7)[len(times) - 1 :]
    return np.append(np.sinc(times) * taper, 0)
