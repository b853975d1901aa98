"""Double EP in the frequency domain."""

from typing import Any

from torchep.detectors.frequency import FrequencyEPDetector
from torchep.modulation.constellation import Constellation
from torchep.protocols import Detector
from torchep.recipes.registry import ByRound, register_receiver

_DAMPING = ByRound(0.7)


@register_receiver("fd-ep")
def frequency_ep(
    constellation: Constellation,
    rounds: int,
    *,
    inner_iterations: int = 1,
    damping: Any = _DAMPING,
    variance_floor: float = 1e-8,
    floor_mode: str = "max",
    prior_variance_scale: float = 1.0,
    branches: bool = False,
    backend: str = "auto",
) -> list[Detector]:
    return [
        FrequencyEPDetector(
            constellation,
            inner_iterations=inner_iterations,
            damping=damping[t],
            variance_floor=variance_floor,
            floor_mode=floor_mode,
            outer_ep=t > 0,
            prior_variance_scale=prior_variance_scale,
            branches=branches,
            backend=backend,
        )
        for t in range(rounds)
    ]
