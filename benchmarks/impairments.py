"""Recordings with the faults of real ones, made without torchep.

Each pulse is evaluated at the exact instants of the samples, so nothing here is interpolated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.captures import pulse

_REACH = {"rrc": 10, "gaussian": 3, "rectangle": 1}  # symbols on either side of a pulse's centre

Curve = Callable[[np.ndarray], np.ndarray]  # of the time in symbols since the first one


@dataclass(frozen=True)
class Link:
    """Times are in symbols, frequencies in cycles a symbol, and `snr_db` is Es/N0 at gain 1."""

    snr_db: float
    samples_per_symbol: float = 2
    shape: str = "rrc"
    roll_off: float = 0.35
    paths: Sequence[tuple[float, complex | Curve]] = ((0, 1),)
    lead: float = 40.3  # before the first symbol's centre
    trail: float = 40
    offset: float = 0
    clock_ppm: float = 0  # of the symbol rate
    linewidth: float = 0  # of a Wiener phase noise
    phase: Curve | None = None  # radians
    gain_db: Curve | None = None  # of the signal alone
    carrier: float = 0
    is_real: bool = False

    def start(self, symbol: float = 0) -> float:
        """The sample at which that symbol's first path peaks."""
        return (self.lead + symbol / (1 + 1e-6 * self.clock_ppm)) * self.samples_per_symbol

    def record(self, symbols: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The samples for unit-energy `symbols`. Zeros among them are silence."""
        nominal = np.arange(int(self.start(len(symbols) + self.trail))) / self.samples_per_symbol
        times = (nominal - self.lead) * (1 + 1e-6 * self.clock_ppm)
        signal = sum(
            (gain(times) if callable(gain) else gain) * self._waveform(symbols, times - delay)
            for delay, gain in self.paths
        )
        if self.gain_db:
            signal = signal * 10 ** (self.gain_db(times) / 20)
        deviation = np.sqrt(self.samples_per_symbol * 10 ** (-self.snr_db / 10) / 2)
        noise = random.normal(0, deviation, (2, len(times)))
        if self.is_real and not self.carrier:
            return np.real(signal) + noise[0]
        steps = np.sqrt(2 * np.pi * self.linewidth / self.samples_per_symbol)
        phase = 2 * np.pi * ((self.carrier + self.offset) * nominal + random.random())
        phase += random.normal(0, steps, len(times)).cumsum() + (
            self.phase(times) if self.phase else 0
        )
        signal = signal * np.exp(1j * phase)
        return (
            np.sqrt(2) * signal.real + noise[0]
            if self.is_real
            else signal + noise[0] + 1j * noise[1]
        )

    def _waveform(self, symbols: np.ndarray, times: np.ndarray) -> np.ndarray:
        reach, nearest = _REACH[self.shape], np.rint(times).astype(int)
        padded, total = np.pad(symbols, 1), np.zeros(len(times), symbols.dtype)
        for shift in range(-reach, reach + 1):
            behind = padded[(nearest + shift + 1).clip(0, len(padded) - 1)]
            total += behind * pulse(self.shape, times - nearest - shift, self.roll_off)
        return total / (np.pi / 4) ** 0.25 if self.shape == "gaussian" else total
