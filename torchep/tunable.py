"""Values of the algorithm that are fixed until they are named as trainable."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchep.checks import check_choice, check_names, check_number, check_positive

TRAINABLE_NAMES = (
    "damping",
    "inner_variance_floor",
    "outer_variance_floor",
    "outer_damping",
    "extrinsic_variance_scale",
    "detector_llr_scale",
    "decoder_llr_scale",
    "llr_clip",
)
_GROUPS = {
    "variance_floor": ("inner_variance_floor", "outer_variance_floor"),
    "llr_scale": ("detector_llr_scale", "decoder_llr_scale"),
}
_FRACTIONS = ("damping", "outer_damping")
# A positive value stays within e^±20 of its start, so that no step makes it zero or infinite.
_LARGEST_OFFSET = 20.0


class Tunable(nn.Module):
    """One value. Its parameter is an offset from the initial value, so training starts there.

    A damping stays in [0, 1] and any other value stays positive, whatever the offset. The state
    dict has the initial value too. `name` is what `trainable=` calls it, and may be any.
    """

    initial: Tensor
    offset: nn.Parameter | None

    def __init__(self, name: str, initial: float) -> None:
        super().__init__()
        self.name = name
        value = (
            check_number(name, initial, 0, 1)
            if name in _FRACTIONS
            else check_positive(name, initial)
        )
        self.register_buffer("initial", torch.tensor(value, dtype=torch.float64))
        self.register_parameter("offset", None)
        self._is_one = value == 1

    def forward(self) -> Tensor:
        """The value, as a tensor without dimensions."""
        if self.offset is None:
            return self.initial
        offset = self.offset.to(self.initial.dtype)
        if self.name not in _FRACTIONS:
            return self.initial * offset.clamp(-_LARGEST_OFFSET, _LARGEST_OFFSET).exp()
        # Reflected at both ends. A sigmoid could not start at 1, as undamped steps do.
        folded = (self.initial + offset / 4).remainder(2)
        return torch.where(folded > 1, 2 - folded, folded)

    def times(self, values: Tensor) -> Tensor:
        """`values` scaled by the value, without a copy while that is a fixed one."""
        return values if self.offset is None and self._is_one else values * self()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A state dict of offsets alone is relative to the initial values of whoever loads it.
        state_dict.setdefault(f"{prefix}initial", self.initial)
        super()._load_from_state_dict(state_dict, prefix, *rest)
        self._is_one = not self.initial.is_meta and self.initial.item() == 1

    def extra_repr(self) -> str:
        return self.name if self.initial.is_meta else f"{self.name}={self().item():.4g}"


def guard_state(module: nn.Module, *options: str) -> None:
    """Refuse to load a state dict whose values were meant for other values of these attributes."""
    module.register_state_dict_post_hook(partial(_note_options, options))
    module.register_load_state_dict_pre_hook(_compare_options)


def _note_options(options: Sequence[str], module: nn.Module, _: Any, __: str, notes: Any) -> None:
    notes["options"] = {key: getattr(module, key) for key in options}


def _compare_options(module: nn.Module, _: Any, prefix: str, notes: Any, *lists: Any) -> None:
    errors = lists[-1]
    for key, value in notes.get("options", {}).items():
        if (own := getattr(module, key, value)) != value:
            errors.append(f"{prefix}{key} is {own!r} here, but {value!r} in the state dict.")


def tunables(name: str, initial: float | Sequence[float], count: int) -> nn.ModuleList:
    """One value for each of `count` steps, from one number or from a number a step."""
    if not isinstance(initial, Sequence):
        Tunable(name, initial)  # A bad value is an error even where no step uses it.
        initial = [initial] * count
    if len(initial) != count:
        raise ValueError(f"{name} must be a number or {count} numbers, got {initial!r}")
    return nn.ModuleList(Tunable(name, value) for value in initial)


def _named(argument: str, names: str | Iterable[str], values: list[Tunable]) -> set[str]:
    present, chosen = {value.name for value in values}, set()
    groups = {**_GROUPS, "all": tuple(present)}
    for name in check_names(argument, names):
        check_choice(argument, name, dict.fromkeys([*TRAINABLE_NAMES, *sorted(present), *groups]))
        members = present.intersection(groups.get(name, [name]))
        if not members:
            raise ValueError(
                f"{argument} must name values that this receiver has "
                f"({', '.join(sorted(present)) or 'none'}), got {name!r}"
            )
        chosen |= members
    return chosen


def make_trainable(
    module: nn.Module, names: str | Iterable[str], *, shared: bool | Iterable[str] = False
) -> None:
    """Give a parameter to every value in `module` with one of these names. No output changes.

    A `shared` name (True for all) has one parameter for all rounds and inner iterations.
    """
    values = [value for value in module.modules() if isinstance(value, Tunable)]
    chosen = _named("trainable", names, values)
    if isinstance(shared, bool):
        tied = chosen if shared else set()
    else:
        tied = _named("shared", shared, [value for value in values if value.name in chosen])
    last: dict[str, nn.Parameter] = {}
    for value in values:
        if value.name in chosen and value.offset is None:
            if value.name not in tied or value.name not in last:
                last[value.name] = nn.Parameter(torch.zeros((), device=value.initial.device))
            value.offset = last[value.name]
