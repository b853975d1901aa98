"""LLRs that mean what they say. EP without a decoder is too sure where it is wrong."""

import numpy as np
from scipy.special import log_expit

from torchep.capture.detection.reader import Reader
from torchep.capture.detection.segments import simulated_segments
from torchep.capture.fitting.model import Model
from torchep.capture.tracking.alphabet import Alphabet

_TRIAL_SEGMENTS, _TRIAL_SYMBOLS = 16, 1024
_SLOPES = np.geomspace(0.4, 1.25, 24)
_KNEES = np.append(2 ** np.arange(0, 8, 0.5), 1e6)


class Calibration:
    """Maps |LLR| to slope·knee·log(1 + |LLR|/knee), as fitted on a simulation of the channel."""

    def __init__(self, reader: Reader, alphabet: Alphabet) -> None:
        self.reader, self.alphabet = reader, alphabet
        self._curves: dict[tuple[int, int], tuple[float, float] | None] = {}

    def apply(self, llr: np.ndarray, model: Model) -> np.ndarray:
        """`llr` of the reader's detector on this `model`, calibrated; no sign changes."""
        noise = model.output_noise / self.alphabet.clear_noise
        if noise < 0.2:
            return llr  # No error will ever show what such LLRs are worth.
        # The curve depends little on the taps, beyond the noise and how far they spread a symbol.
        key = round(2 * np.log2(max(noise, 1))), round(1.5 * np.log2(model.spread))
        if key not in self._curves:
            taps = (model.white.taps[0] @ model.white.strong_branches(model.count)).T
            self._curves[key] = self._fit(taps * min(noise, 1) ** 0.5 / self.alphabet.scale)
        if (curve := self._curves[key]) is None:
            return llr
        slope, knee = map(np.float32, curve)
        return np.copysign(slope * knee * np.log1p(np.abs(llr) / knee), llr)

    def _fit(self, taps: np.ndarray) -> tuple[float, float] | None:
        constellation = self.reader.constellation
        bits, trial = simulated_segments(taps, constellation, _TRIAL_SEGMENTS, _TRIAL_SYMBOLS)
        llr = self.reader.read(trial, 0).llr.ravel()
        wrong = (llr > 0) != bits.numpy().ravel()
        edges = np.append(0, np.geomspace(0.2, 1e4, 100))
        sizes = np.abs(llr).clip(0, edges[-1])
        counts, errors, sums = (
            np.histogram(sizes, edges, weights=w)[0] for w in (None, wrong * 1, sizes)
        )
        sizes = sums / counts.clip(1)

        def cost(odds: np.ndarray) -> np.ndarray:
            return -(log_expit(odds) @ (counts - errors) + log_expit(-odds) @ errors)

        costs = cost(_SLOPES[:, None, None] * _KNEES[:, None] * np.log1p(sizes / _KNEES[:, None]))
        slope, knee = np.unravel_index(costs.argmin(), costs.shape)
        return (_SLOPES[slope], _KNEES[knee]) if costs.min() < cost(sizes) - 3 else None
