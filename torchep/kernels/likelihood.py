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
def _add_spread(
    n: int, first: int, size: int, window: Any, taps: Any, sums: Any, branch: int
) -> Any:
    """Add to `sums` the score that the symbols' covariance gives sample n; return that misfit."""
    covariance, _, spread = window
    hermitian_product(covariance, first, size, taps, spread)
    misfit = constant(real(taps[0]), 0.0)
    for i in range(size):
        misfit += real(spread[i] * conj(taps[i]))
        sums[branch, np.uint64(n - first - i)] -= conj(spread[i])
    return misfit


@uncounted
def _add_sample(n: int, branch: int, tile: Any, window: Any, taps: Any, sums: Any) -> Any:
    """Add the score of sample n to `sums`, and return its misfit."""
    means = window[1]
    error, first, size = sample_error(n, branch, tile, means, taps)
    for i in range(size):
        sums[branch, np.uint64(n - first - i)] += error * conj(means[slot(means, first + i)])
    if tile[1].shape[1] == 1:
        return abs2(error)
    return abs2(error) + _add_spread(n, first, size, window, taps, sums, branch)


@uncounted
def _add_whole_spread(h: Any, totals: Any, window: Any, taps: Any, sums: Any, misfits: Any) -> None:
    """Fixed taps meet the covariance only once, as the `totals` of its diagonals."""
    length = len(totals)
    for d in range(length):
        for k in range(length):
            window[0][k, d] = totals[d]
        totals[d] = constant(totals[d], 0.0)
    for branch in range(len(h)):
        for i in range(length):
            taps[i] = conj(h[branch, 0, length - 1 - i])
        misfits[branch] += _add_spread(length - 1, 0, length, window, taps, sums, branch)


@kernel
def slope(start: int, stop: int, channel: Any, site: Any, score: Any, misfit: Any) -> None:
    """Set `score` [B, R·T·L] and `misfit` [B, R] given `site` (precision, shift)."""
    symbols = site[0].shape[1]
    tile = y, h, precision, shift = allocate_tile(channel, symbols)
    (branches, times, length), zero = h.shape, constant(y[0, 0], 0.0)
    factor = allocate_factor(symbols, length - 1, zero)
    window = covariance, _, _ = allocate_window(length - 1, zero)
    taps, totals = zeros((length,), zero), zeros((length,), zero)
    sums, misfits = zeros((branches, length), zero), zeros((branches,), real(zero))
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        set_normal_equations(y, h, factor)
        factorise(precision, shift, factor)
        for n in range(y.shape[1] - 1, -1, -1):
            k = n - length + 1
            if k >= 0:
                absorb(k, precision[k], shift[k], factor, window)
                for d in range(min(length, symbols - k) if times == 1 else 0):
                    totals[d] += covariance[slot(covariance, k), d]
            for branch in range(branches):
                misfits[branch] += _add_sample(n, branch, tile, window, taps, sums)
            if n == 0 and times == 1:
                _add_whole_spread(h, totals, window, taps, sums, misfits)
            for branch in range(branches if n < times else 0):
                for lag in range(length):
                    store(score, row, (branch * times + n) * length + lag, sums[branch, lag])
                    sums[branch, lag] = zero
        for branch in range(branches):
            store(misfit, row, branch, misfits[branch])
            misfits[branch] = real(zero)
