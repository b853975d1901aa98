"""How phase, delay and gain move: a level and a slope that each take a random walk.

The two walks' speeds stand for a loop's bandwidths. They are chosen by likelihood.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from torchep.capture.frontend.baseband import DELAY, PHASE
from torchep.kernels import tracking

_WIDEST = 0.6, 0.06, 0.06  # loop gains a symbol, for phase, delay and gain
_SLOPE_SPREAD = 0.1, 3e-3, 1e-3  # a symbol, before anything is measured
_LONGEST_STEP = np.pi, 1.0, 0.7
_FASTEST = np.pi, tracking.FASTEST_CLOCK, tracking.FASTEST_GAIN
_PRICE = 4.0  # nats that a random walk must earn
_CLEAR_SLOPE = 8.0  # its square over its variance
_GROUPS = 1024
_FEWEST_FOR_REST = 128  # rows


class Motion(NamedTuple):
    """One of phase, delay and gain along a stretch of rows."""

    levels: np.ndarray  # [n]: the two-sided estimate
    variances: np.ndarray  # [n]: of the one-sided estimate, which decides whether a loop slips
    state: np.ndarray  # [5], at the last row: level, slope, and their covariances 00, 01, 11
    wander: np.ndarray  # [2]: the variances that a row adds to the level and to the slope
    information: float  # of a typical row
    is_still: bool


def still(levels: np.ndarray) -> Motion:
    """A quantity that is not followed."""
    state = np.array([levels[-1], 0, 0, 0, 0])
    return Motion(levels, np.zeros(len(levels)), state, np.zeros(2), 0.0, True)


def wander_of(bandwidth: float, information: float) -> np.ndarray:
    """The walks that make a well-damped loop with this gain a symbol."""
    return np.array([bandwidth**2, bandwidth**4 / 64]) / information


def estimate_motion(
    values: np.ndarray, information: np.ndarray, guess: np.ndarray, column: int, least: float = 0.0
) -> Motion:
    """Smooth measured `values` [n], whose inverse variances are `information`, about a `guess`.

    The walks are scaled to rows with at `least` so much information, however dull these are.
    """
    count = len(values)
    if np.count_nonzero(information) < 4:
        return still(guess)
    information = information.clip(0, 1e6)
    typical = max(float(information[information > 0].mean()), min(least, 1e6))
    trend = (guess[-1] - guess[0]) / (count - 1)
    line = guess[0] + trend * np.arange(count)
    values = np.where(information > 0, values - line, 0)
    start = np.array([0, 0 if column == PHASE else -trend, 1, 0, _SLOPE_SPREAD[column] ** 2], float)

    wander, scale = _likeliest_wander(values, information, start, typical, _WIDEST[column])
    information = information / scale
    levels, variances, state = np.empty(count), np.empty(count), start.copy()
    tracking.smooth(values, information, state, wander, levels, variances)
    if column == DELAY:  # A clock is steady, so its later rate vouches for a stretch without edges.
        start[4] = min(start[4], state[4] + count * wander[1])
        tracking.smooth(values, information, start, wander, np.empty(count), variances)
    # Measurements hold only near the guess; among many wrong symbols they could lead anywhere.
    levels = np.clip(levels + line, guess - _LONGEST_STEP[column], guess + _LONGEST_STEP[column])
    state[:2] = levels[-1], np.clip(state[1] + trend, -_FASTEST[column], _FASTEST[column])
    is_still = not wander.any() and state[1] ** 2 < _CLEAR_SLOPE * state[4]
    # Few rows cannot tell a carrier offset from none, and their best guess beats zero.
    is_still = is_still and (column != PHASE or count >= _FEWEST_FOR_REST)
    if is_still:
        levels[:] = np.average(levels, weights=information)
        levels *= abs(levels[0]) > 0.05 or column != DELAY  # The taps take up a small fixed delay.
        state[:2] = levels[0], 0
    return Motion(levels, variances, state, wander, typical / scale, is_still)


def _likeliest_wander(
    values: np.ndarray, information: np.ndarray, start: np.ndarray, typical: float, widest: float
) -> tuple[np.ndarray, float]:
    """Also return by how much the measurements are noisier than they claim."""
    size = min(-(-len(values) // _GROUPS), 16)
    firsts = np.arange(0, len(values), size)
    weights = np.add.reduceat(information, firsts)
    means = np.add.reduceat(values * information, firsts) / weights.clip(1e-300)
    gains = widest / 2.0 ** np.arange(12)
    gains = gains[gains * len(values) > 1]
    wanders = np.array(list(product([0, *gains**2], [0, *gains[2:] ** 4]))) / typical
    results = np.empty((len(wanders), 2))
    start = start * [1, size, 1, size, size**2]
    tracking.likelihoods(means, weights, start, wanders * [size, size**3], results)
    # Eight imagined groups hold the scale near 1 where there are few real ones.
    groups = np.count_nonzero(weights) + 8
    scales = np.maximum((results[:, 1] + 10) / groups, 0.7)
    costs = (results[:, 0] + groups * np.log(scales) + (results[:, 1] + 10) / scales) / 2
    best = np.argmin(costs + _PRICE * np.count_nonzero(wanders, 1))
    return wanders[best] * scales[best], float(scales[best])
