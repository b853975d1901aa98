"""From the values of options, as a command line or a YAML file gives them, to objects."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchep.channels import CHANNEL_NAMES, Channel, FixedChannel, JakesChannel, RayleighChannel
from torchep.checks import check_choice, check_integer
from torchep.codes.interleaver import Interleaver
from torchep.codes.naming import is_interleaved, make_code
from torchep.description import seeded
from torchep.estimation import Pilots
from torchep.files.text import StrPath
from torchep.modulation.constellation import Constellation
from torchep.presets import HOW_TO_REGISTER, build_receiver, find_recipe, options_of
from torchep.protocols import Code
from torchep.receiver import TurboReceiver
from torchep.recipes.registry import recipes
from torchep.simulation.frames import MAX_FRAME_SYMBOLS, FrameGenerator
from torchep.storage import load_receiver, shipped_receivers

DEFAULT_TAPS = 7
DEFAULT_UNCODED_SYMBOLS = 1024


def make_constellation(value: StrPath) -> Constellation:
    """Return the constellation of a name such as "64qam", or of a file of points."""
    try:
        return Constellation.from_name(os.fspath(value))
    except ValueError:
        if not _is_path(value):
            raise
    points = _read_numbers(value)
    try:
        return Constellation(points)
    except ValueError as error:
        raise ValueError(f"{value}: {error}") from None


def make_pilots(
    preamble: int | StrPath | None, spacing: int | None, constellation: Constellation
) -> Pilots | None:
    """Return the default pilots of a length, or those in a file, which are sent as they are."""
    if preamble is None:
        if spacing is not None:
            raise ValueError(f"pilot_spacing needs a preamble to repeat, got {spacing} without one")
        return None
    if isinstance(preamble, int) or str(preamble).isdecimal():
        return Pilots.default(int(str(preamble)), constellation, spacing=spacing)
    if not _is_path(preamble):
        raise ValueError(f"preamble must be a length or a file, got {preamble!r}")
    symbols = _read_numbers(preamble)
    try:
        return Pilots(symbols, spacing)
    except ValueError as error:
        raise ValueError(f"{preamble}: {error}") from None


def make_channel(
    value: StrPath | Sequence[Any],
    *,
    length: int | None = None,
    profile_db: Sequence[float] | None = None,
    doppler: float | None = None,
    branches: int | None = None,
    normalize: bool = True,
) -> Channel:
    """Return the channel of a name, a list of taps (numbers, or text as "1-2j"), or a file."""
    items: list[Any] = [value] if isinstance(value, str | os.PathLike) else list(value)
    word = str(items[0]) if len(items) == 1 and isinstance(items[0], str | os.PathLike) else ""
    name = word.lower().replace("_", "-")
    if name == "rayleigh":
        length = DEFAULT_TAPS if length is None and profile_db is None else length
        common: dict[str, Any] = dict(profile_db=profile_db, branches=branches, normalize=normalize)  # noqa: C408
        if doppler is None:
            return RayleighChannel(length, **common)
        return JakesChannel(length, doppler=doppler, **common)

    for option, given in (
        ("channel_length", length),
        ("profile_db", profile_db),
        ("doppler", doppler),
    ):
        if given is not None:
            raise ValueError(f"{option} goes with the rayleigh channel only, got {items!r:.60}")
    if name in CHANNEL_NAMES:
        return FixedChannel.from_name(name, branches=branches)
    if not word or _parse_tap(word) is not None:
        return FixedChannel(_parse_taps(items), branches=branches, normalize=normalize)
    if not _is_path(word):
        check_choice("channel, unless it is taps or a file,", word, ("rayleigh", *CHANNEL_NAMES))
    taps = _read_numbers(word)
    try:
        return FixedChannel(taps, branches=branches, normalize=normalize)
    except ValueError as error:
        raise ValueError(f"{word}: {error}") from None


def make_frames(
    options: Mapping[str, Any], *, seed: int = 0, dtype: torch.dtype = torch.float32
) -> FrameGenerator:
    """Return the generator for the options of `torchep.cli.link`; other keys are passed over."""
    for key in ("modulation", "channel"):
        if options.get(key) is None:
            raise ValueError(f"{key} must be given")
    constellation = make_constellation(options["modulation"])
    channel = make_channel(
        options["channel"],
        length=options.get("channel_length"),
        profile_db=options.get("profile_db"),
        doppler=options.get("doppler"),
        branches=options.get("branches"),
        normalize=options.get("normalize") is not False,
    )
    code, symbols = make_code(options.get("code")), options.get("symbols")
    if code is None:
        symbols = DEFAULT_UNCODED_SYMBOLS if symbols is None else symbols
        sent = (
            check_integer("symbols", symbols, 1, MAX_FRAME_SYMBOLS) * constellation.bits_per_symbol
        )
    else:
        sent = code.transmitted_length
    interleave = options.get("interleave")
    interleave = is_interleaved(code) if interleave is None else interleave
    return FrameGenerator(
        code,
        constellation,
        channel,
        symbols=symbols,
        interleaver=Interleaver(sent) if interleave else None,
        pilots=make_pilots(options.get("preamble"), options.get("pilot_spacing"), constellation),
        frames_per_channel=options.get("frames_per_channel", 1),
        branch_noise_db=options.get("branch_noise_db"),
        estimation_error_db=options.get("estimation_error_db"),
        seed=seed,
        dtype=dtype,
    )


def link_options(frames: FrameGenerator) -> dict[str, Any]:
    """Return the options that fit a receiver to the frames of this generator."""
    return {
        "interleaver": frames.interleaver,
        "pilots": frames.pilots,
        "branches": frames.channel.branches is not None,
        "time_varying": frames.channel.time_varying,
    }


def make_receiver(
    value: StrPath,
    code: Code | None,
    constellation: Constellation,
    *,
    defaults: Mapping[str, Any] | None = None,
    **options: Any,
) -> TurboReceiver:
    """Return the receiver of a name, a shipped name, a `receiver.pt` or a training run's folder.

    Args:
        options: those of `build_receiver` or, for a trained receiver, of `load_receiver`.
        defaults: options that hold where `options` is silent and the receiver takes them.
    """
    receiver = _find_receiver(value, code, constellation, defaults or {}, options, seed=0)
    check_same_points(os.fspath(value), receiver.constellation, constellation)
    return receiver


def receiver_for(
    frames: FrameGenerator,
    value: StrPath,
    options: Mapping[str, Any] | None = None,
    defaults: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
) -> TurboReceiver:
    """`make_receiver` for a simulated link. `seed` chooses the first weights of its networks."""
    link, options = link_options(frames), dict(options or {})
    for key in sorted(options.keys() & {*link, "decoder", "trainable", "shared"}):
        raise ValueError(
            f"{value}: {key} follows from other options, and cannot be set for one receiver"
        )
    if options.get("estimator") is not None:
        link["time_varying"] = False  # The estimator says whether the detectors' taps vary.
    points = frames.constellation
    receiver = _find_receiver(value, frames.code, points, defaults or {}, options | link, seed)
    check_same_points(os.fspath(value), receiver.constellation, points, resent=True)
    return receiver


def _find_receiver(
    value: StrPath,
    code: Code | None,
    constellation: Constellation,
    defaults: Mapping[str, Any],
    options: Mapping[str, Any],
    seed: int,
) -> TurboReceiver:
    text = os.fspath(value)
    if text.lower() in recipes():
        chosen = _accepted(options_of(find_recipe(text)), text, defaults, options)
        # A network starts with the same weights in every process, and after a restart.
        with seeded(seed):
            return build_receiver(text, code, constellation, **chosen)

    shipped = list(shipped_receivers())
    if text.lower() in shipped:
        text = text.lower()
    elif not _is_path(text):
        try:
            check_choice("receiver, unless it is a file,", text, [*recipes(), *shipped])
        except ValueError as error:
            raise ValueError(f"{error}; {HOW_TO_REGISTER}") from None
    elif Path(text).is_dir():
        text = str(Path(text, "receiver.pt"))
    known = [key for key in load_receiver.__kwdefaults__ or () if key != "code"]
    return load_receiver(text, code=code, **_accepted(known, text, defaults, options))


def check_same_points(
    name: str, own: Constellation | None, sent: Constellation, *, resent: bool = False
) -> None:
    """Refuse a receiver that was made for another constellation than the one that is sent.

    Where frames are `resent` with learned points, those need only the same size, kind and energy.
    """
    if own is None:
        return
    if resent and own.learned is not None:
        is_alike = (own.size, own.is_complex) == (sent.size, sent.is_complex)
        if is_alike and abs(own.energy.item() / sent.energy.item() - 1) < 1e-5:
            return
    ours, theirs = (each.points.detach().cpu().to(torch.complex128) for each in (own, sent))
    if ours.shape != theirs.shape or (ours - theirs).abs().max() > 1e-5 * theirs.abs().max():
        raise ValueError(
            f"{name} was made for another constellation, of {len(ours)} points, "
            f"than the modulation given, of {len(theirs)}"
        )


def _accepted(
    known: list[str], name: str, defaults: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    for key in options:
        check_choice(f"an option of {name}", key, known)
    return {**{key: defaults[key] for key in known if key in defaults}, **options}


def _is_path(value: StrPath) -> bool:
    """Tell a file, present or missing, from a misspelt name."""
    text = os.fspath(value)
    return bool(re.search(r"[/\\]|\.[a-zA-Z]", text)) or (bool(text) and Path(text).exists())


def _read_numbers(path: StrPath) -> Any:
    from torchep.files.signals import read_signal

    return read_signal(path)


def _parse_tap(text: str) -> complex | None:
    try:
        return complex(re.sub(r"\s*([-+])\s*", r"\1", re.sub(r"[iI]\s*$", "j", text)))
    except ValueError:
        return None


def _parse_taps(item: Any) -> Any:
    if isinstance(item, list | tuple):
        return [_parse_taps(each) for each in item]
    if isinstance(item, str) and (item := _parse_tap(text := item)) is None:
        raise ValueError(f"channel taps must be numbers such as 0.5 or 1-2j, got {text!r}")
    return item
