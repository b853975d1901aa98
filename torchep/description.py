"""A receiver made again, and whether it is still the one that its description builds."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchep.codes.decoder import LDPCDecoder
from torchep.modulation.constellation import Constellation
from torchep.presets import build_receiver
from torchep.receiver import TurboReceiver
from torchep.trees import tensors_in

# Whoever loads or calls a receiver chooses these.
_CALLERS = ("training", "backend", "settings")
_HOOKS = {"_forward_pre_hooks": "a forward pre-hook", "_forward_hooks": "a forward hook"}
_ABSENT = "absent"


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw a network's first weights from `seed`, and leave torch's generator as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**64)
        yield


def rebuild(receiver: TurboReceiver, **changes: Any) -> TurboReceiver:
    """A new, untrained receiver from the description of this one, and for the same link."""
    link = {
        "code": receiver.code,
        "constellation": receiver.constellation,
        "interleaver": receiver.interleaver,
        "pilots": receiver.pilots,
        "decoder": receiver.decoder if receiver.code is None else None,
        "decoder_iterations": getattr(receiver.decoder, "max_iterations", 100),
        "early_exit": receiver.early_exit,
        **receiver.layout._asdict(),
    }
    with seeded(0):
        return build_receiver(**link | receiver.settings | changes)


def frozen_copy(receiver: TurboReceiver, *shared: Any) -> TurboReceiver:
    """A copy that takes no gradients, and has the `shared` parts in common with `receiver`."""
    copies = {id(part): part for part in shared}
    # `deepcopy` refuses computed tensors, such as `weight_norm` or a call leaves in a module.
    for value in tensors_in([list(vars(module).values()) for module in receiver.modules()]):
        if not value.is_leaf:
            copies[id(value)] = value.detach().clone()
    with torch.no_grad():
        return copy.deepcopy(receiver, copies).requires_grad_(False)


def own_state(receiver: TurboReceiver) -> dict[str, Tensor]:
    """The state dict, less what belongs to the link: the points, the code and its tables."""
    link = (receiver.constellation, receiver.code)
    modules = receiver.named_modules(remove_duplicate=False)
    places = tuple(f"{name}." for name, module in modules if any(module is x for x in link))
    return {
        key: value
        for key, value in receiver.state_dict(keep_vars=True).items()
        if not key.startswith(places)
        and (isinstance(value, nn.Parameter) or not key.startswith("decoder."))
    }


def first_change(receiver: TurboReceiver, twin: TurboReceiver) -> str | None:
    """Give `twin` the state of `receiver`, and name what still tells them apart, hooks aside.

    Attributes whose names begin with an underscore count as working state, and are passed over.
    """
    state, theirs = own_state(receiver), own_state(twin)
    fitting = {
        key: value for key, value in state.items() if key in theirs and fits(value, theirs[key])
    }
    twin.load_state_dict(fitting, strict=False)
    change = next(_changes("receiver", receiver, twin, {}), None)
    for key in sorted(state.keys() ^ theirs.keys()):
        return change if change and "replaced" in change else f"only one has {key!r:.80}"
    return change


def fits(value: Any, place: Any) -> bool:
    """Whether an entry of a state dict can be loaded into that of another."""
    return not isinstance(place, Tensor) or value.shape == place.shape


def first_hook(receiver: TurboReceiver, twin: TurboReceiver) -> str | None:
    """Name a module that has other hooks than its recipe gave it. One may change its output."""
    theirs = dict(twin.named_modules(prefix="receiver", remove_duplicate=False))
    for path, module in receiver.named_modules(prefix="receiver", remove_duplicate=False):
        for store, hook in _HOOKS.items():
            if len(getattr(module, store)) != len(getattr(theirs.get(path), store, ())):
                return f"{path} was given {hook}"
    return None


def _changes(path: str, ours: Any, theirs: Any, seen: dict[Any, Any]) -> Iterator[str]:
    if ours is theirs or (id(ours), id(theirs)) in seen:
        return
    seen[id(ours), id(theirs)] = ours, theirs  # kept alive, so that no id is used again
    if isinstance(ours, Tensor | np.ndarray) and isinstance(theirs, Tensor | np.ndarray):
        if not same_values(torch.as_tensor(ours), torch.as_tensor(theirs)):
            yield f"the values of {path} were changed"
        return
    mine, other = _parts(ours), _parts(theirs)
    if mine is None or other is None:
        if mine is not other or ours != theirs:
            yield f"{path} is {_brief(ours)}, where its recipe has {_brief(theirs)}"
    elif _kind(ours) != _kind(theirs):
        yield f"{path} was replaced by {_brief(ours)}"
    else:
        for key in dict.fromkeys([*mine, *other]):
            if key in other or not _is_cache(ours, key[1:], mine[key]):
                yield from _changes(
                    path + key, mine.get(key, _ABSENT), other.get(key, _ABSENT), seen
                )


def _parts(value: Any) -> dict[str, Any] | None:
    """What a value is made of, by the text that reaches each part; None if it has no parts."""
    if isinstance(value, list | tuple | nn.ModuleList | nn.Sequential):
        return {f"[{index}]": item for index, item in enumerate(value)}
    if isinstance(value, Constellation):
        return {".points": value.points.detach()}
    if isinstance(value, Mapping):
        return {f"[{key!r}]": item for key, item in value.items()}
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return {".__closure__": cells, ".__defaults__": value.__defaults__}
    if isinstance(value, MethodType):
        return {".__func__": value.__func__, ".__self__": value.__self__}
    if isinstance(value, partial):
        return {".func": value.func, ".args": value.args, ".keywords": value.keywords}
    if isinstance(value, Tensor | type) or not hasattr(value, "__dict__"):
        return None
    parts = {key: x for key, x in vars(value).items() if key[0] != "_" and key not in _CALLERS}
    if isinstance(value, nn.Module):
        if hasattr(value, "_orig_mod") or type(value).__module__.startswith("sionna."):
            parts = {}  # torch.compile's and Sionna's own machinery
        if isinstance(value, LDPCDecoder):
            parts["schedule"] = value.schedule
        parts |= {**value._parameters, **value._buffers, **value._modules}
    return {f".{key}": item for key, item in parts.items()}


def _kind(value: Any) -> Any:
    """By name, since a recipe may define a class anew at each call."""
    if isinstance(value, FunctionType):
        return value.__code__
    kind = list if isinstance(value, tuple) else type(value)
    return kind.__module__, kind.__qualname__


def _is_cache(owner: Any, name: str, value: Any) -> bool:
    """Whether this is a tensor that a call left behind, which nothing can have read before."""
    is_left = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
    return is_left and isinstance(owner, nn.Module) and not hasattr(type(owner), name)


def same_values(ours: Tensor, theirs: Tensor | None) -> bool:
    if any(getattr(x, "grad_fn", None) for x in (ours, theirs)):
        return True  # computed from parameters, which are compared themselves
    if theirs is None or ours.shape != theirs.shape:
        return False
    # A receiver may have been cast to single precision.
    ours, theirs = (x.detach().cpu().to_dense().to(torch.complex128) for x in (ours, theirs))
    return torch.allclose(ours, theirs, rtol=1e-6, atol=0, equal_nan=True)


def _brief(value: Any) -> str:
    if isinstance(value, bool | int | float | str | None):
        return _ABSENT if value is _ABSENT else f"{value!r:.40}"
    return f"a {type(value).__name__}"
