"""The block equalizer's steps: a banded LDLᴴ factorisation, then the Takahashi recursion.

A site's own precision is kept out of its pivot until the last step, so no formula subtracts it
again and the extrinsics keep their accuracy however sharp or flat the site is.
"""

from typing import Any

import numpy as np

from torchep.kernels.lanes import conj, constant, maximum, real, zeros
from torchep.kernels.runtime import inline, uncounted
from torchep.kernels.tiles import (
    TINY,
    hermitian_product,
    ring_size,
    slot,
    tap,
)

# Rounding leaves about this much of a symbol's energy in its pivot.
RESOLUTION = 1e-16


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
def set_equation(k: int, symbol: int, y: Any, h: Any, factor: Any) -> None:
    """Put a symbol's row of G = HᴴH and b = Hᴴy into row k. Fixed taps repeat row 0."""
    columns, pivots, targets, _ = factor
    symbols, memory = columns.shape
    changed = k == 0 or h.shape[1] > 1
    pivots[k] = real(gram_entry(h, symbol, 0)) if changed else pivots[0]
    for d in range(memory):
        if k + 1 + d >= symbols:
            columns[k, d] = constant(y[0, 0], 0.0)
        else:
            columns[k, d] = gram_entry(h, symbol, d + 1) if changed else columns[0, d]
    total = constant(y[0, 0], 0.0)
    for branch in range(len(h)):
        for lag in range(memory + 1):
            total += conj(tap(h, branch, symbol + lag, lag)) * y[branch, np.uint64(symbol + lag)]
    targets[k] = total


@uncounted
def eliminate(k: int, precision: Any, shift: Any, factor: Any) -> None:
    """Take symbol k out of the equations after it."""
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
        set_equation(k, k, y, h, factor)


@uncounted
def factorise(precision: Any, shift: Any, factor: Any) -> None:
    """Eliminate the symbols from the first on, in place."""
    for k in range(len(factor[0])):
        eliminate(k, precision, shift, factor)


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
