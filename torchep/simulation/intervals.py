"""Confidence intervals for error rates whose errors come in bursts.

The independent unit is a channel with all the frames sent over it, or a frame where none share
one. Each unit has a share of wrong bits, or of wrong frames, and the error rate is their mean.
Its bounds are quantiles of that mean under Bayesian-bootstrap weights, with one unit added to the
sample: a clean one for the lower bound and a bad one for the upper. A beta distribution with the
same two moments stands for the bootstrap. Where every share is 0 or 1, as for the FER of
independent frames, this is exactly the Clopper–Pearson interval.
"""

from typing import NamedTuple

from scipy.special import betaincinv

_TAIL = 0.025


class Estimate(NamedTuple):
    """A measured value and its 95% interval."""

    value: float
    low: float
    high: float


def mean_share(units: float, total: float, squares: float, largest: float, hit: float) -> Estimate:
    """Return the mean of independent shares between 0 and 1, with its interval.

    Args:
        units: how many shares there are.
        total, squares, largest: their sum, the sum of their squares, and their maximum.
        hit: how many are not zero.
    """
    # A few bursts say little about the size of the next. The bad unit is wholly wrong if none was
    # seen, and approaches the largest seen as their number grows.
    bad = largest ** (hit / (hit + 3))
    value = total / units
    low = _quantile(_TAIL, units + 1, total, squares)
    high = _quantile(1 - _TAIL, units + 1, total + bad, squares + bad**2)
    return Estimate(value, min(low, value), max(high, value))


def _quantile(probability: float, units: float, total: float, squares: float) -> float:
    mean = total / units
    variance = (squares / units - mean**2) / (units + 1)
    if variance <= 1e-14 * mean**2 or not 0 < mean < 1:
        return min(mean, 1.0)
    weight = mean * (1 - mean) / variance - 1
    return float(betaincinv(mean * weight, (1 - mean) * weight, probability))
