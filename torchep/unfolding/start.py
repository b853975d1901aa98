"""Where a training run starts: the receiver that learns, and the range of Eb/N0."""

import copy
import math
from collections.abc import Sequence
from typing import Any

from torchep.description import rebuild
from torchep.receiver import TurboReceiver
from torchep.simulation.evaluation import evaluating, receive
from torchep.simulation.frames import FrameGenerator
from torchep.storage import stored_weights
from torchep.tunable import TRAINABLE_NAMES, Tunable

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
    assert untrained.constellation is not None
    before = untrained.settings
    trainable = _default_trainable(untrained) if trainable is None else trainable
    if before["trainable"] and shared not in (False, before["shared"]):
        raise ValueError(f"shared must stay {before['shared']} for a receiver that has it set")
    changes: dict[str, Any] = {
        "trainable": list(dict.fromkeys([*before["trainable"], *trainable])),
        "shared": shared or before["shared"],
        # Points that learn must not move the untrained receiver's.
        "constellation": copy.deepcopy(untrained.constellation).requires_grad_(),
        "interleaver": generator.interleaver,
    }
    weights = stored_weights(untrained)
    has_floor_options = {"floor_mode", "variance_floor"} <= before.keys()
    starts = _learns_floors(rebuild(untrained, **changes)) and not _learns_floors(untrained)
    if starts and has_floor_options:
        own = max(before["variance_floor"], LOWEST_INITIAL_FLOOR)
        floor = own if initial_floor is None else initial_floor
        changes |= {"floor_mode": floor_mode, "variance_floor": floor}
        weights = {key: x for key, x in weights.items() if "variance_floor." not in key}
    elif initial_floor is not None:
        raise ValueError("initial_floor needs a variance floor that starts to learn in this run")
    learner = rebuild(untrained, **changes)
    learner.load_state_dict(weights, strict=False)
    return learner


def default_learning_rate(learner: TurboReceiver) -> float:
    """Return a bold rate for a few values, and a careful one for a network or for points."""
    values = {id(each.offset) for each in learner.modules() if isinstance(each, Tunable)}
    return 0.06 if values >= set(map(id, learner.parameters())) else 3e-3


def _default_trainable(receiver: TurboReceiver) -> Sequence[str]:
    """A receiver with parameters trains those; one with values of its own kinds, those too."""
    if next(receiver.parameters(), None) is not None:
        return ()
    names = dict.fromkeys(each.name for each in receiver.modules() if isinstance(each, Tunable))
    own = [name for name in names if name not in TRAINABLE_NAMES]
    return own if own and "damping" not in names else [*DEFAULT_TRAINABLE, *own]


def _learns_floors(receiver: TurboReceiver) -> bool:
    return any(name.endswith("variance_floor") for name in receiver.learned_values())


def waterfall_range(receiver: TurboReceiver, generator: FrameGenerator) -> tuple[float, float]:
    """Return 2 dB either side of where the BER falls through 2%, found to 0.5 dB by bisection."""

    def is_below(ebn0_db: float) -> bool:
        frames = generator.draw(_SEARCH_FRAMES, ebn0_db, stream=("waterfall",))
        with evaluating(receiver):
            bits = receive(receiver, vars(frames)).bits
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
