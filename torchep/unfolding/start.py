"""Where a training run starts: the receiver that learns, and the range of Eb/N0."""

import math
from collections.abc import Sequence

import torch

from torchep.presets import build_receiver
from torchep.receiver import TurboReceiver
from torchep.simulation.frames import FrameGenerator
from torchep.simulation.options import link_options
from torchep.storage import stored_weights

DEFAULT_TRAINABLE = ("damping", "variance_floor")
# A lower floor is almost never felt, so its gradient is too small to leave it.
LOWEST_INITIAL_FLOOR = 1e-3

_WATERFALL_BER = 0.02
_SEARCH_DB = (-10.0, 54.0)
_SEARCH_FRAMES = 64
_HALF_RANGE_DB = 2.0


def make_learner(
    untrained: TurboReceiver,
    generator: FrameGenerator,
    *,
    trainable: Sequence[str] | None = None,
    shared: bool | Sequence[str] = False,
    floor_mode: str = "add",
    initial_floor: float | None = None,
) -> TurboReceiver:
    """Return `untrained` built again with trainable values. What it has learned, it keeps.

    `floor_mode` and `initial_floor` apply where the floors start to learn in this run.
    """
    settings = dict(untrained.settings)
    if trainable is None:
        trainable = settings["trainable"] or DEFAULT_TRAINABLE
    settings["trainable"] = list(dict.fromkeys([*settings["trainable"], *trainable]))
    if untrained.settings["trainable"] and shared not in (False, settings["shared"]):
        raise ValueError(f"shared must stay {settings['shared']} for a receiver that has it set")
    settings["shared"] = shared or settings["shared"]

    def build() -> TurboReceiver:
        return build_receiver(
            code=generator.code,
            constellation=generator.constellation,
            decoder_iterations=getattr(untrained.decoder, "max_iterations", 1),
            early_exit=untrained.early_exit,
            **link_options(generator),
            **settings,
        )

    if _learns_floors(build()) and not _learns_floors(untrained):
        settings["floor_mode"] = floor_mode
        own = max(settings["variance_floor"], LOWEST_INITIAL_FLOOR)
        settings["variance_floor"] = own if initial_floor is None else initial_floor
    elif initial_floor is not None:
        raise ValueError("initial_floor needs a variance floor that starts to learn in this run")
    learner = build()
    learner.load_state_dict(stored_weights(untrained), strict=False)
    return learner


def _learns_floors(receiver: TurboReceiver) -> bool:
    return any(name.endswith("variance_floor") for name in receiver.learned_values())


def waterfall_range(receiver: TurboReceiver, generator: FrameGenerator) -> tuple[float, float]:
    """Return 2 dB either side of where the BER falls through 2%, found to 0.5 dB by bisection."""

    def is_below(ebn0_db: float) -> bool:
        frames = generator.draw(_SEARCH_FRAMES, ebn0_db, stream=("waterfall",))
        with torch.no_grad():
            bits = receiver(frames.y, frames.h, frames.noise_var).bits
        return bool((bits != frames.bits).float().mean() < _WATERFALL_BER)

    low, high = _SEARCH_DB
    while high - low > 0.5:
        middle = (low + high) / 2
        low, high = (low, middle) if is_below(middle) else (middle, high)
    if high == _SEARCH_DB[1]:
        raise ValueError(
            f"ebn0 must be given: the BER stays above {_WATERFALL_BER:g} up to {low:g} dB"
        )
    return high - _HALF_RANGE_DB, high + _HALF_RANGE_DB


def points_across(low: float, high: float) -> list[float]:
    """Return evenly spaced points from `low` to `high`, about 0.5 dB apart, but nine at most."""
    gaps = min(math.ceil(2 * (high - low)), 8)
    return [round(low + (high - low) * index / max(gaps, 1), 2) for index in range(gaps + 1)]
