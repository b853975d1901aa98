"""List detection, alone and behind double EP."""

from typing import Any

from torchep.detectors.lists import ListDetector
from torchep.equalizers.block import BlockEqualizer
from torchep.modulation.constellation import Constellation
from torchep.protocols import Detector
from torchep.recipes.classic import parallel_ep
from torchep.recipes.registry import CONTEXT, passes_on, register_receiver


@register_receiver("m-bcjr")
def m_bcjr(
    constellation: Constellation,
    rounds: int,
    *,
    survivors: int = 32,
    temper: float | None = None,
    prior_scale: float | None = None,
    branches: bool = False,
    time_varying: bool = False,
    backend: str = "auto",
) -> list[ListDetector]:
    return [
        ListDetector(
            constellation,
            survivors=survivors,
            temper=temper,
            prior_scale=prior_scale,
            # A list loses the right path in other places when it comes from the other side.
            backward=t % 2 == 0,
            branches=branches,
            time_varying=time_varying,
            backend=backend,
        )
        for t in range(rounds)
    ]


@register_receiver("cascade", keep_best=True)
@passes_on(parallel_ep)
def cascade(
    constellation: Constellation,
    rounds: int,
    *,
    survivors: int = 64,
    temper: float | None = None,
    prior_scale: float | None = None,
    **options: Any,
) -> list[Detector]:
    """Only the frames that `d-bep` leaves pay for the list, so it can be a longer one."""
    own: dict[str, Any] = {"survivors": survivors, "temper": temper, "prior_scale": prior_scale}
    second = m_bcjr(
        constellation, rounds, **own, **{x: options[x] for x in CONTEXT if x in options}
    )
    second[0].restarts = True
    return [*parallel_ep(BlockEqualizer, "revert", constellation, rounds, **options), *second]
