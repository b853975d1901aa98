"""How much less Eb/N0 than a reference each variant needs for one BER."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchep.checks import check_choice
from torchep.comparison.variants import Variant
from torchep.simulation.crossing import ebn0_at_ber
from torchep.simulation.intervals import Estimate


class Gain(NamedTuple):
    name: str
    ebn0_db: Estimate | None  # None unless measured points lie on either side of the BER
    gain_db: Estimate | None  # None for the reference, and where either Eb/N0 is None
    is_reference: bool


def measure_gains(variants: Sequence[Variant], ber: float, reference: str | None) -> list[Gain]:
    """Return each variant's gain over `reference`, by default the first that crosses `ber`."""
    names = [variant.name for variant in variants]
    crossings = [ebn0_at_ber(variant.curve, ber) for variant in variants]
    if reference is None:
        base = next((index for index, each in enumerate(crossings) if each is not None), 0)
    else:
        base = names.index(check_choice("reference", reference, names))
    return [
        Gain(name, own, None if index == base else difference(crossings[base], own), index == base)
        for index, (name, own) in enumerate(zip(names, crossings, strict=True))
    ]


def difference(first: Estimate | None, second: Estimate | None) -> Estimate | None:
    """Return first − second, with the errors of the two added in quadrature.

    That treats them as independent. On the same frames they err together, so the interval is then
    wider than it need be.
    """
    if first is None or second is None:
        return None
    value = first.value - second.value
    below = math.hypot(first.value - first.low, second.high - second.value)
    above = math.hypot(first.high - first.value, second.value - second.low)
    return Estimate(value, value - below, value + above)


def gain_table(gains: Sequence[Gain], ber: float) -> tuple[list[str], list[list[str]]]:
    """Return a header and rows of plain text."""
    header = ["variant", f"Eb/N0 at BER {ber:g}", "95% interval", "gain (dB)", "95% interval"]
    rows = []
    for gain in gains:
        crossing = _cells(gain.ebn0_db, ".2f") or ["no crossing", ""]
        change = _cells(gain.gain_db, "+z.2f") or ["reference" if gain.is_reference else "", ""]
        rows.append([gain.name, *crossing, *change])
    return header, rows


def _cells(estimate: Estimate | None, style: str) -> list[str]:
    if estimate is None:
        return []
    value, low, high = (format(number, style) for number in estimate)
    return [value, f"{low} to {high}"]
