"""Running a receiver along a recording, in bounded memory."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from torchep.capture.acquisition.pilots import nearest_labels
from torchep.capture.channel import ChannelModel, as_columns
from torchep.capture.detection.findings import Findings
from torchep.capture.detection.fixed import FixedRun
from torchep.capture.detection.reader import Equalized, Reader
from torchep.capture.detection.segments import Stream
from torchep.capture.detection.tracked import TrackedRun
from torchep.receiver import TurboReceiver
from torchep.tensors import CERTAIN

__all__ = ["Equalization", "Equalized", "equalize"]


def equalize(
    samples: Any,
    channel: ChannelModel | Sequence[ChannelModel],
    receiver: TurboReceiver,
    *,
    symbols: int | None = None,
) -> Equalized:
    """Detect or decode all that follows the pilots, and warn with `FitWarning` of what went wrong.

    Args:
        samples: the recording [samples], or [samples, branches].
        channel: from `estimate_channel` or `known_channel`; or those of `find_bursts`, whose
            results then follow one another.
        receiver: made with `branches=True, time_varying=True`. With a code, its frames are taken
            to follow the pilots back to back.
        symbols: how many were sent (in each burst), pilots included; by default all that the
            recording holds.
    """
    parts = list(Equalization(samples, channel, receiver, symbols=symbols).parts())
    return Equalized(*map(np.concatenate, zip(*parts, strict=True)))


class Equalization:
    """The plan for one recording. `parts` yields the result piece by piece."""

    def __init__(
        self,
        samples: Any,
        channel: ChannelModel | Sequence[ChannelModel],
        receiver: TurboReceiver,
        *,
        symbols: int | None,
    ) -> None:
        self.has_bursts = not isinstance(channel, ChannelModel)
        self.channels = [channel] if isinstance(channel, ChannelModel) else list(channel)
        if not self.channels or (self.has_bursts and any(c.start is None for c in self.channels)):
            raise ValueError("channel must be a ChannelModel, or the list that find_bursts returns")
        self.channel, self._reader = self.channels[0], Reader(receiver)
        self.receiver, self.constellation = receiver, self._reader.constellation
        self.code, self.points = receiver.code, self._reader.points
        self.pilots, start = len(self.channel.pilots), self.channel.start
        samples = as_columns("samples", samples, 1 if start is None else start.branches)
        needs_complex = self.constellation.is_complex or np.iscomplexobj(self.channel.taps)
        if needs_complex and np.isrealobj(samples) and (start is None or not start.rates.carrier):
            raise ValueError("samples must be complex for complex taps or points, got real")
        self.run: FixedRun | TrackedRun
        self.findings: Findings | None = None  # what tracking saw, once `parts` has run
        if start is None:
            self.run = FixedRun(samples[:, 0], self.channel, self._reader, symbols)
            self.stream, self.stride = self.run.stream, self.run.stride
        else:
            symbols = start.symbols if symbols is None else symbols
            self.run = TrackedRun(samples, self.channels, self._reader, symbols, self.has_bursts)
            self.stream, self.stride = Stream(samples[:, 0], self.channel), self._reader.frame
            self.findings = self.run.findings

    @property
    def symbols(self) -> int:
        """How many there are, with the pilots. Where the end is tracked, `parts` corrects it."""
        return self.run.symbols

    @property
    def predicted_error_rate(self) -> float | None:
        """Of the symbols, once `parts` has run; None with a code, or if it cannot be told."""
        return self.run.predicted_error_rate

    def parts(self) -> Iterator[Equalized]:
        """Yield the pilots, then the rest in order; so for each burst. Warnings come at the end."""
        is_fixed = isinstance(self.run, FixedRun)
        starts = iter(self.channels)
        for part in chain([None] * is_fixed, self.run.parts()):
            yield from self._pilots(next(starts)) if part is None else [part]

    def _pilots(self, channel: ChannelModel) -> Iterator[Equalized]:
        for first in range(0, self.pilots, 2**16):
            pilots = channel.pilots[first : first + 2**16]
            labels = nearest_labels(pilots, self.constellation)
            bits = labels[:, None] >> np.arange(self._reader.width)[::-1] & 1
            part = self._reader.part((2 * bits - 1) * CERTAIN, np.ones(len(bits), bool))
            yield part._replace(symbols=pilots.astype(self.points.dtype))
