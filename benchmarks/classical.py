"""Error rate and speed beside a classical receiver, built from OptiCommPy's blocks.

    pip install opticommpy
    python -m benchmarks.classical

The peer is a matched filter, Gardner's clock loop, an adaptive equalizer at half the symbol period
and, in some settings, blind phase search. It is told the pulse, the start and the carrier offset.
Its settings are tuned on another recording of the same link; torchep is told nothing.
"""

import time
from itertools import product
from typing import Any

import numpy as np
from optic.dsp.carrierRecovery import cpr
from optic.dsp.clockRecovery import gardnerClockRecovery
from optic.dsp.equalization import mimoAdaptEqualizer
from optic.utils import parameters

from benchmarks.captures import pulse
from benchmarks.decoding import decode, points
from benchmarks.impairments import Link

PILOTS, SYMBOLS = 1000, 40_000
MILD, DEEP = ((0, 1), (1.3, 0.3j)), ((0, 1), (1.1, 0.8j), (2.3, -0.4))
LINKS = {
    "QPSK, mild echo": ("qpsk", Link(8.5, offset=2e-3, linewidth=1e-5, paths=MILD)),
    "16-QAM, mild echo": ("16qam", Link(16, offset=2e-3, clock_ppm=50, linewidth=1e-5, paths=MILD)),
    "16-QAM, strong echoes": ("16qam", Link(16, offset=2e-3, linewidth=1e-6, paths=DEEP)),
}
SETTINGS = [  # the equalizer's algorithm and step after the pilots; the phase search's window
    *product(["dd-lms"], [5e-4, 2e-3, 6e-3], [0, 101]),
    *product(["rde"], [1e-4, 5e-4], [41, 101]),
]


def _given(**values: Any) -> Any:
    found = parameters()
    vars(found).update(values)
    return found


def classical(
    samples: np.ndarray, pilots: np.ndarray, modulation: str, link: Link, setting: tuple
) -> np.ndarray:
    """The peer's decisions, from the first pilot on."""
    algorithm, step, window = setting
    choices = points(modulation)
    samples = samples * np.exp(-1j * np.pi * link.offset * np.arange(len(samples)))
    samples = np.convolve(samples, pulse("rrc", np.arange(-20, 21) / 2, link.roll_off), "same")
    samples = (samples / samples.std())[round(link.start()) :, None]
    if link.clock_ppm:
        samples = gardnerClockRecovery(samples, _given(kp=2e-3, ki=1e-6))
    count = min(len(samples) // 2, SYMBOLS)
    options = _given(
        nTaps=25, SpS=2, M=len(choices), alg=["nlms", algorithm], mu=[0.05, step], numIter=3,
        L=[PILOTS, count - PILOTS], domain="time", prgsBar=False,
    )  # fmt: skip
    outputs = mimoAdaptEqualizer(samples, options, np.pad(pilots, (0, count - PILOTS))[:, None])
    if window:
        outputs = cpr(
            outputs[:count], _given(alg="bps", M=len(choices), N=window, B=32, runFOE=False)
        )
    outputs = outputs.ravel()[:count]
    known = slice(PILOTS - 200, PILOTS)
    outputs = outputs * 1j ** round(np.angle(np.vdot(outputs[known], pilots[known])) / (np.pi / 2))
    outputs /= np.abs(np.vdot(pilots[known], outputs[known])) / np.sum(np.abs(pilots[known]) ** 2)
    return choices[np.abs(outputs[:, None] - choices).argmin(1)]


def _recording(modulation: str, link: Link, seed: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    sent = random.choice(points(modulation), SYMBOLS)
    return link.record(sent, random), sent


def _peer_errors(
    samples: np.ndarray, sent: np.ndarray, modulation: str, link: Link, setting: tuple
) -> np.ndarray:
    decided = classical(samples, sent[:PILOTS], modulation, link, setting)
    return (decided != sent[: len(decided)])[PILOTS:]


def _summary(wrong: np.ndarray, seconds: float) -> str:
    blocks = wrong[: len(wrong) // 500 * 500].reshape(-1, 500).mean(1)
    spread = 2 * blocks.std(ddof=1) / len(blocks) ** 0.5
    return f"{wrong.mean():.4f} ± {spread:.4f}, {SYMBOLS / seconds:,.0f} symbols a second"


def main() -> None:
    for name, (modulation, link) in LINKS.items():
        samples, sent = _recording(modulation, link, 0)
        rates = [_peer_errors(samples, sent, modulation, link, each).mean() for each in SETTINGS]
        setting = SETTINGS[int(np.argmin(rates))]
        decode(samples[:8000], sent[:3000], PILOTS, modulation, samples_per_symbol=2)  # compiles

        samples, sent = _recording(modulation, link, 1)
        start = time.process_time()
        theirs = _peer_errors(samples, sent, modulation, link, setting)
        middle = time.process_time()
        ours = decode(samples, sent, PILOTS, modulation, samples_per_symbol=2).wrong
        print(f"{name}\n  torchep: {_summary(ours, time.process_time() - middle)}")
        print(f"  OptiCommPy {setting}: {_summary(theirs, middle - start)}", flush=True)


if __name__ == "__main__":
    main()
