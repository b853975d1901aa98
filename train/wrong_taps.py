"""What learning gains when the receiver's taps are wrong by -35 dB, on Proakis C.

The fair reference is not the paper's d-bep, which trusts its taps, but one that counts their error
as noise.
"""

from collections.abc import Sequence
from typing import Any

import torchep as ep
from torchep.detectors.base import DetectorResult
from torchep.recipes.classic import paper_damping
from train.study import Study, entry

ERROR_DB = -35


class WaryDetector(ep.EPDetector):
    """Taps and symbols have unit energy, so the error's share is also the power that it adds."""

    def forward(self, y: Any, h: Any, noise_var: Any, *rest: Any, **named: Any) -> DetectorResult:
        return super().forward(y, h, noise_var + 10 ** (ERROR_DB / 10), *rest, **named)


@ep.register_receiver("wary-d-bep")
def wary(constellation: ep.Constellation, rounds: int) -> list[WaryDetector]:
    return [
        WaryDetector(ep.BlockEqualizer(), constellation, damping=paper_damping(t), outer_ep=t > 0)
        for t in range(rounds)
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__doc__, arguments)
    run = study.train("n-ep-wrong-taps", "n-ep-wrong-taps")
    receivers = "wary-d-bep", "d-bep", "n-ep-proakis-c", entry(run, "n-ep, trained further")
    link = "--modulation", "64qam", "--channel", "proakis-c", "--estimation-error-db", ERROR_DB
    points = "--turbo-iterations", 3, "--ebn0", 22, 23, 24, 26, 28, 30, "--seed", 1
    sweep = study.simulate("wrong-taps-sweep", 1000, "--receiver", *receivers, *link, *points)
    study.compare("wrong-taps", 3e-2, sweep)


if __name__ == "__main__":
    main()
