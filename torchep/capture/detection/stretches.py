"""Reading the stretch that a tracker has covered, learning from the result, and closing it."""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.ndimage import maximum_filter1d

from torchep.capture.detection.calibration import Calibration
from torchep.capture.detection.findings import Findings
from torchep.capture.detection.observation import Observation
from torchep.capture.detection.reader import Reader, Reading, Request
from torchep.capture.detection.recurrence import Recurrences
from torchep.capture.detection.slips import Signs, find_signs
from torchep.capture.detection.trust import Trust
from torchep.capture.tracking.passes import Pass, local_mean
from torchep.capture.tracking.tracker import Tracker

_Result = TypeVar("_Result")
Asking = Generator[Request, Reading, _Result]

_MOST_READINGS = 4
# How far the receiver's symbols may lie from the equalizer's, in squared spacings, before they are
# learnt from: at first, and at most once that has proved to be in vain.
_HARMLESS = 0.003, 0.02
_SURE = 20.0  # an LLR
_WORTH_ANOTHER = 0.01  # the share by which the noise must fall


class Shared(NamedTuple):
    """What all bursts of a recording have in common."""

    reader: Reader
    calibration: Calibration
    findings: Findings
    nonlinear: bool


class Stretch(NamedTuple):
    """The symbols from `Stretches.done` to `stop`, as they were last read."""

    stop: int
    found: Pass
    observation: Observation
    llr: np.ndarray  # [n, Q]
    reading: Reading
    broken: np.ndarray  # [n]: the receiver contradicts an equalizer that cannot be wrong


