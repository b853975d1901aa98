"""The gradient of the likelihood's slope: into the posterior, then as for the equalizer."""

from typing import Any

import numpy as np

from torchep.kernels.adjoints import add_to_tap
from torchep.kernels.block import absorb, allocate_factor, factorise, set_normal_equations
from torchep.kernels.block_backward import (
    absorb_backward,
    allocate_band,
    allocate_gradients,
    finish_tile,
)
from torchep.kernels.lanes import LANES, conj, constant, load, real, widen, zeros
from torchep.kernels.likelihood import sample_error
from torchep.kernels.runtime import kernel, uncounted
from torchep.kernels.tiles import allocate_tile, hermitian_product, load_tile, slot


@uncounted
def _sample_backward(
    n: int, branch: int, tile: Any, window: Any, given: Any, work: Any, gradients: Any
) -> None:
    """Add what `given`, the gradient in a branch's score and misfit, sends through sample n."""
    (covariance, means, product), (d_score, d_misfit), (taps, mixed) = window, given, work
    (d_covariance, d_means, _), _, _, (d_y, d_h) = gradients
    error, first, size = sample_error(n, branch, tile, means, taps)
    d_error = error * (2.0 * d_misfit)
    for i in range(size):
        d_own = d_score[branch, np.uint64(n - first - i)]
        d_error += d_own * means[np.uint64(first + i)]
        mixed[i] = taps[i] * d_misfit - conj(d_own)
    # The covariance C enters as Re(tapsᴴ·C·mixed).
    for i in range(size):
        own = slot(d_means, first + i)
        d_means[own] += conj(d_score[branch, np.uint64(n - first - i)]) * error - d_error * taps[i]
        d_covariance[own, 0] += real(taps[i] * conj(mixed[i]))
        for d in range(1, size - i):
            j = np.uint64(i + d)
            d_covariance[own, d] += taps[j] * conj(mixed[i]) + mixed[j] * conj(taps[i])
        mixed[i] += taps[i] * d_misfit
    if len(d_y):
        d_y[branch, n] += d_error
        hermitian_product(covariance, first, size, mixed, product)
        for i in range(size):
            d_tap = conj(product[i]) - d_error * conj(means[np.uint64(first + i)])
            add_to_tap(d_h, branch, n, n - first - i, d_tap)


@kernel
def slope_backward(
    start: int, stop: int, channel: Any, site: Any, d_slope: Any, d_site: Any, d_channel: Any
) -> None:
    """From the gradient in the slope (score, misfit) to those in the sites and the channel."""
    symbols = site[0].shape[1]
    tile = y, h, precision, shift = allocate_tile(channel, symbols)
    (branches, times, length), zero = h.shape, constant(y[0, 0], 0.0)
    factor = allocate_factor(symbols, length - 1, zero)
    window = allocate_band(symbols, length - 1, zero)
    gradients = d_window, d_factor, d_sites, _ = allocate_gradients(tile, d_channel)
    d_score, d_misfit = zeros((branches, length), zero), zeros((branches,), real(zero))
    work = zeros((length,), zero), zeros((length,), zero)
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        set_normal_equations(y, h, factor)
        factorise(precision, shift, factor)
        for k in range(symbols - 1, -1, -1):
            absorb(k, precision[k], shift[k], factor, window)
        for branch in range(branches):
            d_misfit[branch] = load(d_slope[1], row, branch)
        for n in range(y.shape[1]):
            for branch in range(branches):
                for lag in range(length if n < times else 0):
                    column = (branch * times + n) * length + lag
                    d_score[branch, lag] = widen(load(d_slope[0], row, column))
                _sample_backward(
                    n, branch, tile, window, (d_score, d_misfit[branch]), work, gradients
                )
            k = n - length + 1
            if k >= 0:
                d_sites[0][k], d_sites[1][k] = absorb_backward(
                    k,
                    (precision[k], shift[k]),
                    factor,
                    window,
                    (zero, real(zero)),
                    d_window,
                    d_factor,
                )
        finish_tile(channel, row, tile, factor, gradients, d_site, d_channel)
