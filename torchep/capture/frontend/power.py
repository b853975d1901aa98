"""What the power of a recording shows without any symbol: steps in the gain, and silence."""

import numpy as np

from torchep.capture.frontend.baseband import View

_AROUND = 160  # symbols on either side of a step
_LEAST_STEP_DB = 1.5
_BLOCK = 256  # symbols


def _power(view: View, first: float, stop: float) -> np.ndarray:
    """The power in the signal's band, two times a symbol if the recording has them."""
    rows = view.rows(int(first), np.zeros((max(int(stop) - int(first), 1), 3)))
    return np.mean(np.abs(rows.reshape(-1, view.baseband.antennas)) ** 2, 1)


def find_gain_step(view: View, time: float) -> tuple[int, float] | None:
    """The sample at which the gain jumps, near a `time` in symbols, and by what factor."""
    first = int(max(time - _AROUND, view.extent[0], 0))
    sums = _power(view, first, min(time + _AROUND, view.extent[1])).cumsum()
    cuts = np.arange(8 * view.step, len(sums) - 8 * view.step)
    if not len(cuts) or not sums[cuts[0] - 1] > 0:
        return None
    before = sums[cuts - 1] / cuts
    after = np.maximum((sums[-1] - sums[cuts - 1]) / (len(sums) - cuts), 1e-12 * before)
    best = np.argmin(cuts * np.log(before) + (len(sums) - cuts) * np.log(after))
    ratio = after[best] / before[best]
    if abs(10 * np.log10(ratio)) < _LEAST_STEP_DB:
        return None
    sample = view.sample_of(first + (cuts[best] - view.step // 2 - 0.5) / view.step)
    return int(np.ceil(sample)), float(np.sqrt(ratio))


def stays_silent(view: View, time: float, noise_share: float) -> bool:
    """Whether the signal, of which `noise_share` is noise, is gone from a `time` in symbols on."""
    active = _power(view, max(time - _BLOCK, view.extent[0]), time - 4).mean()
    level = active * np.sqrt(np.clip(noise_share, 1e-2, 0.8))
    end, size = view.extent[1], _BLOCK
    time += 24  # The response of the last symbols is still there.
    while time < end - 8:
        power = _power(view, time, min(time + size, end))
        blocks = np.array_split(power, max(1, len(power) // (_BLOCK * view.step)))
        if max(block.mean() for block in blocks) > level:
            return False
        time, size = time + size, min(2 * size, 256 * _BLOCK)
    return True
