"""Whether the equalizer's outputs still look like the constellation."""

from typing import NamedTuple

import numpy as np

from torchep.capture.fitting.model import Model
from torchep.capture.tracking.alphabet import Alphabet
from torchep.capture.tracking.passes import Pass

_ALARM = 18.0  # nats; a locked receiver gets so far about once in 10⁸ symbols
_DOUBTED_ONSET = 5.0  # nats by which the sum may still rise by chance after the lock is gone
_MOST_FOR, _MOST_AGAINST = 3.0, 1.5  # nats of one symbol: an impulse is no loss of lock


class Lock(NamedTuple):
    """One value for each symbol."""

    evidence: np.ndarray
    """Summed from the first symbol: the log-likelihood ratio of lock to unrelated values."""
    lost: np.ndarray
    """The symbol lies in a stretch that something else explains far better than lock does."""
    errors: np.ndarray
    """The squared distance to the symbol sent, in its posterior mean."""


def judge_lock(
    found: Pass, part: slice, model: Model, alphabet: Alphabet, wary: bool = True
) -> Lock:
    """Run Page's test of a `part` of the outputs against junk, silence and a free phase.

    A loss begins at the evidence's peak or, if `wary`, as early as it could have.
    """
    outputs, dimensions = found.outputs[part], alphabet.dimensions
    # However clean the model says the signal is, only errors that could change decisions count.
    noise = max(1.1 * model.output_noise, alphabet.clear_noise)
    locked, power = alphabet.log_density(outputs, noise), np.abs(outputs) ** 2

    def gaussian(variance: float) -> np.ndarray:
        return -dimensions / 2 * (power / variance + np.log(2 * np.pi * variance / dimensions))

    # Data may well favour the inner points, so junk gets no credit for doing so.
    flat = -np.log(len(alphabet.points)) - dimensions * np.log(alphabet.spacing)
    rivals = [np.minimum(gaussian(1 + noise), flat)]
    if np.abs(alphabet.points).min() > 0.3 * alphabet.spacing:
        rivals.append(gaussian(noise))
    if dimensions == 2:
        # A phase that runs free is half-way between two places of lock as often as at one.
        between = alphabet.log_density(outputs * np.exp(1j * np.pi / alphabet.symmetry), noise)
        rivals.append(np.logaddexp(locked, between) - np.log(2))
    seen = found.is_data[part]
    ratios = [np.clip(locked - rival, -_MOST_AGAINST, _MOST_FOR) * seen for rival in rivals]
    lost = np.any([_alarms(ratio, wary * _DOUBTED_ONSET) for ratio in ratios], 0)
    errors = (np.abs(outputs - found.means[part]) ** 2 + found.variances[part]) * seen
    return Lock(ratios[0].cumsum(), lost, errors)


def _alarms(ratios: np.ndarray, onset: float) -> np.ndarray:
    """The stretches over which the sum of `ratios` falls by more than the alarm's level."""
    sums = np.append(0, ratios.cumsum())
    peaks = np.maximum.accumulate(sums)
    fallen = (peaks - sums)[1:]
    lost = np.zeros(len(ratios), bool)
    if fallen.max(initial=0) > _ALARM:
        episodes = np.split(np.arange(len(ratios)), np.flatnonzero(np.diff(fallen > 0)) + 1)
        for episode in episodes:
            if fallen[episode].max() > _ALARM:
                began = np.searchsorted(peaks, peaks[episode[0]] - onset)
                lost[began : episode[fallen[episode].argmax()] + 1] = True
    return lost
