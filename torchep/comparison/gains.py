"""How much less Eb/N0 than a reference each variant needs for one BER."""

from collections.abc import Sequence
from typing import NamedTuple

from torchep.checks import check_choice
from torchep.comparison.variants import Variant
from torchep.simulation.crossing import ebn0_at_ber
from torchep.simulation.gain import difference as difference
from torchep.simulation.gain import gain_at_ber
from torchep.simulation.intervals import Estimate


class Gain(NamedTuple):
    name: str
    ebn0_db: Estimate | None  # None unless measured points lie on either side of the BER
    gain_db: Estimate | None  # None for the reference, and where either Eb/N0 is None
    is_reference: bool
    paired: bool = False  # the interval uses the frames that both saw


def measure_gains(variants: Sequence[Variant], ber: float, reference: str | None) -> list[Gain]:
    """Return each variant's gain over `reference`, by default the first that crosses `ber`."""
    names = [variant.name for variant in variants]
    crossings = [ebn0_at_ber(variant.curve, ber) for variant in variants]
    if reference is None:
        base = next((index for index, each in enumerate(crossings) if each is not None), 0)
    else:
        base = names.index(check_choice("reference", reference, names))
    gains = []
    for index, (variant, crossing) in enumerate(zip(variants, crossings, strict=True)):
        gain = None if index == base else gain_at_ber(variants[base].curve, variant.curve, ber)
        change, paired = (None, False) if gain is None else (Estimate(*gain[:3]), gain.paired)
        gains.append(Gain(variant.name, crossing, change, index == base, paired))
    return gains


def gain_table(gains: Sequence[Gain], ber: float) -> tuple[list[str], list[list[str]]]:
    """Return a header and rows of plain text."""
    header = ["variant", f"Eb/N0 at BER {ber:g}", "95% interval", "gain (dB)", "95% interval"]
    rows = []
    for gain in gains:
        crossing = _cells(gain.ebn0_db, ".2f") or ["no crossing", ""]
        change = _cells(gain.gain_db, "+z.2f") or ["reference" if gain.is_reference else "", ""]
        kind = "" if gain.gain_db is None else "paired" if gain.paired else "independent"
        rows.append([gain.name, *crossing, *change, kind])
    return [*header, "taken as"], rows


def _cells(estimate: Estimate | None, style: str) -> list[str]:
    if estimate is None:
        return []
    value, low, high = (format(number, style) for number in estimate)
    return [value, f"{low} to {high}"]
