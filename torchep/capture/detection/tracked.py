"""A recording whose bursts are tracked side by side, and read as one batch."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from torchep.capture.acquisition.causes import name_differences, rates_in_spectrum
from torchep.capture.channel import ChannelModel
from torchep.capture.detection.calibration import Calibration
from torchep.capture.detection.findings import Findings
from torchep.capture.detection.fixed import whole_frames
from torchep.capture.detection.follower import Follower
from torchep.capture.detection.reader import Equalized, Reader, Reading
from torchep.capture.detection.stretches import Shared
from torchep.capture.frontend.baseband import Baseband
from torchep.capture.tracking.start import misread_pilots
from torchep.capture.tracking.tracker import Tracker
from torchep.checks import check_integer
from torchep.detectors.bcjr import BCJRDetector

_SYMBOLS_IN_BATCH = 2**15
_MOST_BURSTS_IN_BATCH = 64
_MOST_MISREAD = 0.3  # of the pilots; with more they cannot say what the data mean
_TRELLIS_STATES = 256  # A trellis gets no longer channel than this, or than the pilots showed.


class TrackedRun:
    """All that follows the pilots of each burst; `None` among the parts stands for pilots."""

    def __init__(
        self,
        samples: np.ndarray,
        channels: Sequence[ChannelModel],
        reader: Reader,
        symbols: int | None,
        are_bursts: bool,
    ) -> None:
        self.channels, self.reader, self.findings = channels, reader, Findings()
        start = channels[0].start
        assert start is not None
        view, self.pilots = start.tracker.view, len(channels[0].pilots)
        self.baseband = Baseband(samples, view.baseband.rates)
        if self.baseband.antennas != view.baseband.antennas:
            raise ValueError(
                f"samples must have the channel's {view.baseband.antennas} branches, got shape "
                f"{list(samples.shape)}"
            )
        count = max(int((self.baseband.length - view.origin) / self.baseband.period), 0)
        if symbols is not None:
            spare = channels[0].length + 1 + (count // 100 if self.baseband.is_oversampled else 0)
            count = check_integer("symbols", symbols, 1, None if are_bursts else count + spare)
        count = whole_frames(count, self.pilots, reader.frame, symbols is not None)
        self.each = None if symbols is None else count
        self.symbols = count * len(channels)
        calibration = Calibration(reader, start.tracker.alphabet)
        self._shared = Shared(reader, calibration, self.findings, start.nonlinear)

    @property
    def predicted_error_rate(self) -> float | None:
        return self.findings.predicted_error_rate

    def parts(self) -> Iterator[Equalized | None]:
        """Yield the results in order. Warnings come at the end."""
        size = min(max(_SYMBOLS_IN_BATCH // (self.each or 1), 1), _MOST_BURSTS_IN_BATCH)
        self.symbols = 0
        for first in range(0, len(self.channels), size):
            for part in self._batch(range(first, min(first + size, len(self.channels)))):
                self.symbols += self.pilots if part is None else len(part.symbols)
                yield part
        hint = ""
        if self.findings.lost > self.findings.total / 2:
            rates = self.baseband.rates
            # The pilots have shown the carrier; echoes move the spectrum's centre away from it.
            seen = replace(rates_in_spectrum(self.baseband.samples, rates), carrier=rates.carrier)
            hint = name_differences(seen, rates)
        self.findings.warn(f" (the spectrum suggests {hint})" if hint else "")

    def _batch(self, bursts: range) -> Iterator[Equalized | None]:
        followers = [self._follower(index) for index in bursts]
        answers: dict = {follower.run(): None for follower in followers}
        yield None
        while answers:
            requests = {}
            for work, answer in answers.items():
                try:
                    requests[work] = work.send(answer)
                except StopIteration:
                    continue
            yield from followers[0].stretches.trust.release(everything=False)
            readings: list[Reading] = self.reader.read_together(list(requests.values()))
            answers = dict(zip(requests, readings, strict=True))
        for follower in followers:
            if follower is not followers[0]:
                yield None
            yield from follower.stretches.trust.release(everything=True)

    def _follower(self, index: int) -> Follower:
        start = self.channels[index].start
        assert start is not None
        tracker: Tracker = copy.copy(start.tracker)  # The channel can be used again.
        tracker.forget(tracker.base)
        tracker.is_coded = bool(self.reader.frame)
        tracker.view = replace(tracker.view, baseband=self.baseband)
        if any(isinstance(each, BCJRDetector) for each in self.reader.receiver.detectors):
            longest = max(
                1 + (_TRELLIS_STATES.bit_length() - 1) // self.reader.width, tracker.model.length
            )
            tracker.limits = tracker.limits._replace(longest=longest)
        follower = Follower(tracker, self._shared, self.each, index * (self.each or 0))
        follower.stretches.trust.risks += start.doubt
        if len(tracker.path) >= 64 and (share := misread_pilots(tracker)) > _MOST_MISREAD:
            follower.stretches.trust.risks += 1
            self.findings.misread_pilots = share
        return follower
