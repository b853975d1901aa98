"""Where a burst ends, if the recording goes on in silence."""

import numpy as np
import torch
from scipy.special import logsumexp

from torchep.capture.segments import Stream
from torchep.equalizers.block import BlockEqualizer
from torchep.gaussian import Gaussian

_BLOCK = 256
_CHUNK = 256 * _BLOCK
# A symbol that was sent is taken for silence with a probability below exp(−_DOUBT).
_DOUBT = 9


def linear_estimates(stream: Stream, points: np.ndarray, first: int, stop: int) -> Gaussian:
    """The unbiased LMMSE estimates of symbols first…stop − 1, and their error variances."""
    margin = stream.margin
    segments = stream.segments(first - margin, 1, 1, stop - first + 2 * margin)
    prior = Gaussian(torch.tensor(points.mean()), torch.tensor(points.var()))
    equalizer = BlockEqualizer(branches=True, time_varying=True)
    result = equalizer(*segments, prior, real_symbols=not np.iscomplexobj(points))
    return Gaussian(*(values[0, margin:-margin] for values in result))


def find_end(stream: Stream, points: np.ndarray) -> int | None:
    """The symbol from which nothing more was sent, or None if the signal lasts to the end."""
    if np.abs(points).min() < 1e-3 * np.abs(points).max():
        return None  # Silence would be a valid message.
    last_active = _last_active_row(stream, points)
    first = max(last_active - 3 * _BLOCK - stream.channel.length, len(stream.channel.pilots))
    # Symbols past the last strongest tap still show through their precursors.
    stop = min(last_active + 3 * _BLOCK, stream.channel.white.span(stream.samples).stop)
    if stop <= first:
        return None
    mean, var = (
        values.numpy().astype(complex) for values in linear_estimates(stream, points, first, stop)
    )
    var = var.real * (1 if np.iscomplexobj(points) else 2)
    sent = logsumexp(-(np.abs(mean[:, None] - points) ** 2) / var[:, None], 1) - np.log(len(points))
    silence = np.append((-(np.abs(mean) ** 2) / var - sent)[::-1].cumsum()[::-1], 0)
    end = first + int(np.flatnonzero(silence > silence.max() - _DOUBT)[-1])
    return end if end < stop else None


def _last_active_row(stream: Stream, points: np.ndarray) -> int:
    """The end of the last block whose power is nearer to the signal's than to the noise's."""
    white, pilots = stream.channel.white, len(stream.channel.pilots)
    span = white.span(stream.samples)
    # Branch 0 is the strongest, and its noise has unit variance.
    level = np.sqrt(1 + points.var() * np.sum(np.abs(white.taps[0]) ** 2))
    first = max(span.start, pilots)
    for stop in range(span.stop, first, -_CHUNK):
        blocks = min(stop - first, _CHUNK) // _BLOCK
        branch = white.read(stream.samples, stop - blocks * _BLOCK, stop)[:, 0]
        active = np.flatnonzero(branch.reshape(blocks, _BLOCK).var(1) > level)
        if active.size:
            return stop - (blocks - 1 - int(active[-1])) * _BLOCK
    return first
