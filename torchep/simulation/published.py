"""Published curves, to draw beside our own.

`published-ber.csv` holds information-bit error rates on a (3,6) code of 4096 bits, by Irene
Santos, Juan José Murillo-Fuentes and Eva Arias-de-Reyna. The random-channel curves are from the
figure of "A double EP-based proposal for turbo equalization" (arXiv:1902.01186), and those on
Proakis C from their repository, github.com/gapsc-us/EP4IDD.
"""

import csv
from importlib.resources import files
from typing import Any

from torchep.checks import check_choice

Curve = list[tuple[float, float]]  # Eb/N0 in dB, and BER


def published_curves(scenario: str) -> dict[tuple[str, int], Curve]:
    """Return the curves of a scenario by receiver name and number of turbo iterations."""
    text = files("torchep.simulation").joinpath("published-ber.csv").read_text(encoding="utf-8")
    rows = list(csv.DictReader(text.splitlines()))
    check_choice("published", scenario, dict.fromkeys(row["scenario"] for row in rows))
    curves: dict[tuple[str, int], Curve] = {}
    for row in rows:
        if row["scenario"] == scenario:
            curve = curves.setdefault((row["receiver"], int(row["turbo_iterations"])), [])
            curve.append((float(row["ebn0_db"]), float(row["ber"])))
    return curves


def published_key(settings: dict[str, Any]) -> tuple[str, int]:
    """Return the key of the published curve for a receiver's settings; Kalman equals block."""
    name = str(settings.get("name")).replace("ksep", "bep")
    return name, settings["turbo_iterations"]
