"""The signs that a tracker has lost count of the phase or of the symbols, or may have."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_propagation, maximum_filter1d

from torchep.capture.frontend.baseband import DELAY, PHASE
from torchep.capture.tracking.lock import judge_lock
from torchep.capture.tracking.motion import Motion
from torchep.capture.tracking.passes import Pass, local_mean
from torchep.capture.tracking.tracker import Tracker

_BEFORE = 256  # symbols that are judged again, so that nothing hides on a seam
_SEAM = 48  # symbols before a stretch, in which a jump could not be seen until now
_PHASE_JUMP, _DELAY_JUMP = 0.15, (0.08, 0.18)  # of the distance to the next place of lock
_HIDDEN_WALK = 2.0
_MEMORIES_TO_SEE = 20  # time constants of its loop, before the likelihood finds a walk
_FASTEST_UNSEEN = 0.03  # loop gain a symbol
_BEYOND_CHANCE = 6.5  # deviations
_HOPELESS = 0.17  # the symbols' mean variance over the points' squared spacing


class Signs(NamedTuple):
    """One value for each symbol."""

    lost: np.ndarray
    """The outputs do not look like the constellation."""
    risks: np.ndarray
    """[n, 2]: the probability that the phase, or the clock, slips just here."""
    evidence: np.ndarray
    """Of lock, summed."""


def find_signs(
    tracker: Tracker, found: Pass, first: int, stop: int, decoded: np.ndarray | None
) -> Signs:
    """Judge the symbols first…stop − 1 of a pass along the tracker's final path.

    With a code, `decoded` says which of them lie in frames that decoded.
    """
    alphabet, model = tracker.alphabet, tracker.model
    start = max(first - _BEFORE, found.first)
    part = slice(start - found.first, max(stop, tracker.known) - found.first)
    wanted = slice(first - start, stop - start)
    lock = judge_lock(found, part, model, alphabet)
    # An alarm takes time. The trouble began where the errors first grew.
    worse = local_mean(lock.errors, 16) > max(2.5 * model.output_noise, alphabet.clear_noise / 4)
    lost = binary_propagation(lock.lost, mask=lock.lost | maximum_filter1d(worse, 9))
    lost = maximum_filter1d(lost, 17 + 2 * min(model.length, 16))
    if decoded is None:  # Among so many errors, the lock itself can no longer be checked.
        doubt = local_mean((found.variances * found.inside)[part], 256)
        lost |= (doubt > _HOPELESS * alphabet.spacing**2) & found.is_data[part]

    # A sharp edge that drifts past the samples moves by one of them at a time.
    sample = 1 / tracker.view.baseband.rates.samples_per_symbol
    least = _PHASE_JUMP, float(np.clip(1.4 * sample, *_DELAY_JUMP))
    risks = np.zeros((len(lost), 2))
    for column, period in ((PHASE, alphabet.well), (DELAY, 1.0)):
        motion = tracker.motions[column]
        if motion.information:
            # The variances end at the tracker's last row.
            rows = np.arange(start, start + len(lost)) - tracker.known + len(motion.variances)
            variances = motion.variances[rows.clip(0, len(motion.variances) - 1)] / period**2
            if column == PHASE:
                is_known = np.zeros(len(lost), bool)  # Known symbols hide no walk.
                is_known[wanted] = False if decoded is None else decoded
                variances = np.where(
                    is_known, variances, _with_hidden_walk(variances, motion, period)
                )
            risks[:, column] = _slip_rate(variances, motion.information * period**2)
            values, information = (each[part, column] for each in (found.values, found.information))
            information = information * (
                np.arange(len(lost)) + start < tracker.known - model.length
            )
            # While the symbols stay the same, a miscount makes none of them wrong.
            risks[:, column] *= (column == PHASE) | (
                local_mean(information, 9) > 0.05 * motion.information
            )
            jumps = _jumps(values / period, information * period**2, least[column])
            jumps[first - start] |= jumps[: first - start][-_SEAM:].any()
            risks[jumps, column] = 1
    return Signs(lost[wanted], risks[wanted], lock.evidence[wanted])


def _with_hidden_walk(variances: np.ndarray, motion: Motion, period: float) -> np.ndarray:
    """Raise the phase's `variances`, in periods, to what the rows cannot exclude."""
    # Decisions hide the largest steps of a random walk, so it is faster than it seems.
    variances = variances * (_HIDDEN_WALK if motion.wander[0] else 1)
    # Where symbols say little of the phase, even a walk that slips escapes the likelihood.
    unseen_gain = _HIDDEN_WALK * min(_MEMORIES_TO_SEE / len(motion.variances), _FASTEST_UNSEEN)
    return np.maximum(variances, unseen_gain / (motion.information * period**2))


def _slip_rate(variances: np.ndarray, information: float) -> np.ndarray:
    """Slips a symbol of a loop with this variance, in periods: Viterbi's, for a sine detector."""
    gain = np.clip(variances * information, 0.01, 0.5)
    return gain * np.exp(-2 / (4 * np.pi**2 * variances).clip(1e-3))


def _jumps(values: np.ndarray, information: np.ndarray, least: float) -> np.ndarray:
    """Where measured `values` step abruptly. By how many whole periods more, nothing can tell."""
    found, unseen = np.zeros(len(values), bool), np.ones(len(values), bool)
    if len(values) < 64:
        return found
    slopes = values[32:] - values[:-32]
    values = values - np.median(slopes) / 32 * np.arange(len(values))
    weights, sums = (np.append(0, each.cumsum()) for each in (information, information * values))
    for size, gap in ((12, 4), (48, 16)):
        weight = (weights[size:] - weights[:-size]).clip(1e-9)
        means, apart = (sums[size:] - sums[:-size]) / weight, size + gap
        if len(means) <= 2 * apart or not unseen.any():
            break
        steps = means[apart:] - means[:-apart]
        chance = np.sqrt(1 / weight[apart:] + 1 / weight[:-apart])
        # A carrier that bends is no jump, and nor is the wander that is usual here.
        steps = np.abs(steps - local_mean(steps.clip(-1, 1) * (chance < 1), 16 * apart))
        limits = _BEYOND_CHANCE * np.maximum(chance, _usual(steps, chance, 12 * apart))
        middles = slice(size + gap // 2, size + gap // 2 + len(steps))
        found[middles] |= (steps > np.maximum(limits, least)) & unseen[middles]
        # What only long means show of a clean signal is a quick turn, which the loops followed.
        unseen[middles] = maximum_filter1d(_BEYOND_CHANCE * chance > 1.5 * least, size)
    return maximum_filter1d(found, 25)


def _usual(steps: np.ndarray, chance: np.ndarray, size: int) -> np.ndarray:
    """The deviation of `steps` in each block of that `size`, or in a neighbour if it is larger."""
    count = max(len(steps) // size, 1)
    size = len(steps) // count
    blocks = np.where(chance < 1, steps, 0)[: count * size].reshape(count, size)
    deviations = 1.48 * maximum_filter1d(np.median(blocks, 1), 3)
    return deviations[np.minimum(np.arange(len(steps)) // size, count - 1)]
