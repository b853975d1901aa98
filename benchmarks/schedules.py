"""What the layered schedule costs in errors, against flooding on the same frames.

python -m benchmarks.schedules
"""

from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

import torchep as ep
from benchmarks import workload
from torchep.channels import FixedChannel, RayleighChannel
from torchep.codes.decoder import SCHEDULES
from torchep.codes.sionna import Sionna5GCode
from torchep.simulation import FrameGenerator

# The stall rule was chosen on other frames.
SEED = 1


def nr_code(rows: int) -> ep.LDPCCode:
    """The first rows of 5G NR's base graph 2 for 1,040 bits, with its punctured columns."""
    size, matrix = 104, Sionna5GCode(1040, 2080).encoder.pcm.tocsr()
    return ep.LDPCCode(matrix[: rows * size, : (10 + rows) * size], punctured=range(2 * size))


def errors(
    link: FrameGenerator, schedule: str, turbo_iterations: int, ebn0_db: float, count: int
) -> tuple[np.ndarray, float]:
    """Each frame's bit errors, and the decoder iterations of a frame over all its rounds."""
    options = {"turbo_iterations": turbo_iterations, "decoder_schedule": schedule}
    receiver, frames = workload.receiver("d-bep", link, **options), link.draw(count, ebn0_db)
    spent: list[Tensor] = []
    assert isinstance(receiver.decoder, ep.LDPCDecoder)
    receiver.decoder.register_forward_hook(lambda *call: spent.append(call[-1].iterations))
    wrong = receiver(frames.y, frames.h, frames.noise_var).bits != frames.bits
    return wrong.sum(1).numpy(), int(torch.cat(spent).sum()) / count


def main() -> None:
    regular, half, fifth = ep.LDPCCode.regular(4096), nr_code(12), nr_code(42)
    accumulate = ep.LDPCCode.repeat_accumulate(4096)
    white, proakis_c = FixedChannel([1.0]), FixedChannel.from_name("proakis-c")
    # The code, the points, the channel, T, Eb/N0 and the frames.
    links: dict[str, tuple[Any, ...]] = {
        "The workload": (regular, 64, RayleighChannel(7), 5, 10.0, 4096),
        "(3,6), Proakis C": (regular, 64, proakis_c, 3, 24.0, 2048),
        "Repeat-accumulate, Proakis C": (accumulate, 64, proakis_c, 10, 19.2, 384),
        "5G rate 1/2, random taps": (half, 16, RayleighChannel(7), 5, 5.0, 2048),
        "5G rate 1/2, white noise": (half, 4, white, 0, 1.2, 4096),
        "5G rate 1/5, white noise": (fifth, 4, white, 0, -0.1, 2048),
        "(3,6) of 512 bits, white noise": (ep.LDPCCode.regular(512), 4, white, 0, 3.0, 65536),
        "(3,6) of 40,960 bits, white noise": (ep.LDPCCode.regular(40960), 4, white, 0, 1.15, 256),
    }
    print("link | flooding, layered: frame errors | iterations | BER ratio (95% interval)")
    for title, (code, points, channel, *run) in links.items():
        link = FrameGenerator(code, ep.Constellation.qam(points), channel, seed=SEED)
        (old, old_cost), (new, new_cost) = (errors(link, x, *run) for x in SCHEDULES)
        interval = stats.bootstrap(
            (new[old + new > 0], old[old + new > 0]),
            lambda a, b, axis: a.sum(axis) / b.sum(axis),
            paired=True,
            method="percentile",
            rng=0,
        ).confidence_interval
        print(
            f"{title}, {points}-QAM, T = {run[0]}, {run[1]} dB, {run[2]:,} frames | "
            f"{np.count_nonzero(old)}, {np.count_nonzero(new)} | {old_cost:.0f}, {new_cost:.0f} | "
            f"{new.sum() / old.sum():.2f} ({interval.low:.2f} to {interval.high:.2f})",
            flush=True,
        )


if __name__ == "__main__":
    with torch.no_grad():
        main()
