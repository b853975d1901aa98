"""The Kalman equalizer: a filter on the shift register, and a modified Bryson–Frazier smoother.

The covariance is kept as L·D·Lᴴ (Bierman's update) and the smoother works on the independent parts
that D describes. With plain covariances, the error would grow with the square of the SNR.

At sample n, entry j of the state is symbol n − j and lives at position j − n of the rings.
matrix[position of j, d] is entry [j + d, j] of L, with D on its diagonal, or of the adjoint.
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


@inline
def _clear(matrix: Any, vector: Any) -> None:
    for i in range(len(vector)):
        vector[i] = constant(vector[i], 0.0)
        for d in range(matrix.shape[1]):
            matrix[i, d] = vector[i]


@inline
def _observe(n: int, branch: int, y: Any, h: Any, record: Any, work: Any) -> None:
    """Take in one sample, and record how each independent part responds, gains and shrinks."""
    responses, gains, shrinks, innovations = record
    matrix, state, cross = work
    row, length = n * len(y) + branch, h.shape[2]
    error, inverse = y[branch, n], constant(shrinks[0, 0], 1.0)
    spread = inverse
    for j in range(length - 1, -1, -1):
        own, response = slot(state, j - n), tap(h, branch, n, j)
        error -= response * state[own]
        for d in range(1, length - j):
            response += matrix[own, np.uint64(d)] * tap(h, branch, n, j + d)
        var = real(matrix[own, 0])
        weight, step = conj(response) * var, response * inverse
        for d in range(1, length - j):
            entry = matrix[own, np.uint64(d)]
            matrix[own, np.uint64(d)] = entry - step * cross[np.uint64(j + d)]
            cross[np.uint64(j + d)] += entry * weight
        cross[j] = weight
        inverse = 1.0 / (spread + var * abs2(response))
        shrink, spread = spread * inverse, spread + var * abs2(response)
        matrix[own, 0] *= shrink
        responses[row, j], gains[row, j], shrinks[row, j] = response, weight * inverse, shrink
    shrinks[row, length], innovations[row] = inverse, error * inverse
    for j in range(length):
        state[slot(state, j - n)] += cross[j] * innovations[row]


@inline
def _smooth(n: int, row: int, record: Any, work: Any) -> None:
    """Take the adjoint back across one sample: A ← FᴴAF + f̄fᵀ/s and a ← Fᴴa + f̄e/s.

    F has the shrinks on its diagonal and −gain[i]·response[j] above it, so running sums apply it.
    """
    responses, gains, shrinks, innovations = record
    matrix, adjoint, sums = work
    length, running = len(sums), innovations[row]
    for j in range(length):
        own = slot(adjoint, j - n)
        old = adjoint[own]
        adjoint[own] = old * shrinks[row, j] + conj(responses[row, j]) * running
        running -= conj(gains[row, j]) * old
    for j in range(length - 1, -1, -1):
        own, running = slot(adjoint, j - n), constant(running, 0.0)
        for i in range(j):
            running += conj(gains[row, i] * matrix[slot(adjoint, i - n), np.uint64(j - i)])
        for i in range(j, length):
            old, at = matrix[own, np.uint64(i - j)], np.uint64(i)
            matrix[own, np.uint64(i - j)] = (
                old * shrinks[row, at] - conj(responses[row, at]) * running
            )
            running += conj(gains[row, at]) * old
        sums[j] = conj(responses[row, j]) * shrinks[row, length]
    for j in range(length):
        own = slot(adjoint, j - n)
        for i in range(j, length):
            old, at = matrix[own, np.uint64(i - j)], np.uint64(i)
            matrix[own, np.uint64(i - j)] = old * shrinks[row, j] + sums[at] * responses[row, j]
            sums[at] -= old * gains[row, j]


@kernel
def equalize(start: int, stop: int, channel: Any, site: Any, mean: Any, var: Any) -> None:
    """Set `mean` and `var` [B, N] to the extrinsics given `site` (precision, shift)."""
    symbols = mean.shape[1]
    tile = y, h, prior_var, prior_mean = allocate_tile(channel, symbols)
    (branches, samples), length, zero = y.shape, h.shape[2], constant(y[0, 0], 0.0)
    record = (
        zeros((y.size, length), zero),
        zeros((y.size, length), zero),
        zeros((y.size, length + 1), real(zero)),
        zeros((y.size,), zero),
    )
    matrix, vector = zeros((ring_size(length), length), zero), zeros((ring_size(length),), zero)
    work = matrix, vector, zeros((length,), zero)
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        energy = sites_to_moments(tile)
        _clear(matrix, vector)
        for n in range(samples):
            newest = slot(vector, -n)
            for d in range(length):
                matrix[newest, d] = vector[newest] = zero
            if n < symbols:
                matrix[newest, 0], vector[newest] = zero + prior_var[n], prior_mean[n]
            for branch in range(branches):
                _observe(n, branch, y, h, record, work)
        _clear(matrix, vector)
        for n in range(samples - 1, -1, -1):
            vector[slot(vector, length - 1 - n)] = zero
            for j in range(length):
                matrix[slot(vector, j - n), np.uint64(length - 1 - j)] = zero
            for branch in range(branches - 1, -1, -1):
                _smooth(n, n * branches + branch, record, work)
            if n < symbols:
                total = 1.0 / maximum(real(matrix[slot(vector, -n), 0]), TINY)
                store(mean, row, n, prior_mean[n] + vector[slot(vector, -n)] * total)
                store(var, row, n, maximum(total - prior_var[n], 1.0 / energy))
