"""An equalizer's pass on its kernels."""

from typing import Any

from torch import Tensor

from torchep.backend import launch
from torchep.gaussian import Gaussian, Site
from torchep.launchers.memory import room
from torchep.observation import Observation


def equalize(equalizer: Any, observation: Observation, site: Site) -> Gaussian:
    kernel, *options = equalizer.kernel(observation)
    result = Gaussian(room(site.shift), room(site.precision))
    # Each sample's taps meet one another, or a whole window, whose sides are the options.
    length = observation.h.shape[-1]
    width = sum(x for x in options if isinstance(x, int))
    terms = observation.y.numel() * length * max(length, width)
    launch(kernel, len(result.var), observation.for_kernel(), site, *result, *options, terms=terms)
    return result


def equalize_backward(
    gradient: Gaussian, equalizer: Any, observation: Observation, site: Site
) -> dict[str, Any]:
    kernel, *options = equalizer.backward_kernel(observation)
    found, outputs = channel_gradients(observation, site)
    launch(kernel, len(site.shift), observation.for_kernel(), site, gradient, *outputs, *options)
    return found


def channel_gradients(
    observation: Observation, site: Site
) -> tuple[dict[str, Any], tuple[Site, tuple[Tensor, ...]]]:
    """Room for the gradients in both arguments: by name, and as the kernels take it."""
    frames = len(observation.y) if any(x.requires_grad for x in observation) else 0
    d_observation = Observation(*(x.new_empty((frames, *x.shape[1:])) for x in observation))
    d_site = Site(*(x.new_empty(x.shape) for x in site))
    rows = tuple(x.flatten(1) for x in d_observation)
    return {"observation": d_observation, "site": d_site}, (d_site, rows)