class Stretches:
    """The symbols before `done` are closed. The receiver is asked by yielding a request."""

    def __init__(self, tracker: Tracker, shared: Shared, shift: int) -> None:
        self.tracker, self.shared, self.shift = tracker, shared, shift
        self.done, self.frame = len(tracker.pilots), shared.reader.frame
        self.silent_from: int | None = None
        self.trust = Trust(tracker.alphabet.symmetry, self.done)
        self._recurrences = Recurrences(tracker.pilots, tracker.alphabet)
        self._code_allows_turns: bool | None = None
        self._harmless = _HARMLESS[0]

    def measure(self, stop: int, is_last: bool) -> Pass:
        """A pass that covers the symbols up to `stop` and their margin."""
        tracker = self.tracker
        beyond = max(stop - tracker.known, 0) + tracker.model.margin + tracker.model.length
        return tracker.measure(beyond, closed=not is_last)

    def read(
        self, stop: int, is_last: bool, learns: bool, is_new: bool, found: Pass | None = None
    ) -> Asking[Stretch]:
        """Read up to `stop`; if the result improves path or model, and it `learns`, read again.

        A model that `is_new` always has something to learn. A pass that was `found` on nearly the
        tracker's path saves making one, if it reaches far enough.
        """
        tracker, nonlinear = self.tracker, self.shared.nonlinear
        if found is None or not self._covers(found, stop):
            found = self.measure(stop, is_last)
        else:
            beyond = found.path[tracker.known - found.first :]
            path = np.concatenate([tracker.path[found.first - tracker.base :], beyond])
            found = found._replace(path=path)
        for left in reversed(range(_MOST_READINGS)):
            before = tracker.means[self.done - tracker.base :].copy()
            was_sure = tracker.doubt(self.done) < 1e-4
            stretch = yield from self._ask(stop, found, Observation(tracker, found, nonlinear))
            moved = np.abs(tracker.means[self.done - tracker.base :] - before) ** 2
            disagreement = moved.sum() / (max(len(moved), 1) * tracker.alphabet.spacing**2)
            failed = bool(self.frame) and not stretch.reading.converged.all()
            is_settled = was_sure or (not is_new and stretch.observation.is_linear)
            if disagreement < self._harmless and is_settled and not failed:
                return stretch
            change = 0.0 if stretch.observation.is_linear else 1.0
            if learns:
                tracker.measure()
                change += tracker.smooth() + tracker.refit_if_due(is_new)
            again = left and change >= _WORTH_ANOTHER and (failed or not self.frame)
            if again and failed:  # The equalizer's symbols stand in, and must follow the new path.
                tracker.firm = self.done
            found = self.measure(stop, is_last)
            if learns and change < _WORTH_ANOTHER:
                self._harmless = float(np.clip(1.5 * disagreement, self._harmless, _HARMLESS[1]))
            if not again:
                break
        return stretch._replace(found=found) if found.first == stretch.found.first else stretch

    def _covers(self, found: Pass, stop: int) -> bool:
        model, end = self.tracker.model, found.first + len(found.path)
        first = self.done - model.margin - model.lead - model.orders.whitening
        return (
            self.tracker.base <= found.first <= first and end >= stop + model.margin + model.length
        )

    def _factors(self, found: Pass, more: int = 0) -> np.ndarray:
        steps = self.trust.steps(found.first, found.first + len(found.means)) + more
        factors = self.tracker.alphabet.turn(steps) if steps.any() else np.ones(len(steps))
        if self.silent_from is not None:
            factors[max(self.silent_from - found.first, 0) :] = 0
        return factors

    def _ask(self, stop: int, found: Pass, observation: Observation) -> Asking[Stretch]:
        tracker, alphabet, factors = self.tracker, self.tracker.alphabet, self._factors(found)
        part = slice(self.done - found.first, stop - found.first)
        # Near a null in the spectrum, feedback can be faultless where a receiver breaks down.
        own = self._sure_feedback(found, part) & (factors[part] != 0)
        prior = None
        while True:
            reading = yield observation.request(self.done, stop, self.frame, factors, prior)
            llr = reading.llr.reshape(-1, alphabet.width)[: stop - self.done]
            decided = alphabet.points[alphabet.decide(llr)] * factors[part]
            differs = own & (np.abs(decided - found.means[part]) > alphabet.spacing / 2)
            broken = maximum_filter1d(local_mean(differs * 1.0, 32) > 0.25, 65)
            if self.frame or prior is not None or not broken.any():
                break
            labels = alphabet.labels(found.means[part] * factors[part].conj())
            prior = _SURE * (2 * alphabet.bits[labels] - 1) * own[:, None]
        if self.frame:  # A decoder that fails may do so for a slip, and would mislead the tracker.
            odds, own = 1e3 * llr, ~reading.converged.repeat(self.frame)
        else:
            odds = llr = self.shared.calibration.apply(llr, tracker.model)
        means, variances = alphabet.moments(odds)
        means = np.where(own, found.means[part], means * factors[part])
        variances = np.where(own, found.variances[part], variances * np.abs(factors[part]))
        tracker.settle(self.done, means, variances)
        return Stretch(stop, found, observation, llr, reading, broken)

    def _sure_feedback(self, found: Pass, part: slice) -> np.ndarray:
        """Where the equalizer's outputs lie so near its decisions that none can be wrong."""
        errors = np.abs(found.outputs[part] - found.means[part]) ** 2
        limit = self.tracker.alphabet.clear_noise
        return (local_mean(errors, 128) < limit / 8) & (errors < limit) & found.inside[part]

    def turns_that_decode(self, stretch: Stretch, frame: int) -> Asking[list[int]]:
        """The further steps of the symmetry with which one frame of the stretch decodes."""
        first, found = self.done + frame * self.frame, []
        for steps in range(1, self.trust.symmetry if self.tracker.motions[0].information else 0):
            factors = self._factors(stretch.found, steps)
            reading = yield stretch.observation.request(
                first, first + self.frame, self.frame, factors
            )
            found += [steps] * bool(reading.converged[0])
        return found

    def close(self, stretch: Stretch, stop: int) -> Asking[Signs]:
        """Judge the symbols up to `stop`, and pass them on."""
        tracker, trust, findings, first = self.tracker, self.trust, self.shared.findings, self.done
        found, count = stretch.found, stop - self.done
        part = slice(first - found.first, stop - found.first)
        decoded = stretch.reading.converged.repeat(self.frame)[:count]
        signs = find_signs(tracker, found, first, stop, decoded if self.frame else None)
        inside, frames = found.inside[part].copy(), None
        if self.frame:
            frames = Reading(*(each[: count // self.frame] for each in stretch.reading))
            trusted = yield from self._judge_frames(stretch, frames.converged, signs)
            findings.count(self.shift + first, ~decoded, trusted, inside | decoded)
            findings.converged.append(frames.converged)
        else:
            turns = trust.turns
            trusted = trust.judge(first, signs, self._recurrences.find(first, found.means[part]))
            if trust.turns is not turns:
                findings.slips += len(set(trust.turns) - set(turns))
                stretch = yield from self._ask(stretch.stop, found, stretch.observation)
            sent = count if self.silent_from is None else max(self.silent_from - first, 0)
            lost = signs.lost | stretch.broken[:count]
            trusted &= inside & ~lost
            findings.count(self.shift + first, lost[:sent], trusted[:sent], inside[:sent])
            llr = stretch.llr[:count][:sent][inside[:sent]]
            findings.expect(llr, stretch.observation.power[part], tracker.jitter)
            trusted[sent:] = False
        findings.trace(tracker, found, part, self.shift + found.first)
        trust.hold(first, self.shared.reader.part(stretch.llr[:count], trusted, frames))
        self.done = stop
        return signs

    def _judge_frames(
        self, stretch: Stretch, decoded: np.ndarray, signs: Signs
    ) -> Asking[np.ndarray]:
        """A frame that decodes is right, unless the code also holds its turned copy."""
        in_step = self.trust.judge(self.done, signs, []).reshape(len(decoded), -1).all(1)
        if (decoded & ~in_step).any():
            if self._code_allows_turns is None:
                turns = yield from self.turns_that_decode(stretch, int(decoded.argmax()))
                self._code_allows_turns = bool(turns)
            if self._code_allows_turns:
                decoded = decoded & in_step
            elif decoded[-1]:
                self.trust.confirm(self.done + len(decoded) * self.frame)
        return decoded.repeat(self.frame)
