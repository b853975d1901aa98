"""The Eb/N0 at which a curve falls through an error rate."""

import math
from collections.abc import Sequence
from itertools import pairwise

from torchep.checks import check_number, check_positive
from torchep.simulation.intervals import Estimate
from torchep.simulation.results import Point


def ebn0_at_ber(curve: Sequence[Point], ber: float) -> Estimate | None:
    """Return the Eb/N0 in dB at which `curve` first falls through `ber`, with an interval.

    log BER is interpolated linearly between neighbouring points. The result is None unless two
    points with errors lie on either side: nothing is extrapolated. The interval runs between the
    crossings of the points' lower and upper bounds, and an end is infinite where that bound does
    not cross within the curve. It leaves out the error of the interpolation itself.
    """
    ber = check_number("ber", check_positive("ber", ber), 0, 1)
    points = sorted(curve, key=lambda point: point.ebn0_db)
    if len({(point.receiver, point.turbo_iteration) for point in points}) > 1:
        raise ValueError("curve must hold one receiver after one round, as Results.curve returns")
    value = first_crossing([(p.ebn0_db, p.ber.value) for p in points], ber)
    if value is None:
        return None
    # A lower bound of zero would put the crossing at the point before it.
    lower = [(p.ebn0_db, max(p.ber.low, math.ulp(0))) for p in points]
    low = first_crossing(lower, ber) if lower[0][1] >= ber else None
    high = first_crossing([(p.ebn0_db, p.ber.high) for p in points], ber, after=value)
    return Estimate(
        value, -math.inf if low is None else min(low, value), math.inf if high is None else high
    )


def first_crossing(
    curve: Sequence[tuple[float, float]], level: float, after: float = -math.inf
) -> float | None:
    """Return the first x from `after` on where (x, y) pairs fall through `level`, in log y."""
    for (left, above), (right, below) in pairwise(curve):
        if above >= level >= below and above > below:
            if below == 0:
                return None
            fall = math.log(above) - math.log(below)
            crossing = left + (right - left) * math.log(above / level) / fall
            if crossing >= after:
                return crossing
    return None
