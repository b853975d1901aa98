"""What a sweep's counts depend on, so that counts of different things are never added up."""

import hashlib
import json
import math
import platform
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import Any

import torch
from torch import Tensor, nn

from torchep.channels import FixedChannel
from torchep.channels.randomness import RandomRows
from torchep.codes.interleaver import Interleaver
from torchep.description import first_change, own_state, rebuild, same_values
from torchep.protocols import Code
from torchep.receiver import TurboReceiver
from torchep.recipes.registry import built_in_options, is_plain
from torchep.simulation.frames import FrameGenerator
from torchep.simulation.limit import gaussian_limit_db
from torchep.simulation.results import Results
from torchep.simulation.schedule import Stop
from torchep.version import __version__

_PACKAGES = ("torch", "numpy", "numba", "scipy")
# These attributes of ours count only where they are set, so digests stored without them match.
_OPTIONAL = ("adjuster", "estimator", "keep_best", "pilots", "restarts")


def describe_sweep(
    generator: FrameGenerator, lineup: Mapping[str, TurboReceiver], stop: Stop
) -> Results:
    """Return the results of this sweep before its first frame."""
    points = generator.constellation.points.detach().to(torch.complex128)
    link = {
        "seed": generator.seed,
        "modulation": {"real": points.real.tolist(), "imag": points.imag.tolist()},
        "code": describe_code(generator.code),
        "symbols": generator.symbols,
        "message_length": generator.message_length,
        "interleave": describe_interleaver(generator.interleaver),
        "pilots": None if generator.pilots is None else generator.pilots.settings,
        "channel": generator.channel.settings,
        "frames_per_channel": generator.frames_per_channel,
        "branch_noise_db": generator.branch_noise_db,
        "estimation_error_db": generator.estimation_error_db,
        "precision": str(generator.dtype).removeprefix("torch."),
    }
    versions = {"torchep": __version__, "python": platform.python_version()}
    limits = {key: value for key, value in asdict(stop).items() if key != "frames_per_channel"}
    return Results(
        link=_as_stored(link),
        receivers={label: _as_stored(_describe_receiver(each)) for label, each in lineup.items()},
        launches=[{**limits, "versions": versions | {name: version(name) for name in _PACKAGES}}],
        limit_db=gaussian_limit_db(generator)
        if isinstance(generator.channel, FixedChannel)
        else None,
    )


def describe_code(code: Code | None) -> dict[str, Any] | None:
    """Identify a code by what it does to a few messages, which works for any kind of code."""
    if code is None:
        return None
    buffer = next(code.buffers(), None) if isinstance(code, torch.nn.Module) else None
    messages = torch.from_numpy(RandomRows(("fingerprint",), 0, 64).bits(code.k))
    words = code.encode(messages.to("cpu" if buffer is None else buffer.device))
    return {"length": code.transmitted_length, "k": code.k, "digest": _digest([words.byte()])}


def describe_interleaver(interleaver: Interleaver | None) -> str | None:
    return None if interleaver is None else _digest([interleaver.order])


def _describe_receiver(receiver: TurboReceiver) -> dict[str, Any]:
    weights: list[Tensor] = list(receiver.parameters())
    is_as_described = bool(receiver.settings)
    if receiver.settings:
        twin = rebuild(receiver, decoder=receiver.decoder)
        # Such as running statistics, and starting values that a state dict brought.
        fresh = own_state(twin)
        for key, value in own_state(receiver).items():
            is_buffer = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
            if is_buffer and not same_values(value, fresh.get(key)):
                weights.append(value)
        is_as_described = is_plain(receiver.settings) and first_change(receiver, twin) is None
    return {
        "turbo_iterations": len(receiver.detectors) - 1,
        **receiver.settings,
        "early_exit": receiver.early_exit,
        "decoder": None if receiver.decoder is None else type(receiver.decoder).__name__,
        "decoder_iterations": getattr(receiver.decoder, "max_iterations", None),
        "weights": _digest(weights) if weights else None,
        "modules": None if is_as_described else _digest_of_modules(receiver),
    }


def _digest_of_modules(receiver: TurboReceiver) -> str:
    """Tell apart receivers that were assembled or changed by hand, by what their modules hold."""
    parts = [
        (type(module).__name__, name, value)
        for module in receiver.modules()
        for name, value in vars(module).items()
        if isinstance(value, int | float | str | None)
        and name[0] != "_"
        and name != "training"
        and (value or name not in _OPTIONAL or not type(module).__module__.startswith("torchep."))
    ]
    return _digest(receiver.buffers(), repr(parts) + repr(receiver))


def _digest(tensors: Iterable[Tensor], text: str = "") -> str:
    digest = hashlib.sha256(text.encode())
    for tensor in tensors:
        digest.update(
            tensor.detach().cpu().to_dense().flatten().view(torch.uint8).numpy().tobytes()
        )
    return digest.hexdigest()[:16]


def _as_stored(settings: dict[str, Any]) -> dict[str, Any]:
    """Return `settings` as they come back from strict JSON, which has no infinity."""
    return json.loads(json.dumps(settings, default=str), parse_constant=str)


def continue_results(stored: Results | None, asked: Results) -> Results:
    """Return `stored` with the receivers of `asked` added, or name the setting that forbids it."""
    if stored is None:
        return asked
    _check_same("", stored.link, asked.link)
    for label, settings in asked.receivers.items():
        _check_same(f"receiver {label!r}: ", stored.receivers.get(label, settings), settings)
    return replace(
        stored,
        receivers=stored.receivers | asked.receivers,
        launches=stored.launches
        + (asked.launches if stored.launches[-1:] != asked.launches else []),
    )


def _check_same(prefix: str, stored: dict[str, Any], asked: dict[str, Any]) -> None:
    # Version 1 lists the options of all built-in receivers, and knows of no change made by hand.
    passed_over = (built_in_options().keys() - asked.keys()) | ({"modules"} - stored.keys())
    # The number of rounds comes first, since other settings are lists with one value a round.
    for key in ("name", "turbo_iterations", *stored, *asked):
        old, new = stored.get(key), asked.get(key)
        if key in passed_over:
            continue
        if key in ("untrained", "options") and isinstance(new, dict):
            _check_same(f"{key} " if key == "untrained" else "", old or new, new)
            continue
        if _agree(old, new):
            continue
        if isinstance(old, dict) and isinstance(new, dict):
            changed = [name for name in old | new if not _agree(old.get(name), new.get(name))][:1]
            old, new = ({name: side.get(name) for name in changed} for side in (old, new))
        raise ValueError(
            f"cannot continue this run: {prefix}{key} is {_brief(new)}, but was {_brief(old)}; "
            f"choose another {'label or ' if prefix.startswith('receiver') else ''}folder"
        )


def _agree(old: Any, new: Any) -> bool:
    """Compare plain values; another machine may round a tap or a point differently."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_agree(old[key], new[key]) for key in old)
    if isinstance(old, list) and isinstance(new, list):
        if all(isinstance(value, float) for value in (*old, *new)):
            tolerance = 1e-12 * max(map(abs, old), default=0)
            return len(old) == len(new) and math.dist(old, new) <= tolerance
        return len(old) == len(new) and all(map(_agree, old, new))
    return bool(old == new)


def _brief(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 60 else text[:59] + "…"
