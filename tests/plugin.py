"""A user's own receiver, with what makes networks awkward: statistics, dropout, random starts."""

from typing import NamedTuple

import torch
from torch import nn

import torchep as ep


class Detection(NamedTuple):
    llr: torch.Tensor
    state: None = None


class Filter(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network, self.gain = network, 1.0

    def forward(self, y, h, noise_var, prior_llr=None, previous=None):
        symbols = y.shape[-1] - h.shape[-1] + 1
        llr = self.network(torch.stack([y.real, y.imag], 1))[..., :symbols]
        return Detection(self.gain * llr.mT.flatten(1))


@ep.register_receiver("filter", llr_clip=4.0)
def recipe(constellation, rounds, *, width=4, activation=nn.Tanh, seed=0):
    network = nn.Sequential(
        nn.Conv1d(2, width, 3, padding=1),
        nn.BatchNorm1d(width),
        activation(),
        nn.Dropout(0.2),
        nn.Conv1d(width, constellation.bits_per_symbol, 1),
    )
    return [Filter(network) for _ in range(rounds)]
