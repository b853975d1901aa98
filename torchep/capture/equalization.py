"""Running a receiver along a recording, in bounded memory."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchep.capture.channel import ChannelModel, as_vector
from torchep.capture.ending import find_end
from torchep.capture.monitor import UncodedMonitor, warn_of_failed_frames
from torchep.capture.pilots import nearest_labels, points_of
from torchep.capture.segments import Segments, Stream, residual_power
from torchep.checks import check_integer
from torchep.observation import Layout
from torchep.receiver import TurboReceiver
from torchep.tensors import CERTAIN

_SEGMENT_SYMBOLS = 1024
_TILE = 16  # segments that a kernel takes at once
_MOST_TAPS_IN_BATCH = 2**24


class Equalized(NamedTuple):
    """What a recording holds. Without a code there are no frames, so F = 0."""

    symbols: np.ndarray
    """The decided points [N]; index 0 is the first pilot, and the pilots are as given."""
    llr: np.ndarray
    """log P(1)/P(0) of the bits of those symbols [N·Q], after the decoder if there is one."""
    trusted: np.ndarray
    """[N]: the symbol's frame decoded or, without a code, its segment fits the channel model."""
    bits: np.ndarray
    """The decoded messages [F, k], uint8."""
    converged: np.ndarray
    """[F]: the frame is a codeword."""


def equalize(
    samples: Any, channel: ChannelModel, receiver: TurboReceiver, *, symbols: int | None = None
) -> Equalized:
    """Detect or decode all that follows the pilots, and warn with `FitWarning` of what went wrong.

    Args:
        samples: the recording [samples].
        channel: from `estimate_channel` or `known_channel`.
        receiver: made with `branches=True, time_varying=True`. With a code, its frames are taken
            to follow the pilots back to back.
        symbols: how many were sent, pilots included; by default all that the recording holds.
    """
    parts = list(Equalization(samples, channel, receiver, symbols=symbols).parts())
    return Equalized(*map(np.concatenate, zip(*parts, strict=True)))


