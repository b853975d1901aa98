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
from torchep.modulation.constellation import Constellation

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
        return max(-((self.channel.delay - len(self.samples)) // self.channel.taps_per_symbol), 0)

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

        indices = np.arange(first - length + 1, first + len(times))
        unknown = indices >= len(pilots)
        if self.silent_from is not None:
            unknown &= indices < self.silent_from
        span = white.span(self.samples)
        usable = (times >= span.start) & (times < span.stop)
        if len(pilots):  # What was sent before them is not known.
            usable &= times >= length - 1
        return cut_segments(y, white.taps, usable, unknown, stride, size)


def cut_segments(
    y: np.ndarray,
    taps: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    stride: int,
    size: int,
) -> Segments:
    """As many segments of `size` symbols as `y` [n, R] holds, `stride` symbols apart.

    Args:
        taps: [R, L], or [n, R, L] if they vary.
        weights: [n], what brings each sample to unit noise; 0 if it is of no use.
        factors: [n + L − 1], of each symbol behind the samples; 0 if it has been subtracted.
    """
    length = taps.shape[-1]
    rows = size + length - 1

    def cut(values: np.ndarray, width: int) -> np.ndarray:
        return sliding_window_view(values, width, axis=0)[::stride]

    def single(values: np.ndarray) -> np.ndarray:
        return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, order="C")

    # reached[b, n, l]: the factor of the symbol that tap l of sample n meets.
    reached = sliding_window_view(cut(single(factors), rows + length - 1), length, 1)[..., ::-1]
    weights = single(cut(weights, rows))
    own = np.arange(rows)[:, None] - np.arange(length)
    outside = (own < 0) | (own >= size)
    for edge in (slice(0, length - 1), slice(size, rows)):
        weights[:, edge] *= ~((reached[:, edge] != 0) & outside[edge]).any(-1)

    taps = single(taps)
    taps = taps[None, :, None] if taps.ndim == 2 else cut(taps, rows).swapaxes(2, 3)
    h = np.ascontiguousarray(taps * (reached * weights[..., None])[:, None])
    y = single(cut(y, rows) * weights[:, None])
    return Segments(torch.from_numpy(y), torch.from_numpy(h), torch.ones(y.shape[:2]))


def simulated_segments(
    taps: np.ndarray, constellation: Constellation, count: int, size: int
) -> tuple[Tensor, Segments]:
    """Random bits [count, size·Q], always the same, and what `taps` [R, L] make of them."""
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(0, 2, (count, size * constellation.bits_per_symbol), generator=generator)
    is_complex, length = np.iscomplexobj(taps) or constellation.is_complex, taps.shape[1]
    h = torch.from_numpy(taps).to(torch.complex64 if is_complex else torch.float32)
    sent = torch.nn.functional.pad(constellation.map(bits), (length - 1, length - 1))
    y = (sent.to(h.dtype).unfold(-1, length, 1) @ h.flip(-1).T).mT
    y = y + torch.randn(y.shape, dtype=y.dtype, generator=generator)
    return bits, Segments(y, h[:, None].expand(*y.shape, length), torch.ones(y.shape[:2]))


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
