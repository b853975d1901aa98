"""A plain convolutional detector, with no EP in it, against d-bep. Copy it for your own network.

The file is its own plugin: `torchep train --plugin train/neural_baseline.py --receiver cnn`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

import torchep as ep
from train.study import Study, entry


class Detection(NamedTuple):
    llr: Tensor
    state: None = None


class ConvolutionalDetector(nn.Module):
    """LLRs from the samples, the priors and the noise level. It learns one channel by heart."""

    def __init__(self, bits: int, width: int, dilations: Sequence[int]) -> None:
        super().__init__()
        self.bits = bits
        self.first, self.last = nn.Conv1d(3 + bits, width, 9, padding=4), nn.Conv1d(width, bits, 1)
        self.layers = nn.ModuleList(
            nn.Conv1d(width, width, 3, padding=d, dilation=d) for d in dilations
        )

    def forward(
        self, y: Tensor, h: Tensor, noise_var: Tensor, prior_llr: Tensor | None, previous: Any
    ) -> Detection:
        tail = h.shape[-1] - 1  # y is [B, N + tail], and prior_llr [B, N·Q] or None
        priors = y.real.new_zeros(len(y), self.bits, y.shape[-1] - tail)
        if prior_llr is not None:
            priors = (prior_llr / 2).tanh().unflatten(1, (-1, self.bits)).mT
        y = y + 0j
        samples = torch.stack([y.real, y.imag, noise_var.sqrt()[:, None].expand(y.shape)], 1)
        x = self.first(torch.cat([2 * samples, pad(priors, (0, tail))], 1))
        for layer in self.layers:
            x = x + layer(x.relu())
        return Detection(self.last(x.relu())[..., : priors.shape[-1]].mT.flatten(1).float())


@ep.register_receiver("cnn", llr_clip=None)
def cnn(constellation: ep.Constellation, rounds: int, *, width: int = 32) -> list[nn.Module]:
    network = ConvolutionalDetector(constellation.bits_per_symbol, width, (1, 2, 4, 1, 2))
    return [network] * rounds


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(__doc__, arguments)
    run = study.train("cnn-proakis-c", "cnn")
    link = "--modulation", "qpsk", "--code", 4096, "--channel", "proakis-c", "--turbo-iterations", 3
    receivers = "d-bep", entry(run, "cnn"), "bcjr"
    points = "--ebn0", *(6 + step / 2 for step in range(8)), "--seed", 1
    sweep = study.simulate("cnn-sweep", 400, "--receiver", *receivers, *link, *points)
    study.compare("neural-baseline", 1e-2, sweep)


if __name__ == "__main__":
    main()
