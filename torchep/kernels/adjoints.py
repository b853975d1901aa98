"""What the backward kernels share.

`d_x` is PyTorch's gradient of a loss in x: ∂/∂Re x + j·∂/∂Im x. So c = a·b gives d_a = d_c·conj(b).
An array of gradients without rows is one that nobody asked for.
"""

from typing import Any

import numpy as np

from torchep.kernels.lanes import conj, constant, load, real, store, widen, zeros
from torchep.kernels.runtime import inline, uncounted


@uncounted
def dot(a: Any, b: Any) -> Any:
    """Re(conj(a)·b): what the gradient a of b·r gives the real number r."""
    return real(conj(a) * b)


@uncounted
def offer(array: Any, row: int, column: int, value: Any) -> None:
    """`store`, if the array is wanted."""
    if len(array):
        store(array, row, column, value)


@inline
def allocate_channel_gradient(tile: Any, wanted: bool) -> tuple[Any, Any]:
    """Room for the gradients in a tile's whitened y and h."""
    y, h = tile[0], tile[1]
    branches = len(y) if wanted else 0
    return zeros((branches, y.shape[1]), y[0, 0]), zeros((branches, *h.shape[1:]), y[0, 0])


@uncounted
def add_to_tap(d_h: Any, branch: int, sample: int, lag: int, value: Any) -> None:
    """The adjoint of `tap`."""
    d_h[np.uint64(branch), np.uint64(min(sample, d_h.shape[1] - 1)), np.uint64(lag)] += value


@uncounted
def store_channel_gradient(channel: Any, row: int, d_tile: Any, d_channel: Any) -> None:
    """Undo the whitening into `d_channel` (y, h, noise variance), and clear `d_tile`."""
    samples, taps, gains, length = channel
    d_y, d_h = d_tile
    for branch in range(len(d_y)):
        gain = load(gains, row, branch)
        d_gain, zero = constant(gain, 0.0), constant(d_y[0, 0], 0.0)
        for n in range(d_y.shape[1]):
            column = branch * d_y.shape[1] + n
            d_gain += dot(d_y[branch, n], widen(load(samples, row, column)))
            store(d_channel[0], row, column, d_y[branch, n] * gain)
            d_y[branch, n] = zero
        for n in range(d_h.shape[1]):
            for lag in range(length):
                column = (branch * d_h.shape[1] + n) * length + lag
                d_gain += dot(d_h[branch, n, lag], widen(load(taps, row, column)))
                store(d_channel[1], row, column, d_h[branch, n, lag] * gain)
                d_h[branch, n, lag] = zero
        store(d_channel[2], row, branch, d_gain * gain * gain * gain * -0.5)
