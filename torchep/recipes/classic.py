"""The paper's receivers, serial EP and the exact detector."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torchep.checks import check_flag, check_integer
from torchep.detectors.bcjr import BCJRDetector
from torchep.detectors.parallel import EPDetector
from torchep.detectors.serial import SerialEPDetector
from torchep.equalizers.base import Equalizer
from torchep.equalizers.block import BlockEqualizer
from torchep.equalizers.kalman import KalmanEqualizer
from torchep.equalizers.wiener import WienerEqualizer
from torchep.modulation.constellation import Constellation
from torchep.protocols import Detector
from torchep.recipes.registry import ByRound, passes_on, register_receiver


def paper_damping(turbo_iteration: int) -> float:
    """β = min(e^(t/1.5)/10, 0.7)."""
    return min(math.exp(turbo_iteration / 1.5) / 10, 0.7)


_PAPER_DAMPING, _SERIAL_DAMPING = ByRound(paper_damping), ByRound(0.7)


def parallel_ep(
    equalizer: Callable[..., Equalizer],
    outer: str | None,
    constellation: Constellation,
    rounds: int,
    *,
    inner_iterations: int = 1,
    damping: Any = _PAPER_DAMPING,
    variance_floor: float = 1e-8,
    floor_mode: str = "max",
    prior_variance_scale: float = 1.0,
    branches: bool = False,
    time_varying: bool = False,
    backend: str = "auto",
) -> list[Detector]:
    """`outer` is what outer EP does with a negative variance, or None for no outer EP."""
    return [
        EPDetector(
            equalizer(branches=branches, time_varying=time_varying, backend=backend),
            constellation,
            inner_iterations=inner_iterations,
            damping=damping[t],
            variance_floor=variance_floor,
            floor_mode=floor_mode,
            outer_ep=outer is not None and t > 0,
            negative_variance=outer or "revert",
            prior_variance_scale=prior_variance_scale,
        )
        for t in range(rounds)
    ]


@passes_on(parallel_ep)
def _wiener(
    outer: str | None,
    constellation: Constellation,
    rounds: int,
    *,
    window_before: int | None = None,
    window_after: int | None = None,
    **options: Any,
) -> list[Detector]:
    equalizer = partial(WienerEqualizer, before=window_before, after=window_after)
    return parallel_ep(equalizer, outer, constellation, rounds, **options)


@passes_on(parallel_ep)
def _bp_ep(
    constellation: Constellation, rounds: int, *, negate_mean: bool = False, **options: Any
) -> list[Detector]:
    outer = "negate" if check_flag("negate_mean", negate_mean) else "absolute"
    return parallel_ep(KalmanEqualizer, outer, constellation, rounds, **options)


@passes_on(parallel_ep)
def _serial(
    constellation: Constellation,
    rounds: int,
    *,
    inner_iterations: int = 1,
    damping: Any = _SERIAL_DAMPING,
    separate_iq: bool = False,
    **options: Any,
) -> list[Detector]:
    sweeps = check_integer("inner_iterations", inner_iterations, 1)
    return [
        SerialEPDetector(
            constellation,
            sweeps=sweeps,
            # The direction alternates from sweep to sweep, across rounds too.
            backward=t * sweeps % 2 == 0,
            damping=damping[t],
            separate_iq=separate_iq,
            outer_ep=t > 0,
            **options,
        )
        for t in range(rounds)
    ]


@passes_on(BCJRDetector)
def _bcjr(constellation: Constellation, rounds: int, **options: Any) -> list[Detector]:
    return [BCJRDetector(constellation, **options) for _ in range(rounds)]


_VARIANTS: dict[str, Callable[..., list[Detector]]] = {
    "lmmse": partial(parallel_ep, BlockEqualizer, None, inner_iterations=0),
    "bep": partial(parallel_ep, BlockEqualizer, None, inner_iterations=3),
    "fep": partial(_wiener, None, inner_iterations=3),
    "ksep": partial(parallel_ep, KalmanEqualizer, None, inner_iterations=3),
    "bp-ep": partial(_bp_ep, inner_iterations=0),
    "d-bep": partial(parallel_ep, BlockEqualizer, "revert"),
    "d-fep": partial(_wiener, "revert"),
    "d-ksep": partial(parallel_ep, KalmanEqualizer, "revert"),
    "s-ep": _serial,
    "s-ep2": partial(_serial, inner_iterations=2, damping=ByRound(0.5), variance_floor=1e-2),
    "bcjr": _bcjr,
}
for _name, _recipe in _VARIANTS.items():
    register_receiver(_name)(_recipe)
