"""Double EP with a network in its slot."""

from torchep.checks import check_integer
from torchep.detectors.base import check_constellation
from torchep.detectors.iq import is_separable
from torchep.detectors.network import FLOOR, NetworkAdjuster
from torchep.detectors.parallel import EPDetector
from torchep.equalizers.block import BlockEqualizer
from torchep.limits import MAX_INNER_ITERATIONS
from torchep.modulation.constellation import Constellation
from torchep.protocols import Detector
from torchep.recipes.registry import register_receiver

MAX_WIDTH = 1024


@register_receiver("n-ep", llr_clip=8.0)
def neural_ep(
    constellation: Constellation,
    rounds: int,
    *,
    width: int = 24,
    inner_iterations: int = 1,
    branches: bool = False,
    time_varying: bool = False,
    backend: str = "auto",
) -> list[Detector]:
    check_integer("inner_iterations", inner_iterations, 0, MAX_INNER_ITERATIONS)
    check_integer("width", width, 1, MAX_WIDTH)
    return [
        EPDetector(
            BlockEqualizer(branches=branches, time_varying=time_varying, backend=backend),
            constellation,
            inner_iterations=inner_iterations,
            variance_floor=FLOOR,
            floor_mode="add",
            outer_ep=t > 0,
            separate_iq=is_separable(check_constellation(constellation)),
            adjuster=NetworkAdjuster(width, outer=t > 0, inner_iterations=inner_iterations),
        )
        for t in range(rounds)
    ]
