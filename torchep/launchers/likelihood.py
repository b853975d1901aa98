"""Launches the kernel of `estimation.likelihood`."""

import torch
from torch import Tensor

from torchep.backend import launch
from torchep.gaussian import Site
from torchep.observation import Observation


def slope(observation: Observation, site: Site) -> tuple[Tensor, Tensor]:
    from torchep.kernels import likelihood

    h = observation.h
    score, misfit = h.new_empty(h.shape), h.new_empty(h.shape[:2], dtype=torch.float64)
    launch(likelihood.slope, len(h), observation.for_kernel(), site, score.flatten(1), misfit)
    return score, misfit
