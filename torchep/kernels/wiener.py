"""The Wiener equalizer: for each symbol, the best filter on a window of samples.

Row ρ = n·R + r is sample n of branch r. The window's covariance is banded, and its LDLᴴ factor
slides along with it: lower[ρ, d] is L[ρ + 1 + d, ρ] and pivots[ρ] is D[ρ], both in rings.
"""

from typing import Any

import numpy as np

from torchep.kernels.lanes import LANES, abs2, conj, constant, maximum, real, store, zeros
from torchep.kernels.runtime import inline, kernel
from torchep.kernels.tiles import (
    TINY,
    allocate_tile,
    load_tile,
    ring_size,
    sites_to_moments,
    slot,
    tap,
)

# Keeps 0/0 away from a symbol that its window does not see.
_UNSEEN = 1e-120


@inline
def _append_row(low: int, row: int, h: Any, var: Any, factor: Any) -> None:
    """Extend the factor of rows low … row − 1 by `row`."""
    lower, pivots, work = factor
    branches, zero = len(h), constant(work[0], 0.0)
    n, first, pivot = row // branches, max(low, row - lower.shape[1]), real(zero)
    for j in range(first, row + 1):
        m, entry = j // branches, zero
        for k in range(max(0, n - h.shape[2] + 1), min(m + 1, len(var))):
            other = conj(tap(h, j - m * branches, m, m - k)) * var[np.uint64(k)]
            entry += tap(h, row - n * branches, n, n - k) * other
        for i in range(first, j):
            entry -= work[np.uint64(i - first)] * conj(lower[slot(lower, i), np.uint64(j - i - 1)])
        if j < row:
            work[np.uint64(j - first)] = entry
            lower[slot(lower, j), np.uint64(row - j - 1)] = entry * (1.0 / pivots[slot(lower, j)])
        pivot = real(entry)
    pivots[slot(lower, row)] = 1.0 + maximum(pivot, 0.0)


@inline
def _drop_row(low: int, high: int, factor: Any) -> None:
    """Remove row `low`, which is a positive rank-one update of the rest and so is stable."""
    lower, pivots, work = factor
    band, weight = lower.shape[1], pivots[slot(lower, low)]
    for d in range(high - low - 1):
        work[d] = lower[slot(lower, low), d] if d < band else constant(work[0], 0.0)
    for j in range(low + 1, high):
        own, head = slot(lower, j), work[np.uint64(j - low - 1)]
        pivot = pivots[own] + weight * abs2(head)
        inverse = 1.0 / pivot
        keep, mix = pivots[own] * inverse, conj(head) * (weight * inverse)
        pivots[own], weight = pivot, weight * keep
        for d in range(min(band, high - 1 - j)):
            entry, old = lower[own, d], work[np.uint64(j - low + d)]
            work[np.uint64(j - low + d)] = old - head * entry
            lower[own, d] = entry * keep + mix * old


@inline
def _solve(k: int, low: int, high: int, h: Any, factor: Any) -> None:
    """Leave in the work vector the filter for symbol k: covariance⁻¹ times its column of H."""
    lower, pivots, work = factor
    branches, band, zero = len(h), lower.shape[1], constant(work[0], 0.0)
    for i in range(high - low):
        work[i] = zero
    for n in range(k, min(k + h.shape[2], high // branches)):
        for branch in range(branches):
            work[np.uint64(n * branches + branch - low)] = tap(h, branch, n, n - k)
    for j in range(k * branches, high):
        own, value = slot(lower, j), work[np.uint64(j - low)]
        for d in range(min(band, high - 1 - j)):
            work[np.uint64(j - low + 1 + d)] -= lower[own, d] * value
        work[np.uint64(j - low)] = value * (1.0 / pivots[own])
    for j in range(high - 1, low - 1, -1):
        own, value = slot(lower, j), work[np.uint64(j - low)]
        for d in range(min(band, high - 1 - j) - 1, -1, -1):
            value -= conj(lower[own, d]) * work[np.uint64(j - low + 1 + d)]
        work[np.uint64(j - low)] = value


@inline
def _filter_output(k: int, first: int, last: int, tile: Any, weights: Any) -> tuple[Any, Any]:
    """The unbiased output of the filter on samples first … last − 1, and its error variance.

    The variance is a sum of positive terms, so it is precise for flat sites too.
    """
    residual, h, var, mean = tile
    branches, length, zero = len(h), h.shape[2], constant(mean[0], 0.0)
    output, gain, power = zero, zero, real(zero) + _UNSEEN
    for n in range(first, last):
        for branch in range(branches):
            weight = weights[np.uint64((n - first) * branches + branch)]
            output += conj(weight) * residual[branch, np.uint64(n)]
            power += abs2(weight)
    for j in range(max(0, first - length + 1), min(last, len(var))):
        response = zero
        for branch in range(branches):
            for n in range(max(j, first), min(j + length, last)):
                weight = weights[np.uint64((n - first) * branches + branch)]
                response += conj(weight) * tap(h, branch, n, n - j)
        if j == k:
            gain = response
        else:
            power += var[np.uint64(j)] * abs2(response)
    inverse = 1.0 / maximum(abs2(gain), power * TINY)
    return mean[k] + output * conj(gain) * inverse, power * inverse


@kernel
def equalize(
    start: int, stop: int, channel: Any, site: Any, mean: Any, var: Any, before: int, after: int
) -> None:
    """Set `mean` and `var` [B, N] to the extrinsics given `site` (precision, shift)."""
    symbols = mean.shape[1]
    tile = y, h, prior_var, prior_mean = allocate_tile(channel, symbols)
    (branches, samples), length, like = y.shape, h.shape[2], y[0, 0]
    size = ring_size(min(before + after + 1, samples) * branches)
    lower = zeros((size, branches * length - 1), like)
    factor = lower, zeros((size,), real(like)), zeros((size,), like)
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        sites_to_moments(tile)
        for branch in range(branches):
            for k in range(symbols):
                for lag in range(length):
                    y[branch, k + lag] -= tap(h, branch, k + lag, lag) * prior_mean[k]
        low = high = 0
        for k in range(symbols):
            first, last = max(0, k - before), min(samples, k + after + 1)
            for old in range(low, first * branches):
                _drop_row(old, high, factor)
            low = first * branches
            for new in range(high, last * branches):
                _append_row(low, new, h, prior_var, factor)
            high = last * branches
            _solve(k, low, high, h, factor)
            extrinsic_mean, extrinsic_var = _filter_output(k, first, last, tile, factor[2])
            store(mean, row, k, extrinsic_mean)
            store(var, row, k, extrinsic_var)
