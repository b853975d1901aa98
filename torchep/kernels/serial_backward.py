"""The gradient of a serial sweep: the block equalizer's, with each site's update taken back.

A rank-one update can be undone, so no past state of the window is stored.
"""

from typing import Any

import numpy as np

from torchep.kernels.adjoints import dot, offer
from torchep.kernels.block import absorb, allocate_factor, factorise, set_normal_equations
from torchep.kernels.block_backward import (
    absorb_backward,
    allocate_band,
    allocate_gradients,
    finish_tile,
    rank_one_backward,
)
from torchep.kernels.lanes import LANES, cast, conj, constant, load, real, widen, zeros
from torchep.kernels.moments_backward import allocate_work, live_lanes, refined_backward, store_row
from torchep.kernels.runtime import kernel, uncounted
from torchep.kernels.serial import replace_head
from torchep.kernels.symbols import load_llrs, load_rule, load_setting
from torchep.kernels.tiles import allocate_tile, load_tile, slot


@uncounted
def _restore_head(k: int, size: int, old: Any, window: Any, d_window: Any) -> tuple[Any, Any]:
    """Give symbol k its `old` marginal (mean, var) again. Return the gradient in its new site."""
    (covariance, means, slopes), (d_covariance, d_means, d_slopes) = window, d_window
    (mean, var), new_mean, new_var = old, means[k], real(covariance[k, 0])
    own, move, growth = slot(d_means, k), new_mean - mean, new_var - var
    inverse, new_inverse = 1.0 / var, 1.0 / new_var
    for d in range(size):
        slopes[d] = covariance[k, d + 1] * new_inverse
        covariance[k, d + 1] = slopes[d] * var
    covariance[k, 0], means[k] = constant(mean, 0.0) + var, mean
    for d in range(size):
        other, weight = np.uint64(k + 1 + d), conj(slopes[d]) * growth
        means[other] -= slopes[d] * move
        covariance[other, 0] -= real(slopes[d] * weight)
        for e in range(1, size - d):
            covariance[other, e] -= slopes[np.uint64(d + e)] * weight

    d_growth, d_move = rank_one_backward(k, size, slopes, growth, move, d_window)
    d_new_mean, d_new_var = d_means[own] + d_move, real(d_covariance[own, 0]) + d_growth
    d_var = -d_growth
    for d in range(size):
        d_new_var += dot(d_covariance[own, d + 1], slopes[d])
        d_covariance[own, d + 1] = (d_slopes[d] + d_covariance[own, d + 1] * new_var) * inverse
        d_var -= dot(d_covariance[own, d + 1], slopes[d])
    d_covariance[own, 0], d_means[own] = constant(mean, 0.0) + d_var, -d_move
    return -(d_new_var * new_var + dot(d_new_mean, new_mean)) * new_var, d_new_mean * new_var


@kernel
def sweep_backward(
    start: int,
    stop: int,
    channel: Any,
    site: Any,
    alphabet: Any,
    rule: Any,
    scales: Any,
    prior_llr: Any,
    new_site: Any,
    d_result: Any,
    d_site: Any,
    d_channel: Any,
    found: Any,
) -> None:
    """`d_result` is the gradient in the extrinsics and new sites: (mean, var, precision, shift).

    `found` gets those in the coordinates, the LLRs, the damping, the floor and the scales.
    """
    symbols, narrow = site[0].shape[1], load(site[0], 0, 0)
    tile = y, h, precision, shift = allocate_tile(channel, symbols)
    memory, like = h.shape[2] - 1, y[0, 0]
    factor, window = allocate_factor(symbols, memory, like), allocate_band(symbols, memory, like)
    gradients = d_window, d_factor, d_sites, _ = allocate_gradients(tile, d_channel)
    work, sums = allocate_work(alphabet, found[0], narrow)
    # Of each symbol's extrinsic, and of its marginal under the old site.
    means, variances = zeros((symbols, 2), like), zeros((symbols, 2), real(like))
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        set_normal_equations(y, h, factor)
        factorise(precision, shift, factor)
        for k in range(symbols - 1, -1, -1):
            extrinsic = absorb(k, precision[k], shift[k], factor, window)
            means[k, 0], variances[k, 0] = extrinsic
            means[k, 1], variances[k, 1] = window[1][k], real(window[0][k, 0])
            new = load(new_site[0], row, k), load(new_site[1], row, k)
            replace_head(k, min(memory, symbols - 1 - k), extrinsic, new, window)

        d_points = sums, live_lanes(row, stop, narrow)
        for k in range(symbols):
            size, old = min(memory, symbols - 1 - k), (means[k, 1], variances[k, 1])
            d_precision, d_shift = _restore_head(k, size, old, window, d_window)
            mean, var = cast(means[k, 0], narrow), cast(variances[k, 0], narrow)
            scale = load_setting(scales, row, k, narrow)
            load_llrs(prior_llr, row, k, work[0])
            d_mean, d_scaled, d_old_precision, d_old_shift, d_damping, d_floor = refined_backward(
                alphabet,
                load_rule(rule, row, k, narrow),
                (mean, var * scale, cast(precision[k], narrow), cast(shift[k], narrow)),
                work,
                (
                    load(d_result[2], row, k) + cast(d_precision, narrow),
                    load(d_result[3], row, k) + cast(d_shift, narrow),
                ),
                d_points,
            )
            d_scaled += load(d_result[1], row, k)
            store_row(found[1], row, k * len(work[2]), work[2])
            offer(found[2], row, k, d_damping)
            offer(found[3], row, k, d_floor)
            offer(found[4], row, k, d_scaled * var)

            # The new marginal is the new site times the extrinsic, so the two share a gradient.
            inverse = 1.0 / variances[k, 0]
            d_sharpness = d_precision + dot(d_shift, means[k, 0])
            d_extrinsic = (
                widen(d_mean + load(d_result[0], row, k)) + d_shift * inverse,
                widen(d_scaled * scale) - d_sharpness * inverse * inverse,
            )
            d_precision, d_shift = absorb_backward(
                k, (precision[k], shift[k]), factor, window, d_extrinsic, d_window, d_factor
            )
            d_sites[0][k] = d_precision + widen(d_old_precision)
            d_sites[1][k] = d_shift + widen(d_old_shift)
        finish_tile(channel, row, tile, factor, gradients, d_site, d_channel)
    store_row(found[0], start, 0, sums)
