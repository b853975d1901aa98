"""Serial EP: the block equalizer's backward sweep, with each site updated as it is met."""

from typing import Any

import numpy as np

from torchep.kernels.block import (
    absorb,
    allocate_factor,
    allocate_window,
    factorise,
    set_normal_equations,
)
from torchep.kernels.lanes import LANES, cast, conj, load, real, store, widen
from torchep.kernels.runtime import inline, kernel
from torchep.kernels.symbols import allocate_sums, load_llrs, load_rule, load_setting, refined
from torchep.kernels.tiles import allocate_tile, load_tile, slot


@inline
def replace_head(k: int, size: int, extrinsic: Any, site: Any, window: Any) -> None:
    """Give symbol k a new site. The others keep their conditionals on it: a rank-one update."""
    covariance, means, slopes = window
    new_var = 1.0 / (1.0 / extrinsic[1] + widen(site[0]))
    new_mean = (extrinsic[0] / extrinsic[1] + widen(site[1])) * new_var
    own = slot(means, k)
    var = real(covariance[own, 0])
    inverse, move = 1.0 / var, new_mean - means[own]
    for d in range(size):
        slopes[d] = covariance[own, d + 1] * inverse
        covariance[own, d + 1] = slopes[d] * new_var
    covariance[own, 0], means[own] = new_var + new_mean * 0.0, new_mean
    for d in range(size):
        other, weight = slot(means, k + 1 + d), conj(slopes[d]) * (new_var - var)
        means[other] += slopes[d] * move
        covariance[other, 0] += real(slopes[d] * weight)
        for e in range(1, size - d):
            covariance[other, np.uint64(e)] += slopes[np.uint64(d + e)] * weight


@kernel
def sweep(
    start: int,
    stop: int,
    channel: Any,
    site: Any,
    alphabet: Any,
    rule: Any,
    scales: Any,
    prior_llr: Any,
    extrinsic: Any,
    new_site: Any,
) -> None:
    """Sweep from the last symbol to the first. `prior_llr` is [B, N·Q]; the rest is [B, N]."""
    symbols, narrow = site[0].shape[1], load(site[0], 0, 0)
    tile = y, h, precision, shift = allocate_tile(channel, symbols)
    memory = h.shape[2] - 1
    factor, window = allocate_factor(symbols, memory, y[0, 0]), allocate_window(memory, y[0, 0])
    llr, weights = allocate_sums(alphabet, narrow)
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        set_normal_equations(y, h, factor)
        factorise(precision, shift, factor)
        for k in range(symbols - 1, -1, -1):
            mean, var = absorb(k, precision[k], shift[k], factor, window)
            load_llrs(prior_llr, row, k, llr)
            scaled = cast(var, narrow) * load_setting(scales, row, k, narrow)
            new_precision, new_shift = new = refined(
                alphabet,
                load_rule(rule, row, k, narrow),
                cast(mean, narrow),
                scaled,
                llr,
                cast(precision[k], narrow),
                cast(shift[k], narrow),
                weights,
            )
            replace_head(k, min(memory, symbols - 1 - k), (mean, var), new, window)
            store(extrinsic[0], row, k, mean)
            store(extrinsic[1], row, k, scaled)
            store(new_site[0], row, k, new_precision)
            store(new_site[1], row, k, new_shift)
