"""One burst from its pilots to its end: how far to track before each reading, and what then."""

from typing import Literal

import numpy as np

from torchep.capture.detection.observation import Observation
from torchep.capture.detection.reader import MOST_TAPS_IN_BATCH
from torchep.capture.detection.stretches import Asking, Shared, Stretch, Stretches
from torchep.capture.frontend.baseband import DELAY
from torchep.capture.frontend.power import stays_silent
from torchep.capture.tracking.forward import Advance, advance, coast
from torchep.capture.tracking.passes import Pass
from torchep.capture.tracking.tracker import Tracker

_YOUTH = 4096  # symbols after the pilots that wait for a model which they have taught themselves
_LONGEST_REACH, _SHORTEST_REACH = 2**15, 64
_HELD = 32  # symbols at the front, where the path is known from one side only
_CALM = 0.01  # of the noise: a pass whose path was as good as that is not repeated
_RELIABLE = 0.004  # the symbols' mean variance over the points' squared spacing

_Stop = Literal["free", "cut", "last"]


class Follower:
    """Each step reaches as far again as the model has proved good for, up to a limit."""

    def __init__(self, tracker: Tracker, shared: Shared, symbols: int | None, shift: int) -> None:
        self.tracker, self.stretches = tracker, Stretches(tracker, shared, shift)
        self.stop, self.frame = symbols, shared.reader.frame
        self.reach, self._is_young = tracker.known, True
        self._end = 0  # roughly, once `_extend` has met it
        self._latest: Pass | None = None

    def run(self) -> Asking[None]:
        """Work through the burst. Its results gather in `stretches.trust`."""
        tracker, stretches = self.tracker, self.stretches
        while self.stop is None or stretches.done < self.stop:
            kind = self._extend() if self.stop is None or tracker.known < self.stop else "last"
            if kind is None:
                yield from self._cross_gap()
                continue
            change, model = tracker.smooth(), tracker.model
            is_reliable = tracker.doubt(stretches.done) < _RELIABLE
            if is_reliable:
                tracker.refit_if_due(self._is_young)
            was_young = self._is_young
            self._is_young &= tracker.known < len(tracker.pilots) + _YOUTH and not (
                tracker.model.rate and tracker.known > 512
            )
            if kind == "last":
                self._place_end()
            waits = self._is_young and kind == "free"
            stop = self._readable(kind)
            if stop > stretches.done and not (waits and is_reliable):
                is_calm = kind == "free" and change < _CALM and tracker.model is model
                found = self._latest if is_calm and not was_young else None
                stretch = yield from stretches.read(stop, kind == "last", True, was_young, found)
                yield from self._close(stretch, waits, kind == "last")
            if not self._is_young:
                kept = stretches.done - 2 * tracker.model.margin
                tracker.forget(min(kept, tracker.known - self._memory()))

    def _memory(self) -> int:
        """The rows that are worth keeping: fewer, if the model has had to be renewed often."""
        model = self.tracker.model
        if not model.rate and self.reach > 512:
            return _YOUTH
        return min(max(3 * self.reach, 16 * model.length, 256), _YOUTH)

    def _horizon(self, reach: int) -> int:
        """So many symbols on, within the burst and the memory that one reading may take."""
        model = self.tracker.model
        reach = min(reach, max(MOST_TAPS_IN_BATCH // 4 // model.white.taps[0].size, 1024))
        horizon = self.tracker.known + reach
        if self.stop is None:
            return horizon
        return self.stop if horizon + reach // 4 >= self.stop else horizon

    def _extend(self) -> _Stop | None:
        """Track on as far as the lock holds. None if it does not hold at all."""
        tracker, known = self.tracker, self.tracker.known
        horizon = self._horizon(max(self.reach // 2, 8) if known < 100 else self.reach)
        ahead = horizon + (_HELD if self._is_young else tracker.model.margin + tracker.model.length)
        ahead = min(ahead, self.stop or ahead)
        step = advance(
            tracker,
            min(ahead, self._recorded() + 2) if self.stop is None else ahead,
            self._is_young,
        )
        guard = 8 + tracker.model.length
        kind: _Stop = "last" if horizon == self.stop else "free"
        if (end := self._end_in(step)) is not None:
            self._end, horizon, kind = end, max(end - 16 - guard, known), "last"
        elif step.lost_at is not None and step.lost_at < horizon + guard and self._heeds_alarms:
            horizon, kind = min(step.lost_at - guard, horizon), "cut"
            if horizon < known + 16:
                return None
            self.reach = max(min(self.reach, horizon - known), _SHORTEST_REACH)
        elif step.worse_at is not None and max(step.worse_at, known + _SHORTEST_REACH) < horizon:
            horizon, kind = max(step.worse_at, known + _SHORTEST_REACH), "free"
            self.reach = max(min(self.reach // 2, horizon - known), _SHORTEST_REACH)
        else:
            self.reach = self._next_reach(step, horizon)
        tracker.view, self._latest = step.view, step.found
        tracker.adopt(step.found, min(horizon, step.stop))
        return kind

    @property
    def _heeds_alarms(self) -> bool:
        """In more noise, the equalizer's own errors raise alarms that the receiver would not."""
        return self.tracker.slack > 1 / 3

    def _next_reach(self, step: Advance, horizon: int) -> int:
        if self._is_young:
            return min(horizon, 2 * self.reach)
        model, errors = self.tracker.model, step.lock.errors
        last = errors[-max(len(errors) // 4, 48) :].mean()
        if last < self.tracker.alphabet.clear_noise / 6 or last < 1.25 * model.output_noise:
            return min(self.reach * (5 if model.rate else 8) // 4, _LONGEST_REACH)
        return (
            max(self.reach // 2, _SHORTEST_REACH) if last > 1.5 * model.output_noise else self.reach
        )

    def _recorded(self) -> int:
        """The number of symbols whose centres lie in the recording, if the clock goes on so."""
        view, known = self.tracker.view, self.tracker.known
        delay, slope = self.tracker.motions[DELAY].state[:2]
        last = (view.baseband.length - 0.5 - view.origin) / view.baseband.period
        return max(known + int(np.floor((last - (known - 1) - delay) / (1 + slope))), known)

    def _end_in(self, step: Advance) -> int | None:
        """Roughly where the signal or the recording ends, if no number of symbols was given."""
        if self.stop is not None:
            return None
        if step.lost_at is not None:
            time = step.lost_at + step.found.path[step.lost_at - step.found.first, DELAY]
            if stays_silent(step.view, time, self.tracker.model.noise_share):
                return step.lost_at
        return self._recorded() if step.stop >= self._recorded() else None

    def _place_end(self) -> None:
        """Find the last symbol: silence that is taken for points spoils the symbols before it."""
        tracker, stretches, recorded = self.tracker, self.stretches, self._recorded()
        rough, length = self._end if self.stop is None else self.stop, tracker.model.length
        stop = rough + length + (64 if self.stop is None else 8)
        first = max(rough - 96 - length, len(tracker.pilots), tracker.base + length)
        observation = Observation(tracker, stretches.measure(stop, is_last=True))
        end = observation.find_end(
            first, min(stop, recorded + length), min(stop - length, recorded)
        )
        is_found = self.stop is None and not self.frame
        if self.stop is None:
            data = (min(stop, recorded) if end is None else min(end.latest, recorded)) - len(
                tracker.pilots
            )
            if self.frame:  # A frame that lacks only its last few symbols still decodes.
                data = (data + self.frame // 32) // self.frame * self.frame
            self.stop = max(len(tracker.pilots) + data, stretches.done)
        if end is not None:
            stretches.silent_from = end.likely if is_found else max(end.likely, self.stop)

    def _readable(self, kind: _Stop) -> int:
        if kind == "last":
            assert self.stop is not None
            return self.stop
        done, unit = self.stretches.done, self.frame or 1
        held = _HELD if kind == "free" and not self._is_young else 0
        return done + max(self.tracker.known - held - done, 0) // unit * unit

    def _close(self, stretch: Stretch, waits: bool, is_last: bool) -> Asking[None]:
        """Close what is good enough. Frames that fail at the front get another try from nearer."""
        stretches, stop = self.stretches, self.stretches.done if waits else stretch.stop
        if self.frame:
            decoded = stretch.reading.converged
            leading = int(np.flatnonzero(decoded)[-1]) + 1 if decoded.any() else 0
            if leading:
                stop = stretches.done + leading * self.frame
                self.reach = self.reach if decoded[-1] else max(self.frame, self.reach // 4)
            elif turns := (
                yield from stretches.turns_that_decode(stretch, min(1, len(decoded) - 1))
            ):
                first = stretches.done
                steps = stretches.trust.steps(first, first + 1)[0] + turns[0]
                stretches.trust.turn(first, steps % stretches.trust.symmetry)
                stretches.trust.risks[0] = 1
                stretches.shared.findings.slips += 1
                stretch = yield from stretches.read(stretch.stop, is_last, True, False)
                stop = min(stretch.stop, first + 2 * self.frame)
        if stop > stretches.done:
            yield from stretches.close(stretch, stop)

    def _cross_gap(self) -> Asking[None]:
        """Go on without learning until the lock is back, or the burst is over."""
        tracker, stretches, reach = self.tracker, self.stretches, 256
        while self.stop is None or stretches.done < self.stop:
            known, limit = tracker.known, self.stop or self._recorded()
            horizon = min(max(self._horizon(reach), stretches.done + self.frame), limit)
            step = advance(tracker, max(horizon, known + 1), thorough=True, searching=True)
            if not _ends_locked(step.lock.lost, step.lock.evidence):
                step = coast(tracker, step.stop)
            tracker.resume(step.found)
            tracker.view = step.view
            is_last = horizon == limit
            if is_last:
                self._end = horizon
            elif step.lost_at is not None and self._end_in(step) is not None:
                self._end, is_last = step.lost_at, True
            if is_last:
                self._place_end()
            stop = self._readable("last" if is_last else "cut")
            if stop == stretches.done:
                continue
            stretch = yield from stretches.read(stop, is_last, learns=False, is_new=False)
            first = stretches.done
            signs = yield from stretches.close(stretch, stop)
            self._is_young = False
            if signs.lost.any():
                last = first + int(np.flatnonzero(signs.lost)[-1])
                tracker.forget(min(last, stretches.done - 2 * tracker.model.margin))
                tracker.information[: max(last - tracker.base, 0)] = 0
            since = max(known - first, 0)
            if (
                _ends_locked(signs.lost[since:], signs.evidence[since:])
                or stretch.reading.converged[-1]
            ):
                self.reach = 256
                return
            reach = min(reach * 5 // 4, 8192)


def _ends_locked(lost: np.ndarray, evidence: np.ndarray) -> bool:
    half = len(lost) // 2
    return half > 0 and not lost[half:].any() and evidence[-1] - evidence[half] > 8
