"""Where a burst ends, if the recording goes on in silence.

A detector that took silence for points of the constellation would spoil the last real symbols.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import cholesky_banded, solve_banded
from scipy.special import logsumexp

from torchep.capture.detection.segments import Segments, Stream
from torchep.equalizers.banded import normal_equations
from torchep.observation import Layout, check_received

_BLOCK = 256
_CHUNK = 256 * _BLOCK
_DOUBT = 5  # nats


class End(NamedTuple):
    """The number of symbols sent: the most likely, and the largest that is plausible."""

    likely: int
    latest: int


def find_end(stream: Stream, points: np.ndarray) -> End | None:
    """Return None if the signal lasts to the end of the recording."""
    if silence_is_a_message(points):
        return None
    last_active, length = _last_active_row(stream, points), stream.channel.length
    first = max(last_active - 3 * _BLOCK - 2 * length, len(stream.channel.pilots))
    stop = min(last_active + 3 * _BLOCK + length, stream.channel.white.span(stream.samples).stop)
    if stop <= first:
        return None
    # The window's last symbols are hardly seen, unless the recording ends there too.
    horizon = stream.symbols if stop >= stream.symbols else stop - length
    return end_within(stream.segments(first, 1, 1, stop - first), points, first, horizon)


def silence_is_a_message(points: np.ndarray) -> bool:
    """One of the points is zero, so no end can be found."""
    return bool(np.abs(points).min() < 1e-3 * np.abs(points).max())


def end_within(segment: Segments, points: np.ndarray, first: int, horizon: int) -> End | None:
    """The end in one segment that begins at symbol `first`, if it lies before the `horizon`."""
    likelihood = _likelihoods(segment, points)
    likely = first + int(likelihood.argmax())
    latest = first + int(np.flatnonzero(likelihood > likelihood.max() - _DOUBT)[-1])
    return End(likely, latest) if likely < horizon else None


def _likelihoods(segment: Segments, points: np.ndarray) -> np.ndarray:
    """The log-likelihood that symbols were sent up to each place in the segment, and no more.

    The last symbol is one of the points and the others are taken as Gaussian. Each hypothesis is
    then a leading block of one precision matrix, so one factorisation gives them all.
    """
    is_complex, energy = np.iscomplexobj(points), np.mean(np.abs(points) ** 2)
    size = segment.h.shape[-2] - segment.h.shape[-1] + 1
    if not segment.h.any():
        return np.zeros(size + 1)
    received = check_received(*segment, Layout(branches=True, time_varying=True))
    observation = received.observation(torch.Size([1]), complex_symbols=is_complex)
    band, matched = (values[0].numpy() for values in normal_equations(*observation.whitened()))
    band = band.T[:size].copy()
    band[0] += 1 / energy
    factor = cholesky_banded(band, lower=True)
    innovations = solve_banded((len(factor) - 1, 0), factor, matched)
    pivots, weight = factor[0].real, 1 if is_complex else 0.5
    gaussian = weight * (np.abs(innovations) ** 2 - np.log(energy * pivots**2))
    shifts, precisions = (innovations * pivots)[:, None], pivots[:, None] ** 2 - 1 / energy
    exponents = 2 * (shifts.conj() * points).real - precisions * np.abs(points) ** 2
    last = logsumexp(weight * exponents, 1) - np.log(len(points))
    return np.append(0, gaussian.cumsum() - gaussian + last)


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
