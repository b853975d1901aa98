"""Finding the pilots in a recording, by normalised correlation."""

from typing import NamedTuple

import numpy as np
from scipy.signal import oaconvolve

from torchep.capture.channel import window

_CHUNK = 2**18
_DIAGNOSED_SAMPLES = 2**20
# Unrelated symbols pass for the pilots with a probability of about exp(−_MARGIN).
_MARGIN = 12


class Match(NamedTuple):
    """The sample at which the pilots match best, and the log-likelihood ratio of that match."""

    delay: int
    evidence: float


def least_evidence(samples: int) -> float:
    """The log-likelihood ratio that chance does not reach anywhere in so many samples."""
    return float(np.log(samples) + _MARGIN)


def evidence(
    samples: np.ndarray, pilots: np.ndarray, step: int, first: int, stop: int
) -> np.ndarray:
    """The log-likelihood ratio for a single path at each delay first…stop − 1."""
    count = len(pilots)
    rows = -(-(stop - first) // step) + count - 1
    inside = samples[max(first, 0) : max(first + rows * step, 0)]
    inside = window(inside, 0, len(inside))
    if not inside.any():
        return np.zeros(stop - first)
    inside /= np.abs(inside).max()
    phases = window(inside - inside.mean(), min(first, 0), min(first, 0) + rows * step)
    phases = phases.reshape(rows, step).T
    template = (pilots - pilots.mean()).conj()[None, ::-1]
    correlation = oaconvolve(phases, template / np.linalg.norm(template), "valid", axes=1)

    def running_sum(values: np.ndarray) -> np.ndarray:
        sums = np.pad(values.cumsum(1), [(0, 0), (1, 0)])
        return sums[:, count:] - sums[:, :-count]

    power = np.abs(phases) ** 2
    energy = running_sum(power) - np.abs(running_sum(phases)) ** 2 / count
    # The floor stands above the rounding of the running sums, so silence matches nothing.
    share = np.abs(correlation) ** 2 / (energy.clip(0) + 1e-12 * power.sum() + 1e-300)
    return share.T.ravel()[: stop - first] * count / (1 if np.iscomplexobj(phases) else 2)


def find_pilots(samples: np.ndarray, pilots: np.ndarray, step: int) -> Match:
    """Return the strongest path of the first good match: a generator may send the pilots again."""
    half = len(pilots) * step // 2
    end = max(len(samples) - half, 1)
    starts = range(-half, end, _CHUNK)
    peaks = [evidence(samples, pilots, step, at, min(at + _CHUNK, end)).max() for at in starts]
    good = 0.6 * max(peaks)
    first = next(at for at, peak in zip(starts, peaks, strict=True) if peak >= good)
    first += int(
        np.argmax(evidence(samples, pilots, step, first, min(first + _CHUNK, end)) >= good)
    )
    nearby = evidence(samples, pilots, step, first, min(first + half * 3 // 2, end))
    return Match(first + int(nearby.argmax()), float(nearby.max()))


def absence_error(samples: np.ndarray, pilots: np.ndarray, step: int) -> ValueError:
    """The error for pilots that were not found, with the cause if a common mistake explains it."""
    return ValueError(
        f"the pilots were not found in the recording; {_cause(samples, pilots, step)}"
    )


def _cause(samples: np.ndarray, pilots: np.ndarray, step: int) -> str:
    if samples.min() == samples.max():
        return f"all of its samples are {samples[0]}"
    samples = window(samples, 0, min(len(samples), _DIAGNOSED_SAMPLES))
    enough = least_evidence(len(samples))
    for other in (1, 2, 3, 4, 5, 6, 8, 10, 16):
        if other != step and find_pilots(samples, pilots, other).evidence > enough:
            return f"they do appear with samples_per_symbol={other}"
    if np.iscomplexobj(samples) and len(samples) > step:
        # A carrier offset leaves the phase steps between symbols recognisable.
        centred = (samples - samples.mean()) / (np.abs(samples).max() or 1)
        turns, known = centred[step:] * centred[:-step].conj(), pilots[1:] * pilots[:-1].conj()
        if np.ptp(known.real) and find_pilots(turns, known, step).evidence > enough:
            return "they seem to be there with a carrier offset, which must be removed first"
    if len(samples) < min(len(pilots) * step, _DIAGNOSED_SAMPLES):
        return f"its {len(samples):,} samples are too few to hold them"
    return "check the pilots, samples_per_symbol, and that no carrier or clock offset remains"
