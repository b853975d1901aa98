"""The block equalizer: a banded LDLᴴ factorisation, then the Takahashi recursion.

A site's own precision is kept out of its pivot until the last step, so no formula subtracts it
again and the extrinsics keep their accuracy however sharp or flat the site is.
"""

from typing import Any

import numpy as np

from torchep.kernels.lanes import LANES, conj, constant, maximum, prefetch, real, zeros
from torchep.kernels.runtime import inline, kernel, uncounted
from torchep.kernels.tiles import (
    TINY,
    allocate_square,
    allocate_tile,
    hermitian_product,
    load_tile,
    ring_size,
    slot,
    store_columns,
    tap,
)

# Rounding leaves about this much of a symbol's energy in its pivot.
RESOLUTION = 1e-16
# Symbols are fetched into the cache this many steps early.
_AHEAD = 4


@inline
def allocate_factor(symbols: int, memory: int, like: Any) -> tuple[Any, Any, Any, Any]:
    """Room for the factor, for each symbol k:

    columns[k, d] couples it to symbol k + 1 + d; pivots[k] and targets[k] are its precision and
    shift given the later symbols, less its own site; inverses[k] is 1 / (pivot + site precision).
    """
    return (
        zeros((symbols, memory), like),
        zeros((symbols,), real(like)),
        zeros((symbols,), like),
        zeros((symbols,), real(like)),
    )


@inline
def allocate_window(memory: int, like: Any) -> tuple[Any, Any, Any]:
    """Rings for the covariance and mean of the symbols just swept, and a work vector."""
    size = ring_size(memory)
    return zeros((size, memory + 1), like), zeros((size,), like), zeros((memory + 1,), like)


@uncounted
def gram_entry(h: Any, k: int, offset: int) -> Any:
    """(HᴴH)[k + offset, k]."""
    total = constant(h[0, 0, 0], 0.0)
    for branch in range(len(h)):
        for lag in range(offset, h.shape[2]):
            total += conj(tap(h, branch, k + lag, lag - offset)) * tap(h, branch, k + lag, lag)
    return total


@uncounted
def _set_equation(k: int, y: Any, h: Any, factor: Any) -> None:
    columns, pivots, targets, _ = factor
    symbols, memory = columns.shape
    changed = k == 0 or h.shape[1] > 1
    pivots[k] = real(gram_entry(h, k, 0)) if changed else pivots[0]
    for d in range(memory):
        if k + 1 + d >= symbols:
            columns[k, d] = constant(y[0, 0], 0.0)
        else:
            columns[k, d] = gram_entry(h, k, d + 1) if changed else columns[0, d]
    total = constant(y[0, 0], 0.0)
    for branch in range(len(h)):
        for lag in range(memory + 1):
            total += conj(tap(h, branch, k + lag, lag)) * y[branch, np.uint64(k + lag)]
    targets[k] = total


@uncounted
def _eliminate(k: int, precision: Any, shift: Any, factor: Any) -> None:
    columns, pivots, targets, inverses = factor
    symbols, memory = columns.shape
    pivot = pivots[k] = maximum(pivots[k], TINY)
    inverse = inverses[k] = 1.0 / (pivot + precision[k])
    mean = (targets[k] + shift[k]) * inverse
    for d in range(min(memory, symbols - 1 - k)):
        later, coupling = np.uint64(k + 1 + d), columns[k, d]
        ratio = conj(coupling) * inverse
        pivots[later] -= real(coupling * ratio)
        targets[later] -= coupling * mean
        for e in range(memory - 1 - d):
            columns[later, e] -= columns[k, np.uint64(d + 1 + e)] * ratio


@uncounted
def set_normal_equations(y: Any, h: Any, factor: Any) -> None:
    """Fill the factor with G = HᴴH and b = Hᴴy."""
    for k in range(len(factor[0])):
        _set_equation(k, y, h, factor)


@uncounted
def factorise(precision: Any, shift: Any, factor: Any) -> None:
    """Eliminate the symbols from the first on, in place."""
    for k in range(len(factor[0])):
        _eliminate(k, precision, shift, factor)


@uncounted
def absorb(k: int, precision: Any, shift: Any, factor: Any, window: Any) -> tuple[Any, Any]:
    """Put symbol k at the head of the window. Return its extrinsic mean and variance."""
    columns, pivots, targets, inverses = factor
    covariance, means, cross = window
    column, inverse = columns[k], inverses[k]
    size, own = min(len(column), len(columns) - 1 - k), slot(means, k)
    hermitian_product(covariance, k + 1, size, column, cross)
    spread, target = constant(inverse, 0.0), targets[k]
    for d in range(size):
        spread += real(conj(column[d]) * cross[d])
        target -= conj(column[d]) * means[slot(means, k + 1 + d)]
        covariance[own, d + 1] = cross[d] * -inverse
    spread *= inverse
    covariance[own, 0] = constant(shift, 0.0) + (1.0 + spread) * inverse
    means[own] = (target + shift) * inverse
    scale = 1.0 / maximum(pivots[k] - precision * spread, pivots[k] * RESOLUTION + TINY)
    return (target - shift * spread) * scale, (1.0 + spread) * scale


@uncounted
def _prefetch_symbol(k: int, precision: Any, shift: Any, factor: Any) -> None:
    """A long frame's factor lies beyond the cache, and is swept in too many streams to foresee."""
    columns, pivots, targets, inverses = factor
    for d in range(columns.shape[1]):
        prefetch(columns, k * columns.shape[1] + d)
    prefetch(pivots, k)
    prefetch(targets, k)
    prefetch(inverses, k)
    prefetch(precision, k)
    prefetch(shift, k)


@uncounted
def _solve(tile: Any, factor: Any, window: Any) -> None:
    """Replace the tile's precisions and shifts with the extrinsic variances and means."""
    (y, h, precision, shift), (symbols, memory) = tile, factor[0].shape
    # Each equation is set just before elimination reaches it, which saves a pass over memory.
    for k in range(symbols + memory):
        _prefetch_symbol(k + _AHEAD, precision, shift, factor)
        if k < symbols:
            _set_equation(k, y, h, factor)
        if k >= memory:
            _eliminate(k - memory, precision, shift, factor)
    for k in range(symbols - 1, -1, -1):
        _prefetch_symbol(k - _AHEAD, precision, shift, factor)
        shift[k], precision[k] = absorb(k, precision[k], shift[k], factor, window)


@kernel
def equalize(start: int, stop: int, channel: Any, site: Any, mean: Any, var: Any) -> None:
    """Set `mean` and `var` [B, N] to the extrinsics given `site` (precision, shift)."""
    symbols = mean.shape[1]
    tile = y, h, variances, means = allocate_tile(channel, symbols)
    factor = allocate_factor(symbols, h.shape[2] - 1, y[0, 0])
    window = allocate_window(h.shape[2] - 1, y[0, 0])
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        _solve(tile, factor, window)
        store_columns(mean, row, means, allocate_square(mean))
        store_columns(var, row, variances, allocate_square(var))
