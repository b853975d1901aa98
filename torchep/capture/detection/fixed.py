"""A recording on a channel that stays as it is given: nothing is tracked."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torchep.capture.channel import ChannelModel
from torchep.capture.detection.ending import find_end
from torchep.capture.detection.monitor import UncodedMonitor, warn_of_failed_frames
from torchep.capture.detection.reader import SEGMENT_SYMBOLS, Equalized, Reader, batch_size
from torchep.capture.detection.segments import Segments, Stream, residual_power
from torchep.checks import check_integer
from torchep.simulation.evaluation import evaluating


def whole_frames(symbols: int, pilots: int, frame: int, is_given: bool) -> int:
    """`symbols`, cut to the `pilots` and whole frames; `frame` is 0 without a code."""
    data = symbols - pilots
    if frame:  # A frame that lacks only its last few symbols still decodes.
        data = (data + (not is_given) * (frame // 32)) // frame * frame
    if data <= 0:
        wanted = f"a frame of {frame:,} symbols" if frame else "anything"
        raise ValueError(
            f"the recording's {symbols:,} symbols leave no room for {wanted} after "
            f"{pilots:,} pilots"
        )
    return pilots + data


class FixedRun:
    """All that follows the pilots, in batches of segments."""

    def __init__(
        self, samples: np.ndarray, channel: ChannelModel, reader: Reader, symbols: int | None
    ) -> None:
        self.reader, self.pilots = reader, len(channel.pilots)
        stream = Stream(samples, channel)
        end = find_end(stream, reader.points)
        count = stream.symbols if end is None else min(end.latest, stream.symbols)
        if symbols is not None:
            count = check_integer("symbols", symbols, 1, stream.symbols + channel.length)
        self.symbols = whole_frames(count, self.pilots, reader.frame, symbols is not None)
        self.stride = min(max(SEGMENT_SYMBOLS, 4 * stream.margin), 2 * SEGMENT_SYMBOLS)
        self.stride = reader.frame or self.stride
        if end is not None:
            certain = 0 if symbols is None and reader.code is None else self.symbols
            stream = replace(stream, silent_from=max(end.likely, certain))
        self.stream = stream
        self.predicted_error_rate: float | None = None

    def parts(self) -> Iterator[Equalized]:
        """Yield the results in order. Warnings come at the end."""
        return self._detect() if self.reader.code is None else self._decode()

    def _batches(self) -> Iterator[tuple[int, Segments]]:
        size = self.stride + 2 * self.stream.margin
        branches, length = self.stream.channel.white.taps.shape
        batch = batch_size(branches, size + length - 1, length)
        for first in range(self.pilots, self.symbols, batch * self.stride):
            count = min(batch, -(-(self.symbols - first) // self.stride))
            yield first, self.stream.segments(first - self.stream.margin, count, self.stride, size)

    def _detect(self) -> Iterator[Equalized]:
        reader, margin = self.reader, self.stream.margin
        detector = reader.receiver.detectors[0]
        with evaluating(detector):
            monitor = UncodedMonitor(detector, reader.constellation, self.stream.channel)
        self.predicted_error_rate = monitor.predicted_error_rate
        misfits, first_misfit = 0, self.symbols
        core = slice(margin, margin + self.stride)
        for first, segments in self._batches():
            llr = reader.read(segments, 0).llr
            decided = reader.constellation.map(torch.from_numpy(llr > 0).flatten(1))
            power, used = residual_power(segments, decided, core)
            wanted = min(self.symbols - first, used.numel())
            used.view(-1)[wanted:] = False
            trusted = monitor.fits(power * used, used).numpy().repeat(self.stride)[:wanted]
            if not trusted.all():
                misfits += int((~trusted).sum())
                first_misfit = min(first_misfit, first + int(trusted.argmin()))
            trusted[max(self.stream.seen - first, 0) :] = False
            yield reader.part(llr[:, core].reshape(-1, reader.width)[:wanted], trusted)
        monitor.warn(misfits, first_misfit, self.symbols - self.pilots)

    def _decode(self) -> Iterator[Equalized]:
        converged = []
        for _, segments in self._batches():
            frames = self.reader.read(segments, self.stream.margin)
            converged.append(frames.converged)
            llr = frames.llr.reshape(-1, self.reader.width)
            yield self.reader.part(llr, frames.converged.repeat(self.stride), frames)
        warn_of_failed_frames(np.concatenate(converged))
