"""What learning buys d-bep on random 7-tap channels. It makes the shipped d-bep-rayleigh.

The gain is smaller than the interval of `torchep compare`, which takes two curves as independent.
So it is also measured frame by frame, where the luck of the channels cancels.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.stats import bootstrap

import torchep as ep
from torchep.channels import RayleighChannel
from torchep.simulation import Estimate, FrameGenerator
from train.study import Study

BER = 1e-2
POINTS_DB = (9.5, 10.5)  # on either side of that BER
REPORT_SEED = 1  # the recipe's own sweep has seed 0
_BATCH = 1000


def frame_error_shares(run: Path, frames: int) -> np.ndarray:
    """The share of wrong bits [fixed or learned, point, frame]."""
    learned = ep.load_receiver(run)
    code, qam = learned.code, ep.Constellation.qam(64)
    fixed = ep.build_receiver("d-bep", code, qam, turbo_iterations=len(learned.detectors) - 1)
    link = FrameGenerator(code, qam, RayleighChannel(7), seed=REPORT_SEED)
    shares = np.empty((2, len(POINTS_DB), frames))
    for point, ebn0_db in enumerate(POINTS_DB):
        for first in range(0, frames, _BATCH):
            sent = link.draw(min(_BATCH, frames - first), ebn0_db, first=first)
            for row, receiver in enumerate((fixed, learned)):
                wrong = receiver(sent.y, sent.h, sent.noise_var).bits != sent.bits
                shares[row, point, first : first + _BATCH] = wrong.double().mean(-1).numpy()
    return shares


def paired_gain(shares: np.ndarray) -> Estimate:
    """The gain in dB at `BER`, with a 95% interval from resampling whole frames."""

    def gain(chosen: np.ndarray) -> float:
        above, below = np.log(shares[..., chosen].mean(-1) / BER).T
        fixed, learned = above / (above - below) * (POINTS_DB[1] - POINTS_DB[0])
        return float(fixed - learned)

    frames = np.arange(shares.shape[-1])
    options = {"n_resamples": 2000, "method": "percentile", "random_state": 0}
    return Estimate(gain(frames), *bootstrap((frames,), gain, **options).confidence_interval)


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__doc__, arguments)
    recipe = study.train("unfold-rayleigh", "rayleigh")
    study.ship(recipe, "d-bep-rayleigh")
    study.compare("random-channels", BER, recipe)
    shares = frame_error_shares(recipe, study.options.frames or 20_000)
    rates = shares.mean(-1)
    if ((rates[:, 0] > BER) & (rates[:, 1] < BER) & (rates[:, 1] > 0)).all():
        value, low, high = paired_gain(shares)
        print(f"\nFrame by frame, the gain is {value:+.3f} dB ({low:+.3f} to {high:+.3f}).")
    else:
        print(f"\nNo gain frame by frame: the rates {rates.tolist()} do not enclose {BER:g}.")


if __name__ == "__main__":
    main()
