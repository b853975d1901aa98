"""The kernels of `torchep.detectors.survivors`."""

from typing import Any

from torch import Tensor

from torchep.backend import launch
from torchep.gaussian import Site
from torchep.observation import Observation


def look_ahead(observation: Observation, site: Site) -> tuple[Tensor, Tensor, Tensor]:
    from torchep.kernels import lookahead

    shape, memory = site.shift.shape, observation.h.shape[-1] - 1
    precision, mean = site.precision.new_empty(shape), site.shift.new_empty(shape)
    slopes = site.shift.new_empty(*shape, memory)
    result = precision, mean, slopes.flatten(1)
    launch(lookahead.look_ahead, len(mean), observation.for_kernel(), site, result)
    return precision, mean, slopes


def search(ahead: Any, site: Any, llr: Tensor, points: Tensor, rule: Any) -> Tensor:
    from torchep.kernels import survivors

    odds = llr.new_empty(llr.shape)
    launch(survivors.search, len(llr), ahead, site, llr, points, rule, odds, grain=1)
    return odds.log_()
