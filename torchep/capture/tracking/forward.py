"""Going on into rows that have no path yet, with whichever loops hold the lock best."""

from typing import NamedTuple

import numpy as np

from torchep.capture.frontend.baseband import DELAY, GAIN, View
from torchep.capture.frontend.power import find_gain_step
from torchep.capture.tracking.lock import Lock, judge_lock
from torchep.capture.tracking.motion import wander_of
from torchep.capture.tracking.passes import Loops, Pass, local_mean
from torchep.capture.tracking.tracker import Tracker

# Loop gains a symbol for phase, delay and gain, on top of those that the past has shown.
_LEAST = 2e-3, 1e-3, 1e-3
_WIDER = (0.015, 5e-3, 5e-3), (0.06, 0.015, 0.02), (0.25, 0.03, 0.08)
_FARTHEST_STEPS = 7.0  # nepers, of all steps in the gain together
_PRICE = 3.0  # nats that wider loops must earn


class Advance(NamedTuple):
    """A pass from before the tracker's last row up to `stop`; `lock` begins at that row."""

    view: View
    found: Pass
    lock: Lock
    stop: int
    lost_at: int | None  # the symbol at which the lock was lost
    worse_at: int | None  # the symbol from which the model fits far worse

    @property
    def score(self) -> float:
        return float(self.lock.evidence.max(initial=0))


def advance(tracker: Tracker, stop: int, thorough: bool, searching: bool = False) -> Advance:
    """Try the present loops; then wider ones, if those fail or if `thorough`.

    A tracker that is `searching` for a lost signal expects it anywhere near the extrapolated path.
    """
    loops = tracker.loops._replace(hasty=True)
    if searching:
        loops.states[:, 2] += np.array([0.3, 0.05, 0.05]) * (loops.states[:, 2] > 0)
    best = _try(tracker, stop, _widened(tracker, loops, _LEAST), tracker.view)
    trouble = best.worse_at if best.lost_at is None else best.lost_at
    if not tracker.follows or (trouble is None and not thorough):
        return best
    if trouble is not None:
        best = _across_gain_step(tracker, loops, best, trouble)
    # Where decisions say nothing of the path, all loops are alike.
    if tracker.alphabet.efficiency_in_noise(tracker.model.output_noise).any():
        view = best.view
        for gains in _WIDER:
            other = _try(tracker, stop, _widened(tracker, loops, gains), view)
            if other.score > best.score + _PRICE:
                best = other
            elif best.lost_at is None and best.worse_at is None:
                break
    return best


def coast(tracker: Tracker, stop: int) -> Advance:
    """Go on along the extrapolated path."""
    return _try(tracker, stop, tracker.loops._replace(closed=False), tracker.view)


def _widened(tracker: Tracker, loops: Loops, gains: tuple[float, ...]) -> Loops:
    wander = [
        wander_of(gain, motion.information) if motion.information else np.zeros(2)
        for gain, motion in zip(gains, tracker.motions, strict=True)
    ]
    return loops._replace(wander=loops.wander + wander)


def _try(tracker: Tracker, stop: int, loops: Loops, view: View) -> Advance:
    model, alphabet, known = tracker.model, tracker.alphabet, tracker.known
    first = max(known - 2 * model.margin - model.orders.whitening, tracker.base)
    found = tracker.run(first, stop, loops, view)
    # Frames decode through the equalizer's bursts of errors; wariness would starve the loops.
    lock = judge_lock(found, slice(known - first, None), model, alphabet, not tracker.is_coded)
    bearable = max(2.5 * model.output_noise, alphabet.clear_noise / 2)
    errors = local_mean(np.minimum(lock.errors, 4 * bearable), 96)
    lost_at, worse_at = (
        known + int(each.argmax()) if each.any() else None
        for each in (lock.lost, errors > bearable)
    )
    return Advance(view, found, lock, stop, lost_at, worse_at)


def _across_gain_step(tracker: Tracker, loops: Loops, best: Advance, trouble: int) -> Advance:
    """Decisions cannot follow a gain that jumps, but the power shows where and how far it did."""
    time = trouble + best.found.path[trouble - best.found.first, DELAY]
    step = find_gain_step(tracker.view, time + 16)
    if step is None:
        return best
    sample, gain = step
    if abs(np.log(gain) + sum(np.log(by) for _, by in tracker.view.jumps)) > _FARTHEST_STEPS:
        return best
    loops = _widened(tracker, loops, (*_WIDER[0][:2], _WIDER[1][2]))
    other = _try(tracker, best.stop, loops, tracker.view.with_jump(sample, gain))
    without = max(best.score, _try(tracker, best.stop, loops, tracker.view).score)
    if other.score < without + 4 * _PRICE:
        return best
    # The loop's own gain then shows what the power got wrong.
    at = trouble + int((sample - tracker.view.sample_of(time)) / tracker.view.baseband.period)
    gains = other.found.path[:, GAIN]
    before, after = np.clip(
        [at - other.found.first, at - other.found.first + 160], 0, len(gains) - 1
    )
    gain *= np.exp(gains[after : after + 64].mean() - gains[before])
    finer = _try(tracker, best.stop, loops, tracker.view.with_jump(sample, gain))
    return finer if finer.score > other.score - _PRICE else other
