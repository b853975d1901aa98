"""Cutting a stream without guard symbols into frames that a receiver takes.

A receiver expects a whole convolution: nothing before or after its N symbols. A segment gets that
exactly, without guard symbols, through taps that vary in time. They are zero in the samples that
symbols outside the segment reach or the recording lacks, and for symbols that are known.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import oaconvolve
from torch import Tensor

from torchep.capture.channel import ChannelModel, window
from torchep.gaussian import abs2

_OUTLIER = 5.0  # in units of the noise variance


class Segments(NamedTuple):
    """y [B, R, N + L − 1], h [B, R, N + L − 1, L] and noise_var [B, R], in single precision."""

    y: Tensor
    h: Tensor
    noise_var: Tensor


@dataclass(frozen=True)
class Stream:
    """A recording and its channel. Symbols from `silent_from` on are known to be zero."""

    samples: np.ndarray
    channel: ChannelModel
    silent_from: int | None = None

    @property
    def symbols(self) -> int:
        """The number of symbols whose strongest tap lies in the recording."""
        return max(
            -((self.channel.delay - len(self.samples)) // self.channel.samples_per_symbol), 0
        )

    @property
    def seen(self) -> int:
        """The number of symbols that were sent and whose strongest row is whole."""
        white = self.channel.white
        strongest = int(np.sum(np.abs(white.taps) ** 2, 0).argmax())
        seen = white.span(self.samples).stop - strongest
        return seen if self.silent_from is None else min(seen, self.silent_from)

    @property
    def margin(self) -> int:
        """The symbols on either side of a segment that are detected only for its sake."""
        return self.channel.length + max(self.channel.length, 64)

    def segments(self, first: int, count: int, stride: int, size: int) -> Segments:
        """`count` segments of `size` symbols, the first beginning at symbol `first`."""
        white, pilots, length = self.channel.white, self.channel.pilots, self.channel.length
        rows = size + length - 1
        times = np.arange(first, first + (count - 1) * stride + rows)
        y = white.read(self.samples, first, first + len(times))
        if first - length < len(pilots):
            known = window(pilots, first - length + 1, first + len(times))
            y = y - oaconvolve(known[:, None], white.taps.T, "valid", axes=0)

        def cut(values: np.ndarray, width: int) -> np.ndarray:
            return sliding_window_view(values, width, axis=0)[::stride][:count]

        indices = np.arange(first - length + 1, first + len(times))
        unknown = indices >= len(pilots)
        if self.silent_from is not None:
            unknown &= indices < self.silent_from
        # reached[b, n, l]: whether tap l of sample n meets an unknown symbol.
        reached = sliding_window_view(cut(unknown, rows + length - 1), length, axis=1)[..., ::-1]
        span = white.span(self.samples)
        usable = cut((times >= span.start) & (times < span.stop), rows).copy()
        if len(pilots):  # What was sent before them is not known.
            usable &= cut(times >= length - 1, rows)
        own = np.arange(rows)[:, None] - np.arange(length)
        outside = (own < 0) | (own >= size)
        for edge in (slice(0, length - 1), slice(size, rows)):
            usable[:, edge] &= ~(reached[:, edge] & outside[edge]).any(-1)

        dtype = np.complex64 if np.iscomplexobj(y) else np.float32
        taps = white.taps.astype(np.complex64 if np.iscomplexobj(white.taps) else np.float32)
        h = taps[None, :, None, :] * (reached & usable[..., None])[:, None]
        y = (cut(y, rows) * usable[:, None]).astype(dtype, order="C")
        return Segments(torch.from_numpy(y), torch.from_numpy(h), torch.ones(y.shape[:2]))


def residual_power(segments: Segments, symbols: Tensor, core: slice) -> tuple[Tensor, Tensor]:
    """|y − h∗x|², summed over branches, for `symbols` x [B, N], in the samples `core`.

    Outliers are capped, so that a burst of wrong decisions does not outweigh a whole segment.
    Also return which of those samples [B, core] are in use.
    """
    length = segments.h.shape[-1]
    padded = torch.nn.functional.pad(symbols, (length - 1, length - 1))
    behind = padded.unfold(-1, length, 1)[:, None, core].flip(-1)
    y = segments.y[..., core]
    residual = y - (segments.h[:, :, core] * behind).sum(-1)
    return abs2(residual).clamp(max=_OUTLIER).sum(1), (y != 0).any(1)