class Equalization:
    """The plan for one recording. `parts` yields the result piece by piece."""

    def __init__(
        self, samples: Any, channel: ChannelModel, receiver: TurboReceiver, *, symbols: int | None
    ) -> None:
        samples, constellation = as_vector("samples", samples), receiver.constellation
        if constellation is None or receiver.layout != Layout(branches=True, time_varying=True):
            raise ValueError(
                "receiver must have a constellation and be made with branches=True and "
                f"time_varying=True, got {receiver.layout}"
            )
        if not np.iscomplexobj(samples) and (
            constellation.is_complex or np.iscomplexobj(channel.taps)
        ):
            raise ValueError("samples must be complex for complex taps or points, got real")
        self.receiver, self.constellation, self.code = receiver, constellation, receiver.code
        self.points, self.pilots = points_of(constellation), len(channel.pilots)
        stream = Stream(samples, channel)
        end = find_end(stream, self.points)
        self.symbols = stream.symbols if end is None else min(end.latest, stream.symbols)
        if symbols is not None:
            self.symbols = check_integer("symbols", symbols, 1, stream.symbols + channel.length)
        self.stride = min(max(_SEGMENT_SYMBOLS, 4 * stream.margin), 2 * _SEGMENT_SYMBOLS)
        data = self.symbols - self.pilots
        if self.code is not None:
            self.stride = -(-self.code.transmitted_length // constellation.bits_per_symbol)
            # A frame that lacks only its last few symbols still decodes.
            data = (data + (symbols is None) * (self.stride // 32)) // self.stride * self.stride
        if data <= 0:
            wanted = "anything" if self.code is None else f"a frame of {self.stride:,} symbols"
            raise ValueError(
                f"the recording's {self.symbols:,} symbols leave no room for {wanted} after "
                f"{self.pilots:,} pilots"
            )
        self.symbols = self.pilots + data
        if end is not None:
            certain = 0 if symbols is None and self.code is None else self.symbols
            stream = replace(stream, silent_from=max(end.likely, certain))
        self.stream = stream
        self.predicted_error_rate: float | None = None

    def parts(self) -> Iterator[Equalized]:
        """Yield the pilots, then the rest in order. Warnings come at the end."""
        for first in range(0, self.pilots, 2**16):
            pilots = self.stream.channel.pilots[first : first + 2**16]
            labels = nearest_labels(pilots, self.constellation)
            bits = labels[:, None] >> np.arange(self.constellation.bits_per_symbol)[::-1] & 1
            part = self._part(torch.from_numpy((2 * bits - 1) * CERTAIN), np.ones(len(bits), bool))
            yield part._replace(symbols=pilots.astype(self.points.dtype))
        yield from self._detect() if self.code is None else self._decode()

    def _batches(self) -> Iterator[tuple[int, Segments]]:
        size = self.stride + 2 * self.stream.margin
        taps = (size + self.stream.channel.length) * self.stream.channel.white.taps.size
        tiles = torch.get_num_threads() * max(1, _SEGMENT_SYMBOLS // size)
        batch = max(min(_TILE * tiles, _MOST_TAPS_IN_BATCH // taps), 1)
        for first in range(self.pilots, self.symbols, batch * self.stride):
            count = min(batch, -(-(self.symbols - first) // self.stride))
            yield first, self.stream.segments(first - self.stream.margin, count, self.stride, size)

    @torch.no_grad()
    def _detect(self) -> Iterator[Equalized]:
        detector, margin = self.receiver.detectors[0], self.stream.margin
        monitor = UncodedMonitor(detector, self.constellation, self.stream.channel)
        self.predicted_error_rate = monitor.predicted_error_rate
        misfits, first_misfit = 0, self.symbols
        core = slice(margin, margin + self.stride)
        for first, segments in self._batches():
            llr = detector(*segments).llr
            power, used = residual_power(segments, self.constellation.map(llr > 0), core)
            wanted = min(self.symbols - first, used.numel())
            used.view(-1)[wanted:] = False
            trusted = monitor.fits(power * used, used).numpy().repeat(self.stride)[:wanted]
            if not trusted.all():
                misfits += int((~trusted).sum())
                first_misfit = min(first_misfit, first + int(trusted.argmin()))
            trusted[max(self.stream.seen - first, 0) :] = False
            llr = llr.unflatten(1, (-1, self.constellation.bits_per_symbol))[:, core]
            yield self._part(llr.flatten(0, 1)[:wanted], trusted)
        monitor.warn(misfits, first_misfit, self.symbols - self.pilots)

    @torch.no_grad()
    def _decode(self) -> Iterator[Equalized]:
        width = self.constellation.bits_per_symbol
        receiver = copy.deepcopy(self.receiver)
        receiver.constellation = None  # The frame's length no longer follows from the samples'.
        receiver.detectors = nn.ModuleList(
            _BetweenNeighbours(detector, self.stream.margin * width)
            for detector in receiver.detectors
        )
        converged = []
        for _, segments in self._batches():
            result = receiver(*segments)
            llr = result.llr if receiver.interleaver is None else receiver.interleaver(result.llr)
            llr = pad(llr, (0, self.stride * width - llr.shape[1]), value=-CERTAIN)
            converged.append(result.converged.numpy())
            part = self._part(llr, converged[-1].repeat(self.stride))
            yield part._replace(bits=result.bits.numpy(), converged=converged[-1])
        warn_of_failed_frames(np.concatenate(converged))

    def _part(self, llr: Tensor, trusted: np.ndarray) -> Equalized:
        llr = llr.flatten().float()
        symbols = self.constellation.map(llr > 0, dtype=torch.float64).numpy()
        bits = np.empty((0, 0 if self.code is None else self.code.k), np.uint8)
        return Equalized(symbols, llr.numpy(), trusted, bits, np.empty(0, bool))


class _Detection(NamedTuple):
    llr: Tensor
    state: Any


class _BetweenNeighbours(nn.Module):
    """A detector for a frame that has `margin` bits of other frames on either side."""

    def __init__(self, detector: nn.Module, margin: int) -> None:
        super().__init__()
        self.detector, self.margin = detector, margin

    def forward(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior_llr: Tensor | None, previous: Any
    ) -> _Detection:
        prior_llr = None if prior_llr is None else pad(prior_llr, (self.margin, self.margin))
        detection = self.detector(y, h, noise_var, prior_llr, previous)
        return _Detection(detection.llr[:, self.margin : -self.margin], detection.state)
