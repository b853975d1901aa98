"""What the equalizer kernels share: a tile of frames in float64, and a sliding Hermitian matrix.

`channel` is (y [B, R·S], h [B, R·T·L], gain [B, R], L), where the gain makes the noise unit.
"""

from typing import Any

import numpy as np

from torchep.kernels.lanes import (
    LANES,
    abs2,
    cast,
    conj,
    constant,
    load,
    maximum,
    store,
    transpose,
    widen,
    zeros,
)
from torchep.kernels.runtime import inline, uncounted

# Stands in for a zero precision.
TINY = 1e-30
# Covariance forms lose the ratio of a site's variance to the noise. Holding that ratio below 1e13
# costs them no more accuracy than rounding would.
FLATTEST_SITE = 1e-13


@inline
def allocate_tile(channel: Any, symbols: int) -> tuple[Any, Any, Any, Any]:
    """Room for y [R, S], h [R, T, L], and the precision [N] and shift [N] of the sites."""
    samples, taps, gain, length = channel
    like, branches = widen(load(samples, 0, 0)), gain.shape[1]
    return (
        zeros((branches, symbols + length - 1), like),
        zeros((branches, taps.shape[1] // (branches * length), length), like),
        zeros((symbols,), load(gain, 0, 0)),
        zeros((symbols,), like),
    )


@uncounted
def _load_columns(array: Any, row: int, first: int, gain: Any, target: Any, square: Any) -> None:
    """target[k] = gain · load(array, row, first + k). A square at a time, it reads along rows."""
    for start in range(0, len(target), LANES):
        for i in range(LANES):
            square[i] = load(array[min(row + i, len(array) - 1)], first + start, 0)
        transpose(square)
        for k in range(start, min(start + LANES, len(target))):
            target[np.uint64(k)] = widen(square[k - start]) * gain


@uncounted
def store_columns(array: Any, row: int, source: Any, square: Any) -> None:
    """store(array, row, k, source[k]) for every k. `square` is [LANES], in the array's type."""
    for start in range(0, len(source), LANES):
        for k in range(LANES):
            square[k] = cast(source[min(start + k, len(source) - 1)], square[0])
        transpose(square)
        for i in range(min(LANES, len(array) - row)):
            store(array[row + i], start, 0, square[i])


@inline
def allocate_square(array: Any) -> Any:
    return zeros((LANES,), load(array, 0, 0))


@inline
def load_tile(channel: Any, site: Any, row: int, tile: Any) -> None:
    samples, taps, gains, length = channel
    y, h, precision, shift = tile
    for branch in range(len(y)):
        gain = load(gains, row, branch)
        _load_columns(samples, row, branch * y.shape[1], gain, y[branch], allocate_square(samples))
        for n in range(h.shape[1]):
            for lag in range(length):
                column = (branch * h.shape[1] + n) * length + lag
                h[branch, n, lag] = widen(load(taps, row, column)) * gain
    _load_columns(site[0], row, 0, 1.0, precision, allocate_square(site[0]))
    _load_columns(site[1], row, 0, 1.0, shift, allocate_square(site[1]))


@uncounted
def tap(h: Any, branch: int, sample: int, lag: int) -> Any:
    """The weight of symbol `sample − lag` in that sample."""
    return h[np.uint64(branch), np.uint64(min(sample, h.shape[1] - 1)), np.uint64(lag)]


@inline
def sites_to_moments(tile: Any) -> Any:
    """Turn precisions and shifts into variances and means. Return a bound on a symbol's energy."""
    _, h, precision, shift = tile
    total = abs2(constant(h[0, 0, 0], 0.0))
    for branch in range(h.shape[0]):
        for lag in range(h.shape[2]):
            largest = abs2(h[branch, 0, lag])
            for n in range(1, h.shape[1]):
                largest = maximum(largest, abs2(h[branch, n, lag]))
            total += largest
    for k in range(len(precision)):
        precision[k] = 1.0 / maximum(precision[k], total * FLATTEST_SITE)
        shift[k] *= precision[k]
    return total


@inline
def ring_size(count: int) -> int:
    """A power of two above `count`."""
    size = 1
    while size <= count:
        size *= 2
    return size


@uncounted
def slot(ring: Any, position: int) -> Any:
    return np.uint64(position & (len(ring) - 1))


@uncounted
def hermitian_product(ring: Any, base: int, size: int, vector: Any, result: Any) -> None:
    """result = A·vector, where A[j + d, j] = ring[base + j, d]. Moving `base` slides A."""
    for i in range(size):
        own = slot(ring, base + i)
        total = ring[own, 0] * vector[i]
        for j in range(i):
            total += ring[slot(ring, base + j), np.uint64(i - j)] * vector[j]
        for d in range(1, size - i):
            total += conj(ring[own, np.uint64(d)]) * vector[np.uint64(i + d)]
        result[i] = total
