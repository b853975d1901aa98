"""What was found in a recording, as plain values and as lines for a terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torchep.capture.equalization import Equalization

_OFFSETS = (
    ("carrier offset", "carrier_offset", ".3g", "cycles a symbol"),
    ("clock offset", "clock_ppm", ",.1f", "ppm"),
    ("gain", "gain_db", ".1f", "dB"),
)


def describe(plan: Equalization) -> dict[str, Any]:
    """The channel and the extent of the signal, in values that JSON holds."""
    channel = plan.channel
    report = {
        "symbols": plan.symbols,
        "pilots": plan.pilots,
        "samples_per_symbol": channel.samples_per_symbol,
        "delay": channel.delay,
        "precursors": channel.precursors,
        "offset": [channel.offset.real, channel.offset.imag],
        "conjugated": channel.conjugated,
        "noise_var": channel.noise_var,
        "snr_db": channel.snr_db,
        "channel_length": channel.length,
        "whitening_order": channel.whitening_order,
    }
    if plan.findings is not None:
        offsets = plan.findings.offsets
        report |= {
            "taps_per_symbol": channel.taps_per_symbol,
            "bursts": len(plan.channels),
            "carrier_offset": float(np.median(offsets["carrier_offset"] or channel.carrier_offset)),
            "clock_ppm": float(np.mean(offsets["clock_ppm"] or 1e6 * channel.clock_offset)),
            "offsets": offsets,
        }
    return report


def report_lines(report: Mapping[str, Any]) -> Iterator[str]:
    """The report as aligned lines."""
    rows = {
        "delay": f"the first symbol peaks at sample {report['delay']:,}",
        "channel": f"{report['channel_length']} symbols long, "
        f"whitening order {report['whitening_order']}",
        "fit" if report["pilots"] else "noise": f"SNR {report['snr_db']:.1f} dB",
        "symbols": f"{report['symbols']:,}, of which {report['pilots']:,} are pilots and "
        f"{report['symbols'] - report['trusted_symbols']:,} are not to be trusted",
    }
    if report.get("bursts", 1) > 1:
        rows["bursts"] = f"{report['bursts']:,}; the lines above describe the first"
        rows["symbols"] = rows.pop("symbols").replace("are pilots", "a burst are pilots")
    if offsets := report.get("offsets"):
        for name, key, form, unit in _OFFSETS:
            if any(offsets[key]):
                low, middle, high = (
                    f"{x + 0:{form}}" for x in np.percentile(offsets[key], [2, 50, 98])
                )
                rows[name] = f"{middle} {unit}" + (
                    f" (from {low} to {high})" if low != high else ""
                )
    if report["conjugated"]:
        rows["spectrum"] = "inverted (I and Q swapped); undone"
    if report["frames"]:
        rows["frames"] = f"{report['decoded_frames']:,} of {report['frames']:,} decoded"
    if (predicted := report["predicted_symbol_error_rate"]) is not None:
        rate = f"of about {predicted:.2g}" if predicted >= 1e-3 else "below 0.001"
        rows["the model predicts"] = f"a symbol error rate {rate}"
    for name, each in report["error_rates"].items():
        rows[name] = (
            f"{each['rate']:.3g} ({each['errors']:,} of {each['total']:,}; "
            f"95%: {each['low']:.3g} to {each['high']:.3g})"
        )
    width = max(map(len, rows))
    return (f"{name:{width}}  {text}" for name, text in rows.items())
