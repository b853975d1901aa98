"""The slope of the channel's likelihood on its kernels."""

from typing import Any

import torch
from torch import Tensor

from torchep.backend import launch
from torchep.gaussian import Site
from torchep.launchers.equalizers import channel_gradients
from torchep.observation import Observation


def slope(observation: Observation, site: Site) -> tuple[Tensor, Tensor]:
    from torchep.kernels import likelihood

    h = observation.h
    score, misfit = h.new_empty(h.shape), h.new_empty(h.shape[:2], dtype=torch.float64)
    launch(likelihood.slope, len(h), observation.for_kernel(), site, score.flatten(1), misfit)
    return score, misfit


def slope_backward(
    gradient: tuple[Tensor, Tensor], observation: Observation, site: Site
) -> dict[str, Any]:
    from torchep.kernels import likelihood_backward

    found, outputs = channel_gradients(observation, site)
    arguments = observation.for_kernel(), site, (gradient[0].flatten(1), gradient[1])
    launch(likelihood_backward.slope_backward, len(site.shift), *arguments, *outputs)
    return found
