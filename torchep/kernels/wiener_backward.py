"""The gradient of the Wiener equalizer, in closed form: one more solve for each symbol.

Take a window with covariance Σ, the residual r, the unbiased filter f for symbol k, its responses
aⱼ = fᴴhⱼ, and u = Σ⁻¹(r − hₖ·fᴴr). For another symbol j, whose prior is (mⱼ, vⱼ),

    ∂mean/∂mⱼ = −aⱼ,    ∂mean/∂vⱼ = −aⱼ·hⱼᴴu,    ∂var/∂vⱼ = |aⱼ|².
"""

from typing import Any

import numpy as np

from torchep.kernels.adjoints import (
    add_to_tap,
    allocate_channel_gradient,
    dot,
    store_channel_gradient,
)
from torchep.kernels.lanes import (
    LANES,
    abs2,
    conj,
    constant,
    load,
    real,
    store,
    where,
    widen,
    zeros,
)
from torchep.kernels.runtime import kernel, uncounted
from torchep.kernels.tiles import (
    FLATTEST_SITE,
    TINY,
    allocate_tile,
    load_tile,
    sites_to_moments,
    tap,
)
from torchep.kernels.wiener import (
    allocate_factor,
    cancel_priors,
    design_filter,
    filter_output,
    response_to,
    solve,
)


@uncounted
def _symbol_backward(
    k: int, span: Any, tile: Any, factor: Any, d_extrinsic: Any, u: Any, d_prior: Any, d_tile: Any
) -> None:
    (first, last), (residual, h, var, mean), weights = span, tile, factor[2]
    (d_y, d_h), branches, length = d_tile, len(h), h.shape[2]
    own_mean, own_var, unbias = filter_output(k, first, last, tile, weights)
    seen = own_var < 0.5 / TINY
    d_mean, d_var = where(seen, d_extrinsic[0], 0.0), where(seen, d_extrinsic[1], 0.0)
    for n in range(first, last):
        for branch in range(branches):
            i = np.uint64((n - first) * branches + branch)
            weights[i], u[i] = weights[i] * unbias, residual[branch, np.uint64(n)]
            if k <= n < k + length:
                u[i] -= tap(h, branch, n, n - k) * (own_mean - mean[k])
            if len(d_y):
                d_y[branch, n] += weights[i] * d_mean
    solve(first * branches, first * branches, last * branches, factor, u)

    for j in range(max(0, first - length + 1), min(last, len(var))):
        # What the window makes of symbol j, and how its error moves with that of symbol k.
        estimate, coupling = own_mean, constant(own_mean, 0.0) + own_var
        if j != k:
            response = response_to(j, first, last, h, weights)
            surprise = conj(response_to(j, first, last, h, u))
            d_prior[0][j] -= d_mean * conj(response)
            d_prior[1][j] += d_var * abs2(response) - dot(d_mean, response * surprise)
            estimate, coupling = mean[j] + surprise * var[j], -response * var[j]
        for branch in range(len(d_h)):
            on_filter = d_mean * conj(estimate) + coupling * (2.0 * d_var)
            for n in range(max(j, first), min(j + length, last)):
                i = np.uint64((n - first) * branches + branch)
                d_tap = u[i] * (conj(d_mean) * coupling) - weights[i] * on_filter
                add_to_tap(d_h, branch, n, n - j, d_tap)


@kernel
def equalize_backward(
    start: int,
    stop: int,
    channel: Any,
    site: Any,
    d_extrinsic: Any,
    d_site: Any,
    d_channel: Any,
    before: int,
    after: int,
) -> None:
    """From the gradient in the extrinsics (mean, var) to those in the sites and the channel."""
    symbols = site[0].shape[1]
    tile = _, _, var, mean = allocate_tile(channel, symbols)
    factor, zero = allocate_factor(tile, before + after + 1), constant(mean[0], 0.0)
    d_prior = d_means, d_vars = zeros((symbols,), zero), zeros((symbols,), real(zero))
    d_tile, u = allocate_channel_gradient(tile, len(d_channel[0]) > 0), zeros(factor[2].shape, zero)
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        flattest = sites_to_moments(tile) * FLATTEST_SITE
        cancel_priors(tile)
        for k in range(symbols):
            span = design_filter(k, before, after, tile, factor)
            given = widen(load(d_extrinsic[0], row, k)), widen(load(d_extrinsic[1], row, k))
            _symbol_backward(k, span, tile, factor, given, u, d_prior, d_tile)
        for k in range(symbols):
            d_precision = -(d_vars[k] * var[k] + dot(d_means[k], mean[k])) * var[k]
            store(
                d_site[0], row, k, where(widen(load(site[0], row, k)) > flattest, d_precision, 0.0)
            )
            store(d_site[1], row, k, d_means[k] * var[k])
            d_means[k], d_vars[k] = zero, real(zero)
        store_channel_gradient(channel, row, d_tile, d_channel)
