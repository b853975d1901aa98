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
from torchep.kernels.runtime import kernel, uncounted
from torchep.kernels.tiles import allocate_tile, hermitian_product, load_tile, slot, tap


@uncounted
def sample_error(n: int, branch: int, tile: Any, means: Any, taps: Any) -> tuple[Any, int, int]:
    """The error of sample n at the means, the first symbol behind it, and their number.

    `taps` is set to their conjugate weights.
    """
    y, h, precision, _ = tile
    first = max(n - h.shape[2] + 1, 0)
    size, error = min(n + 1, len(precision)) - first, y[branch, np.uint64(n)]
    for i in range(size):
        weight = tap(h, branch, n, n - first - i)
        error -= weight * means[slot(means, first + i)]
        taps[i] = conj(weight)
    return error, first, size


@uncounted
def _add_sample(n: int, branch: int, tile: Any, window: Any, taps: Any, sums: Any) -> Any:
    """Add the score of sample n to `sums`, and return its misfit."""
    covariance, means, spread = window
    error, first, size = sample_error(n, branch, tile, means, taps)
    hermitian_product(covariance, first, size, taps, spread)
    misfit = abs2(error)
    for i in range(size):
        misfit += real(spread[i] * conj(taps[i]))
        mean = means[slot(means, first + i)]
        sums[branch, np.uint64(n - first - i)] += error * conj(mean) - conj(spread[i])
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
        for n in range(y.shape[1] - 1, -1, -1):
            k = n - length + 1
            if k >= 0:
                absorb(k, precision[k], shift[k], factor, window)
            for branch in range(branches):
                misfits[branch] += _add_sample(n, branch, tile, window, taps, sums)
                # Fixed taps have one row, which is whole after the last sample of the sweep.
                for lag in range(length if n < times else 0):
                    store(score, row, (branch * times + n) * length + lag, sums[branch, lag])
                    sums[branch, lag] = constant(y[0, 0], 0.0)
        for branch in range(branches):
            store(misfit, row, branch, misfits[branch])
            misfits[branch] = constant(misfits[branch], 0.0)
