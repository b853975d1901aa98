"""The slope of the channel's likelihood, read from the block equalizer's sliding covariance."""

from typing import Any

import numpy as np

from torchep.kernels.block import (
    absorb,
    allocate_factor,
    allocate_window,
    factorise,
    set_normal_equations,
)
from torchep.kernels.lanes import LANES, abs2, conj, constant, real, store, zeros
from torchep.kernels.runtime import inline, kernel
from torchep.kernels.tiles import allocate_tile, hermitian_product, load_tile, slot, tap


@inline
def _forget(k: int, window: Any) -> None:
    """There is silence at place k, outside the frame."""
    covariance, means, _ = window
    means[slot(means, k)] = constant(means[0], 0.0)
    for d in range(covariance.shape[1]):
        covariance[slot(means, k), d] = constant(means[0], 0.0)


@inline
def _add_sample(k: int, branch: int, y: Any, h: Any, window: Any, taps: Any, sums: Any) -> Any:
    """Add to `sums` the score of the sample whose oldest symbol is k, and return its misfit."""
    covariance, means, spread = window
    memory = len(taps) - 1
    error = y[branch, np.uint64(k + memory)]
    for i in range(len(taps)):
        weight = tap(h, branch, k + memory, memory - i)
        error -= weight * means[slot(means, k + i)]
        taps[i] = conj(weight)
    hermitian_product(covariance, k, len(taps), taps, spread)
    misfit = abs2(error)
    for i in range(len(taps)):
        misfit += real(spread[i] * conj(taps[i]))
        sums[np.uint64(memory - i)] += error * conj(means[slot(means, k + i)]) - conj(spread[i])
    return misfit


@kernel
def slope(start: int, stop: int, channel: Any, site: Any, score: Any, misfit: Any) -> None:
    """Set `score` [B, R·T·L] and `misfit` [B, R] given `site` (precision, shift)."""
    symbols = site[0].shape[1]
    tile = y, h, precision, shift = allocate_tile(channel, symbols)
    branches, times, length = h.shape
    factor = allocate_factor(symbols, length - 1, y[0, 0])
    window = allocate_window(length - 1, y[0, 0])
    taps, sums = zeros((length,), y[0, 0]), zeros((branches, length), y[0, 0])
    misfits = zeros((branches,), precision[0])
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        set_normal_equations(y, h, factor)
        factorise(precision, shift, factor)
        for k in range(symbols, symbols + length):
            _forget(k, window)
        for k in range(symbols - 1, -length, -1):
            if k < 0 or k + length > symbols:
                _forget(k, window)
            if k >= 0:
                absorb(k, precision[k], shift[k], factor, window)
            sample = k + length - 1
            for branch in range(branches):
                misfits[branch] += _add_sample(k, branch, y, h, window, taps, sums[branch])
                for lag in range(length if sample < times else 0):
                    store(score, row, (branch * times + sample) * length + lag, sums[branch, lag])
                    sums[branch, lag] = constant(y[0, 0], 0.0)
        for branch in range(branches):
            store(misfit, row, branch, misfits[branch])
            misfits[branch] = constant(misfits[branch], 0.0)
