"""The prior of a fading tap: Jakes's spectrum, and an excess that reaches further.

A smoother cannot follow what its prior rules out, so a Doppler guessed too low would lose every
frame. The power of the excess is learned for each frame, and vanishes if the guess was right.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The excess is flat up to this many times the Doppler.
REACH = 2.5
# Doppler periods in a window of the smoother. Each knot lies in the middle half of its window.
_WINDOW = 6
# Of a shape's power, relative to the strongest: for Jakes's spectrum, and for the excess.
_WEAKEST_SHAPE, _WEAKEST_EXCESS = 1e-6, 1e-4


class Windows(NamedTuple):
    """W overlapping runs of J knots. In each, a tap is a sum of K independently weighted shapes."""

    shapes: Tensor  # [size, K]
    jakes: Tensor  # [K], the weights' variances under Jakes's spectrum
    flat: Tensor  # [K], and under that of the excess
    knots: Tensor  # [W, size]
    owner: Tensor  # [J], the place of each knot in the flattened windows


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def windows(count: int, cycles: float) -> Windows:
    """The windows of `count` knots that lie `cycles` Doppler periods apart."""
    size = min(count, max(int(min(_WINDOW / cycles, count)), 16)) if cycles else 1
    starts = np.linspace(0, count - size, 1 + -(-2 * (count - size) // size)).round().astype(int)
    knots = np.arange(count)
    window = np.searchsorted((starts[1:] + starts[:-1] + size - 1) / 2, knots)
    places = starts[:, None] + np.arange(size), window * size + knots - starts[window]
    return Windows(*map(torch.from_numpy, (*_shapes(size, cycles), *places)))


def _shapes(size: int, cycles: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shapes that diagonalise both covariances at once, and their variances under each."""
    from scipy.special import j0

    lags, weight = np.arange(size)[:, None] - np.arange(size), _WEAKEST_SHAPE / _WEAKEST_EXCESS
    jakes, flat = j0(2 * np.pi * cycles * lags), np.sinc(min(2 * REACH * cycles, 1) * lags)
    powers, axes = np.linalg.eigh(jakes + weight * flat)
    kept = powers > _WEAKEST_SHAPE * powers[-1]
    axes, scales = axes[:, kept], np.sqrt(powers[kept])
    share, turn = np.linalg.eigh((axes / scales).T @ jakes @ (axes / scales))
    share = share.clip(0, 1)
    return (axes * scales) @ turn, share, (1 - share) / weight
