"""The gradient of the block equalizer: its two recursions again, and then each in reverse.

The window is as long as the frame here, so it keeps the whole band of the covariance. The gradient
in a Hermitian band has the window's layout: [k, 0] is the diagonal, [k, d] the entry [k + d, k].
"""

from typing import Any

import numpy as np

from torchep.kernels.adjoints import (
    add_to_tap,
    allocate_channel_gradient,
    dot,
    store_channel_gradient,
)
from torchep.kernels.block import (
    RESOLUTION,
    absorb,
    allocate_factor,
    factorise,
    set_normal_equations,
)
from torchep.kernels.lanes import (
    LANES,
    conj,
    constant,
    load,
    maximum,
    real,
    store,
    where,
    widen,
    zeros,
)
from torchep.kernels.runtime import inline, kernel, uncounted
from torchep.kernels.tiles import (
    TINY,
    allocate_tile,
    hermitian_product,
    load_tile,
    ring_size,
    slot,
    tap,
)


@inline
def allocate_band(symbols: int, memory: int, like: Any) -> tuple[Any, Any, Any]:
    """A window that holds this many symbols: a band, a vector, and a work vector."""
    size = ring_size(symbols - 1)
    return zeros((size, memory + 1), like), zeros((size,), like), zeros((memory + 1,), like)


@uncounted
def rank_one_backward(k: int, size: int, column: Any, weight: Any, move: Any, d_band: Any) -> Any:
    """Go back through band += weight·column·columnᴴ and vector += move·column, after symbol k.

    Return the gradients in `weight` and `move`, and leave that in `column` in the work vector.
    """
    d_matrix, d_vector, d_column = d_band
    d_weight, d_move = constant(weight, 0.0), constant(move, 0.0)
    hermitian_product(d_matrix, k + 1, size, column, d_column)
    for d in range(size):
        other = slot(d_vector, k + 1 + d)
        # An entry off the diagonal stands for its mirror image too.
        twice = d_column[d] + d_matrix[other, 0] * column[d]
        d_weight += dot(twice, column[d])
        d_move += d_vector[other] * conj(column[d])
        d_column[d] = twice * weight + d_vector[other] * conj(move)
    return d_weight * 0.5, d_move


@uncounted
def absorb_backward(
    k: int, site: Any, factor: Any, window: Any, d_extrinsic: Any, d_window: Any, d_factor: Any
) -> tuple[Any, Any]:
    """Move the gradient in the window's head to the rest of the window and to row k of the factor.

    Return the gradient in the site, apart from what passes through the factor.
    """
    (precision, shift), (d_mean, d_var) = site, d_extrinsic
    columns, pivots, targets, inverses = factor
    (covariance, means, product), (d_covariance, d_means, d_cross) = window, d_window
    column, inverse = columns[k], inverses[k]
    size, own, zero = min(len(column), len(columns) - 1 - k), slot(d_means, k), constant(shift, 0.0)

    # The head's covariances are −cross·inverse.
    spread, target, through_head = real(zero), targets[k], real(zero)
    for d in range(size):
        spread -= dot(column[d], covariance[k, d + 1])
        target -= conj(column[d]) * means[np.uint64(k + 1 + d)]
        through_head += dot(d_covariance[own, d + 1], covariance[k, d + 1])
    weight, least = pivots[k] - precision * spread, pivots[k] * RESOLUTION + TINY
    scale, d_head = 1.0 / maximum(weight, least), real(d_covariance[own, 0])

    d_scale = dot(d_mean, target - shift * spread) + d_var * (1.0 + spread)
    d_weight = where(weight > least, -d_scale * scale * scale, 0.0)
    d_spread = (d_var - dot(d_mean, shift)) * scale - d_weight * precision + d_head * inverse
    d_target = d_mean * scale + d_means[own] * inverse
    d_shift = d_means[own] * inverse - d_mean * (scale * spread)
    through_head += (
        d_spread * spread + d_head * real(covariance[k, 0]) + dot(d_means[own], means[k])
    )
    d_total = -through_head * inverse

    for d in range(size):
        d_cross[d] = (column[d] * d_spread - d_covariance[own, d + 1]) * inverse
    hermitian_product(covariance, k + 1, size, d_cross, product)
    d_factor[0][k, 0], d_factor[1][k] = zero + (d_weight + d_total), d_target
    for d in range(size):
        other, later_mean = slot(d_means, k + 1 + d), means[np.uint64(k + 1 + d)]
        d_column = product[d] - covariance[k, d + 1] * d_spread - conj(d_target) * later_mean
        d_factor[0][k, d + 1] = d_column
        d_means[other] -= d_target * column[d]
        d_covariance[other, 0] += dot(d_cross[d], column[d])
        for e in range(1, size - d):
            i = np.uint64(d + e)
            d_covariance[other, e] += d_cross[i] * conj(column[d]) + conj(d_cross[d]) * column[i]
    for d in range(len(column) + 1):
        d_covariance[own, d] = d_means[own] = zero
    return d_total - d_weight * spread, d_shift


