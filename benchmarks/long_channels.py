"""fd-ep with the layered decoder against d-bep: 16-QAM, n = 4096, T = 5, on the same frames.

    python -m benchmarks.long_channels speed errors --data FOLDER

The speed is a ratio to the first release. FOLDER holds signals/brno60ghz_CTF2.mat; without it the
measured channels are left out.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks import release, workload
from benchmarks.captures import channels_at_60_ghz
from torchep.channels import FixedChannel, RayleighChannel
from torchep.channels.base import Channel
from torchep.channels.randomness import RandomRows
from torchep.simulation import FrameGenerator, ebn0_at_ber, gain_at_ber, run_sweep

BER = 1e-2


class Measured(Channel):
    """One of the given channels [C, L] for each frame, with unit energy."""

    branches = None

    def __init__(self, taps: np.ndarray) -> None:
        self.taps, self.length = taps / np.linalg.norm(taps, axis=1, keepdims=True), taps.shape[1]

    def draw(self, random: RandomRows, samples: int) -> np.ndarray:
        return self.taps[(random.uniform() * len(self.taps)).astype(int), None, None]

    @property
    def settings(self) -> dict[str, Any]:
        return {"model": "measured", "real": self.taps.real.tolist()}


class Link(NamedTuple):
    channel: Channel
    ebn0_db: tuple[float, ...]
    """The points of the sweep. Speed is measured at the last."""
    frames: int
    timed_frames: int

    def generator(self) -> FrameGenerator:
        usual = workload.link(points=16)
        return FrameGenerator(usual.code, usual.constellation, self.channel, seed=1)


def links(data: Path | None) -> dict[str, Link]:
    known = {
        "64 random taps": Link(RayleighChannel(64), (5.4, 5.8), 640, 64),
        # A frame takes d-bep about a second here, so its curve is only rough.
        "512 random taps": Link(RayleighChannel(512), (4.8, 5.2), 32, 16),
        "Proakis C": Link(FixedChannel.from_name("proakis-c"), (15.5, 16, 16.5), 1280, 256),
    }
    if data is not None:
        taps = channels_at_60_ghz(data / "signals" / "brno60ghz_CTF2.mat")
        known["60 GHz"] = Link(Measured(taps), (4.9, 5.3, 5.7), 512, 64)
    return known


def speed(title: str, link: Link) -> None:
    generator = link.generator()
    pair = release.receiver("d-bep", generator), _fd_ep(generator)
    frames = workload.received(generator, link.timed_frames, link.ebn0_db[-1])
    is_slow = link.channel.length > 64
    for threads in (1,) if is_slow else (1, 2):
        torch.set_num_threads(threads)
        old, new = workload.rates([(each, frames) for each in pair], turns=1 if is_slow else 3)
        print(
            f"{title}, {link.ebn0_db[-1]} dB, {threads} thread(s): {new:,.0f} frames/s against "
            f"{old:,.1f}, {new / old:,.1f} times"
        )


def errors(title: str, link: Link) -> None:
    generator = link.generator()
    pair = {"d-bep": workload.receiver("d-bep", generator), "fd-ep": _fd_ep(generator)}
    results = run_sweep(generator, pair, link.ebn0_db, frames=link.frames)
    for name in pair:
        curve = results.curve(name)
        rates = ", ".join(f"{point.ber.value:.1e} at {point.ebn0_db} dB" for point in curve)
        crossing = ebn0_at_ber(curve, BER)
        reached = "" if crossing is None else f"; {BER:g} at {crossing.value:.2f} dB"
        print(f"{title}, {name}: BER {rates}{reached}")
    if gain := gain_at_ber(results.curve("d-bep"), results.curve("fd-ep"), BER):
        print(f"{title}: fd-ep gains {gain.value:+.3f} dB ({gain.low:+.3f} to {gain.high:+.3f})")


def _fd_ep(generator: FrameGenerator) -> Any:
    return workload.receiver("fd-ep", generator, decoder_schedule="layered")


if __name__ == "__main__":
    sections = {"speed": speed, "errors": errors}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="+", choices=sections)
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    with torch.no_grad():
        for section in options.sections:
            for title, link in links(options.data).items():
                sections[section](title, link)
