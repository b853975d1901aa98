"""LLRs that mean what they say. EP without a decoder is too sure where it is wrong."""

import numpy as np
from scipy.special import log_expit

from torchep.capture.detection.reader import Reader
from torchep.capture.detection.segments import simulated_segments
from torchep.capture.fitting.model import Model
from torchep.capture.tracking.alphabet import Alphabet

_TRIAL_SEGMENTS, _TRIAL_SYMBOLS = 32, 1024
_ENOUGH_ERRORS = 60
_SLOPES = np.geomspace(0.2, 1.25, 38)
_KNEES = np.append(2 ** np.arange(0, 8, 0.5), 1e6)


class Calibration:
    """Maps |LLR| to slope·knee·log(1 + |LLR|/knee), as fitted on a simulation of the channel."""

    def __init__(self, reader: Reader, alphabet: Alphabet) -> None:
        self.reader, self.alphabet = reader, alphabet
        self._curves: dict[tuple[int, int], tuple[float, float] | None] = {}

    def apply(self, llr: np.ndarray, model: Model) -> np.ndarray:
        """`llr` of the reader's detector on this `model`, calibrated; no sign changes."""
        noise = model.output_noise / self.alphabet.clear_noise
        if noise * model.spread < 0.2:
            return llr  # No error will ever show what such LLRs are worth.
        # The curve depends little on the taps, beyond the noise and how far they spread a symbol.
        key = round(2 * np.log2(noise)), round(1.5 * np.log2(model.spread))
        if key not in self._curves:
            taps = (model.white.taps[0] @ model.white.strong_branches(model.count)).T
            llr_of_trial, wrong = self._trial(taps)
            if wrong.sum() < _ENOUGH_ERRORS and 0.2 < noise < 1:
                llr_of_trial, wrong = self._trial(taps * noise**0.5)
            self._curves[key] = _fit_curve(llr_of_trial, wrong)
        if (curve := self._curves[key]) is None:
            return llr
        slope, knee = map(np.float32, curve)
        return np.copysign(slope * knee * np.log1p(np.abs(llr) / knee), llr)

    def _trial(self, taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The LLRs of random bits behind white `taps` [R, L], and which of them are wrong."""
        bits, trial = simulated_segments(
            taps / self.alphabet.scale, self.reader.constellation, _TRIAL_SEGMENTS, _TRIAL_SYMBOLS
        )
        llr = self.reader.read(trial, 0).llr.ravel()
        return llr, (llr > 0) != bits.numpy().ravel()


def _fit_curve(llr: np.ndarray, wrong: np.ndarray) -> tuple[float, float] | None:
    """The slope and the knee that predict the errors best, unless the LLRs do so as they are."""
    edges = np.append(0, np.geomspace(0.2, 1e4, 100))
    sizes = np.abs(llr).clip(0, edges[-1])
    counts, errors, sums = (
        np.histogram(sizes, edges, weights=weights)[0] for weights in (None, wrong * 1, sizes)
    )
    sizes = sums / counts.clip(1)

    def cost(odds: np.ndarray) -> np.ndarray:
        return -(log_expit(odds) @ (counts - errors) + log_expit(-odds) @ errors)

    costs = cost(_SLOPES[:, None, None] * _KNEES[:, None] * np.log1p(sizes / _KNEES[:, None]))
    slope, knee = np.unravel_index(costs.argmin(), costs.shape)
    return (_SLOPES[slope], _KNEES[knee]) if costs.min() < cost(sizes) - 1.5 else None
