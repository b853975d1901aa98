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
def solve(first: int, low: int, high: int, factor: Any, work: Any) -> None:
    """Multiply `work`, which is zero before row `first`, by the inverse of the covariance."""
    lower, pivots, _ = factor
    band = lower.shape[1]
    for j in range(first, high):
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
def design_filter(k: int, before: int, after: int, tile: Any, factor: Any) -> tuple[int, int]:
    """Slide the window on from symbol k − 1 to k, and return its samples first … last − 1.

    The work vector becomes the filter: the covariance's inverse times the symbol's column of H.
    """
    y, h, var, _ = tile
    (branches, samples), work = y.shape, factor[2]
    first, last = max(0, k - before), min(samples, k + after + 1)
    low, high = first * branches, min(samples, k + after) * branches if k else 0
    for old in range(max(0, low - branches), low):
        _drop_row(old, high, factor)
    for new in range(high, last * branches):
        _append_row(low, new, h, var, factor)
    for i in range(last * branches - low):
        work[i] = constant(work[0], 0.0)
    for n in range(k, min(k + h.shape[2], last)):
        for branch in range(branches):
            work[np.uint64(n * branches + branch - low)] = tap(h, branch, n, n - k)
    solve(k * branches, low, last * branches, factor, work)
    return first, last


@inline
def response_to(j: int, first: int, last: int, h: Any, weights: Any) -> Any:
    """The response to symbol j of a filter on samples first … last − 1."""
    response = constant(weights[0], 0.0)
    for branch in range(len(h)):
        for n in range(max(j, first), min(j + h.shape[2], last)):
            weight = weights[np.uint64((n - first) * len(h) + branch)]
            response += conj(weight) * tap(h, branch, n, n - j)
    return response


@inline
def filter_output(k: int, first: int, last: int, tile: Any, weights: Any) -> tuple[Any, Any, Any]:
    """The unbiased output of the filter on samples first … last − 1, its error variance, and the
    factor on the weights that removes the bias.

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
        response = response_to(j, first, last, h, weights)
        if j == k:
            gain = response
        else:
            power += var[np.uint64(j)] * abs2(response)
    inverse = 1.0 / maximum(abs2(gain), power * TINY)
    return mean[k] + output * conj(gain) * inverse, power * inverse, gain * inverse


@inline
def allocate_factor(tile: Any, width: int) -> tuple[Any, Any, Any]:
    """Room for the factor of a window of `width` samples, and for a work vector."""
    (branches, samples), length, like = tile[0].shape, tile[1].shape[2], tile[0][0, 0]
    size = ring_size(min(width, samples) * branches)
    lower = zeros((size, branches * length - 1), like)
    return lower, zeros((size,), real(like)), zeros((size,), like)


@inline
def cancel_priors(tile: Any) -> None:
    """Take the priors' means out of the samples."""
    y, h, _, mean = tile
    for branch in range(len(y)):
        for k in range(len(mean)):
            for lag in range(h.shape[2]):
                y[branch, k + lag] -= tap(h, branch, k + lag, lag) * mean[k]


@kernel
def equalize(
    start: int, stop: int, channel: Any, site: Any, mean: Any, var: Any, before: int, after: int
) -> None:
    """Set `mean` and `var` [B, N] to the extrinsics given `site` (precision, shift)."""
    tile = allocate_tile(channel, mean.shape[1])
    factor = allocate_factor(tile, before + after + 1)
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        sites_to_moments(tile)
        cancel_priors(tile)
        for k in range(mean.shape[1]):
            first, last = design_filter(k, before, after, tile, factor)
            extrinsic_mean, extrinsic_var, _ = filter_output(k, first, last, tile, factor[2])
            store(mean, row, k, extrinsic_mean)
            store(var, row, k, extrinsic_var)
