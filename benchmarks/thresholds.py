"""A receiver on a link, and the search for the Eb/N0 at which it reaches a BER of 3e-3."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchep.channels import FixedChannel
from torchep.receiver import TurboReceiver
from torchep.simulation import Estimate, FrameGenerator, Results, ebn0_at_ber, run_sweep
from torchep.simulation.gain import GainEstimate, gain_at_ber
from torchep.simulation.options import link_options, make_frames, make_receiver
from torchep.simulation.results import Point

BER = 3e-3
STEP_DB = 0.25
_MOST_STEPS = 40
_FEW_FRAMES = 128
_FEWEST_FRAME_ERRORS = 10


@dataclass
class Case:
    """By default 64-QAM on Proakis C with the (3,6) code of 4096 bits, and T = 3."""

    name: str
    start_db: float = 0.0
    """Where the search begins. It changes how long that takes, and not its result."""
    modulation: str = "64qam"
    channel: str = "proakis-c"
    turned: bool = False
    """Tap n is multiplied by e^(0.7jn), which moves the nulls to one side of the carrier."""
    code: str = "4096"
    frames: int = 1000
    options: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        options = "".join(f", {key}={value}" for key, value in self.options.items())
        channel = f"{self.channel} turned" if self.turned else self.channel
        return f"{self.modulation}, {channel}, {self.code}: {self.name}{options}"

    @cached_property
    def generator(self) -> FrameGenerator:
        channel: Any = self.channel
        if self.turned:
            taps = FixedChannel.from_name(channel).taps.numpy()
            channel = (taps * np.exp(0.7j * np.arange(len(taps)))).tolist()
        return make_frames({"modulation": self.modulation, "channel": channel, "code": self.code})

    @cached_property
    def receiver(self) -> TurboReceiver:
        link, options = self.generator, link_options(self.generator) | self.options
        defaults = {"turbo_iterations": 3}
        return make_receiver(self.name, link.code, link.constellation, defaults=defaults, **options)

    def sweep(self, ebn0_db: float, out: Path, frames: int | None = None) -> Results:
        """Frames that `out` holds already are not run again."""
        folder, lineup = out / re.sub(r"[^\w.-]+", "_", str(self)), {self.name: self.receiver}
        return run_sweep(self.generator, lineup, ebn0_db, frames=frames or self.frames, out=folder)

    def point(self, ebn0_db: float, out: Path, frames: int | None = None) -> Point:
        return self.sweep(ebn0_db, out, frames).rounds(self.name, ebn0_db)[-1]

    def around(self, out: Path) -> list[Point]:
        """The two points on either side of the crossing. A few frames find the way there."""
        low_db = round(self.start_db / STEP_DB) * STEP_DB
        frames = _FEW_FRAMES
        for _ in range(_MOST_STEPS):
            if (low := self.point(low_db, out, frames)).ber.value < BER:
                low_db -= STEP_DB
            elif (high := self.point(low_db + STEP_DB, out, frames)).ber.value > BER:
                low_db += STEP_DB
            elif frames < self.frames:
                frames = min(3 * frames, self.frames)
            elif high.bit_errors:
                return [low, high]
            else:
                frames *= 2
        raise SystemExit(f"{self}: no crossing from {self.start_db} to {low_db} dB")

    def closely_around(self, out: Path) -> list[Point]:
        """Likewise, but narrowed until both have enough wrong frames for a paired interval."""
        low, high = self.around(out)
        while high.frame_errors < _FEWEST_FRAME_ERRORS:
            if high.ebn0_db - low.ebn0_db > STEP_DB / 2:
                point = self.point((low.ebn0_db + high.ebn0_db) / 2, out)
            else:
                point = self.point(high.ebn0_db, out, high.frames + self.frames // 2)
            if point.ber.value <= BER:
                high = point
            elif point.ebn0_db < high.ebn0_db:
                low = point
            else:
                low, high = point, self.point(point.ebn0_db + STEP_DB / 2, out)
        return [low, high]

    def curve(self, out: Path) -> list[Point]:
        """Points from below the crossing's 95% interval to above it."""
        curve = self.around(out)
        while curve[0].ber.low < BER:
            curve.insert(0, self.point(curve[0].ebn0_db - STEP_DB, out))
        while curve[-1].ber.high > BER and len(curve) < _MOST_STEPS:
            point = self.point(curve[-1].ebn0_db + STEP_DB, out)
            curve.append(point if point.bit_errors else self._bounded(point, out))
        return curve

    def _bounded(self, point: Point, out: Path) -> Point:
        """Without errors, only more frames bring the upper bound down."""
        while point.ber.high > BER and not point.bit_errors:
            point = self.point(point.ebn0_db, out, point.frames + self.frames // 2)
        return point

    def needed_db(self, out: Path) -> Estimate:
        found = ebn0_at_ber(self.curve(out), BER)
        assert found is not None
        print(f"{self}: {_decibels(found)}", flush=True)
        return found

    def gain_over(self, other: "Case", out: Path) -> None:
        """Print both thresholds and their difference."""
        curves = other.around(out), self.around(out)
        gain = gain_at_ber(*curves, BER)
        if gain is None or not gain.paired:
            curves = other.closely_around(out), self.closely_around(out)
            gain = gain_at_ber(*curves, BER)
        assert gain is not None
        theirs, ours = map(crossing_db, curves)
        print(
            f"{self} at {ours:.2f} dB, {other.name} at {theirs:.2f}: a gain of {_decibels(gain)}"
            + ("" if gain.paired else ", not paired"),
            flush=True,
        )


def crossing_db(curve: list[Point]) -> float:
    """The Eb/N0 at which a curve from `Case.around` reaches the BER."""
    found = ebn0_at_ber(curve, BER)
    assert found is not None
    return found.value


def _decibels(found: Estimate | GainEstimate) -> str:
    return f"{found.value:.2f} dB ({found.low:.2f} to {found.high:.2f})"
