"""How much less Eb/N0 one receiver needs than another, with an interval that uses shared frames."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from torchep.simulation.crossing import ebn0_at_ber
from torchep.simulation.intervals import Estimate
from torchep.simulation.results import Point

# With errors in fewer groups of frames than this, their spread is not known well enough.
_FEWEST_GROUPS_HIT = 8


class GainEstimate(NamedTuple):
    """A gain in dB and its 95% interval, which is `paired` if it could use the shared frames."""

    value: float
    low: float
    high: float
    paired: bool


def gain_at_ber(
    reference: Sequence[Point], curve: Sequence[Point], ber: float
) -> GainEstimate | None:
    """Return the gain of `curve` over `reference` at `ber`, or None unless both cross it.

    The curves are those of `Results.curve`, from one sweep or from two. Where both saw the same
    frames, their luck cancels: the interval is then a jackknife over groups of channels, each left
    out of all four points at once. Otherwise, and where errors are too few for that, the two
    crossings count as independent. Neither has the error of the interpolation.
    """
    apart = difference(ebn0_at_ber(reference, ber), ebn0_at_ber(curve, ber))
    if apart is None:
        return None
    points = [*_around(reference, ber), *_around(curve, ber)]
    groups = [point.groups for point in points if point.groups is not None]
    hit = min((np.count_nonzero(each.errors) for each in groups), default=0)
    if len(groups) < 4 or len({each.link for each in groups}) > 1 or hit < _FEWEST_GROUPS_HIT:
        return GainEstimate(*apart, paired=False)
    errors, bits = (
        np.array([getattr(x, name) for x in groups], float) for name in ("errors", "bits")
    )
    used = bits.any(0)
    errors, bits = (x.sum(1, keepdims=True) - x[:, used] for x in (errors, bits))
    heights, levels = np.log(errors / bits / ber), [point.ebn0_db for point in points]
    theirs, ours = (
        levels[i] + (levels[i + 1] - levels[i]) * heights[i] / (heights[i] - heights[i + 1])
        for i in (0, 2)
    )
    deviation = np.std(theirs - ours) * math.sqrt(used.sum() - 1)
    value, margin = apart.value, float(stdtrit(hit - 1, 0.975) * deviation)
    return GainEstimate(value, value - margin, value + margin, paired=True)


def difference(first: Estimate | None, second: Estimate | None) -> Estimate | None:
    """Return first − second, with the errors of the two added in quadrature."""
    if first is None or second is None:
        return None
    value = first.value - second.value
    below = math.hypot(first.value - first.low, second.high - second.value)
    above = math.hypot(first.high - first.value, second.value - second.low)
    return Estimate(value, value - below, value + above)


def _around(curve: Sequence[Point], ber: float) -> tuple[Point, Point]:
    """The two points between which the curve first falls through `ber`."""
    pairs = pairwise(sorted(curve, key=lambda point: point.ebn0_db))
    return next(
        (a, b) for a, b in pairs if a.ber.value >= ber >= b.ber.value and a.ber.value > b.ber.value
    )