@uncounted
def factorise_backward(tile: Any, factor: Any, d_factor: Any, d_site: Any) -> None:
    """Turn the gradient in the factor into that in the normal equations, and add to `d_site`."""
    (columns, pivots, targets, inverses), (d_matrix, d_targets, d_column) = factor, d_factor
    symbols, memory = columns.shape
    for k in range(symbols - 1, -1, -1):
        size, inverse = min(memory, symbols - 1 - k), inverses[k]
        mean = (targets[k] + tile[3][k]) * inverse
        d_weight, d_move = rank_one_backward(k, size, columns[k], -inverse, -mean, d_factor)
        for d in range(size):
            d_matrix[k, d + 1] += d_column[d]
        d_total = (d_weight * inverse + dot(d_move, mean)) * inverse
        d_matrix[k, 0] = where(pivots[k] > TINY, d_matrix[k, 0] + d_total, 0.0)
        d_targets[k] -= d_move * inverse
        d_site[0][k] += d_total
        d_site[1][k] -= d_move * inverse


@uncounted
def normal_equations_backward(tile: Any, d_factor: Any, d_tile: Any) -> None:
    (y, h, precision, _), (d_matrix, d_targets, _), (d_y, d_h) = tile, d_factor, d_tile
    for branch in range(len(d_y)):
        for k in range(len(precision)):
            for lag in range(h.shape[2]):
                n, own = k + lag, tap(h, branch, k + lag, lag)
                d_y[branch, n] += d_targets[k] * own
                d_own = conj(d_targets[k]) * y[branch, n]
                for d in range(min(lag + 1, len(precision) - k)):
                    d_own += d_matrix[k, d] * tap(h, branch, n, lag - d)
                    add_to_tap(d_h, branch, n, lag - d, conj(d_matrix[k, d]) * own)
                add_to_tap(d_h, branch, n, lag, d_own)


@inline
def allocate_gradients(tile: Any, d_channel: Any) -> tuple[Any, Any, Any, Any]:
    """Room for the gradients in the window, the factor, the sites, and the tile's y and h."""
    symbols, memory, like = len(tile[2]), tile[1].shape[2] - 1, tile[3][0]
    return (
        allocate_band(memory + 1, memory, like),
        allocate_band(symbols, memory, like),
        (zeros((symbols,), real(like)), zeros((symbols,), like)),
        allocate_channel_gradient(tile, len(d_channel[0]) > 0),
    )


@uncounted
def finish_tile(
    channel: Any, row: int, tile: Any, factor: Any, gradients: Any, d_site: Any, d_channel: Any
) -> None:
    """From the gradient in the factor to those in the arguments."""
    _, d_factor, d_sites, d_tile = gradients
    factorise_backward(tile, factor, d_factor, d_sites)
    for k in range(len(tile[2])):
        store(d_site[0], row, k, d_sites[0][k])
        store(d_site[1], row, k, d_sites[1][k])
    normal_equations_backward(tile, d_factor, d_tile)
    store_channel_gradient(channel, row, d_tile, d_channel)


@kernel
def equalize_backward(
    start: int, stop: int, channel: Any, site: Any, d_extrinsic: Any, d_site: Any, d_channel: Any
) -> None:
    """From the gradient in the extrinsics (mean, var) to those in the sites and the channel."""
    symbols = site[0].shape[1]
    tile = y, h, precision, shift = allocate_tile(channel, symbols)
    factor = allocate_factor(symbols, h.shape[2] - 1, y[0, 0])
    window = allocate_band(symbols, h.shape[2] - 1, y[0, 0])
    gradients = d_window, d_factor, d_sites, _ = allocate_gradients(tile, d_channel)
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        set_normal_equations(y, h, factor)
        factorise(precision, shift, factor)
        for k in range(symbols - 1, -1, -1):
            absorb(k, precision[k], shift[k], factor, window)
        for k in range(symbols):
            given = widen(load(d_extrinsic[0], row, k)), widen(load(d_extrinsic[1], row, k))
            d_sites[0][k], d_sites[1][k] = absorb_backward(
                k, (precision[k], shift[k]), factor, window, given, d_window, d_factor
            )
        finish_tile(channel, row, tile, factor, gradients, d_site, d_channel)
