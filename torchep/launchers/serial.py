"""A serial sweep on kernels. The arguments are those of `detectors.sweep.sweep`."""

from typing import Any

from torch import Tensor

from torchep.backend import launch
from torchep.gaussian import Gaussian, Site
from torchep.launchers.equalizers import channel_gradients
from torchep.launchers.memory import room
from torchep.launchers.symbols import gradient_room, points_room, rule_of, setting
from torchep.observation import Observation


def _given(observation: Observation, priors: Any, site: Site, step: Any, scale: Tensor) -> Any:
    settings = rule_of(step, site.precision), setting(scale, site.precision)
    return observation.for_kernel(), site, priors.alphabet, *settings, priors.llr.flatten(1)


def sweep(
    observation: Observation, priors: Any, site: Site, step: Any, scale: Tensor
) -> tuple[Gaussian, Site]:
    from torchep.kernels import serial

    var, mean, precision, shift = map(room, (*site, *site))
    result = Gaussian(mean, var), Site(precision, shift)
    launch(serial.sweep, len(mean), *_given(observation, priors, site, step, scale), *result)
    return result


def record_sweep(*arguments: Any) -> tuple[tuple[Gaussian, Site], Site]:
    """With the new sites at hand, the backward pass repeats the sweep without matching moments."""
    result = sweep(*arguments)
    return result, result[1]


def sweep_backward(
    gradient: tuple[Gaussian, Site],
    new_site: Site,
    observation: Observation,
    priors: Any,
    site: Site,
    step: Any,
    scale: Tensor,
) -> dict[str, Any]:
    from torchep.kernels import serial_backward
    from torchep.kernels.lanes import LANES

    like, alphabet = site.precision, priors.alphabet
    found, outputs = channel_gradients(observation, site)
    points = points_room(alphabet, -(-len(like) // LANES))
    others = {
        "priors.llr": gradient_room(priors.llr, priors.llr),
        "step.damping": gradient_room(step.damping, like),
        "step.floor.value": gradient_room(step.floor.value, like),
        "scale": gradient_room(scale, like),
    }
    given = *_given(observation, priors, site, step, scale), new_site, (*gradient[0], *gradient[1])
    rows = points, *(x.flatten(1) for x in others.values())
    launch(serial_backward.sweep_backward, len(like), *given, *outputs, rows)
    d_points = points.sum(0).view(alphabet.coordinates.shape)
    return found | others | {"priors.alphabet.coordinates": d_points}
