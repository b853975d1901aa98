"""Receivers in files, and the trained ones that come with the package.

A file is a dictionary that `torch.load(path, weights_only=True)` reads:

    format, version   "torchep-receiver", 2
    settings          its description: a name, and plain options of `build_receiver`
    weights           its state dict; version 1 has the offsets of values without their starts
    learned_values    the values that those weights stand for; for reading only
    constellation     the points, float64 [M, 2], or [M, 1] if they are real
    learned_points    whether they were learned (since version 2)
    early_stop        whether the decoder stops at a codeword (since version 2)
    code              None, a parity-check matrix or generators, or another code's name
    interleaver       None, or its length and seed
    pilots            None, or their symbols and spacing (since version 2)
    versions          of the packages that wrote the file
    metadata          whatever the writer added
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from types import EllipsisType
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchep.checks import check_choice, check_integer
from torchep.codes.convolutional import ConvolutionalCode
from torchep.codes.interleaver import Interleaver
from torchep.codes.ldpc import LDPCCode
from torchep.description import first_change, first_hook, fits, own_state, rebuild, seeded
from torchep.estimation import Estimator, Pilots
from torchep.files.archives import check_format, read_archive, write_archive
from torchep.files.text import StrPath
from torchep.limits import MAX_CODE_EDGES, MAX_CODE_LENGTH, MAX_DECODER_ITERATIONS
from torchep.modulation.constellation import Constellation
from torchep.presets import build_receiver, find_recipe, options_of
from torchep.protocols import Code
from torchep.receiver import TurboReceiver
from torchep.recipes.registry import is_plain, recipes
from torchep.tunable import Tunable
from torchep.version import __version__

FORMAT = "torchep-receiver"
FORMAT_VERSION = 2
RECEIVER_FILE = "receiver.pt"

_KIND = "a torchep receiver"
_SHIPPED = Path(__file__).with_name("weights")
_DAMAGE = (KeyError, TypeError, AttributeError, IndexError, OverflowError, RuntimeError)


def shipped_receivers() -> tuple[str, ...]:
    """The names of the trained receivers that come with the package."""
    return tuple(sorted(path.stem for path in _SHIPPED.glob("[!.]*.pt")))


def save_receiver(
    receiver: TurboReceiver,
    path: StrPath,
    *,
    metadata: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a receiver that `build_receiver` or `load_receiver` made, atomically.

    It is refused if the file would load as another, because a part was changed since.

    Args:
        metadata: anything that JSON can hold, kept under the file's key "metadata".
        overwrite: replace an existing file; otherwise that is an error.
    """
    check_storable(receiver)
    if not overwrite and Path(path).is_file():
        raise FileExistsError(f"{path}: the file exists; pass overwrite=True to replace it")
    try:
        metadata = json.loads(json.dumps(dict(metadata or {})))
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must hold only what JSON can: {error}") from None
    assert receiver.constellation is not None
    points = receiver.constellation.points.detach().cpu()
    pairs = torch.view_as_real(points) if points.is_complex() else points[:, None]
    contents = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "settings": receiver.settings,
        "weights": stored_weights(receiver),
        "learned_values": receiver.learned_values(),
        "constellation": pairs.to(torch.float64, copy=True),
        "learned_points": receiver.constellation.learned is not None,
        "early_stop": getattr(receiver.decoder, "early_stop", True) is not False,
        "code": _store_code(receiver),
        "interleaver": _store_interleaver(receiver.interleaver),
        "pilots": None if receiver.pilots is None else receiver.pilots.settings,
        "versions": {"torchep": __version__, "torch": str(torch.__version__)},
        "metadata": metadata,
    }
    write_archive(contents, path)


def load_receiver(
    path_or_shipped_name: StrPath,
    *,
    code: Code | None = None,
    decoder_iterations: int = 100,
    decoder_schedule: str | None = None,
    keep_best: bool | None = None,
    early_exit: bool = True,
    backend: str = "auto",
    branches: bool = False,
    time_varying: bool = False,
    interleaver: Interleaver | EllipsisType | None = ...,
    pilots: Pilots | EllipsisType | None = ...,
    estimator: Estimator | Mapping[str, Any] | EllipsisType | None = ...,
) -> TurboReceiver:
    """Return a stored receiver, frozen so that it runs on the kernels.

    Call its `requires_grad_()` to train it further. The options that are not described here are
    those of `build_receiver`; no file fixes them.

    Args:
        path_or_shipped_name: a file, a training run's folder, or one of `shipped_receivers()`.
        code: by default the one that the receiver was made for, which is its `.code`. A receiver
            that was made without a code has one round, with or without one.
        decoder_schedule, keep_best: by default the stored ones.
        interleaver: the transmitter's, or None. By default the stored one, with the same seed at
            the length of `code`.
        pilots, estimator: others than the stored ones, or None.
    """
    path = _locate(path_or_shipped_name)
    check_integer("decoder_iterations", decoder_iterations, 1, MAX_DECODER_ITERATIONS)
    stored = read_archive(path, _KIND)
    if "pytorch-lightning_version" in stored:
        raise ValueError(f"{path}: a training checkpoint; load the run's {RECEIVER_FILE} instead")
    check_format(path, stored, _KIND, FORMAT, FORMAT_VERSION)
    try:
        code = _restore_code(stored["code"]) if code is None else code
        if interleaver is ...:
            interleaver = _restore_interleaver(stored["interleaver"], code)
        constellation = _restore_constellation(stored["constellation"])
        if pilots is ...:
            pilots = (
                None if stored.get("pilots") is None else Pilots.from_settings(stored["pilots"])
            )
        chosen = {"decoder_schedule": decoder_schedule, "keep_best": keep_best}
        settings = stored["settings"] | {key: x for key, x in chosen.items() if x is not None}
        receiver = _build(
            settings if estimator is ... else _with_estimator(settings, estimator),
            code,
            constellation.as_learned() if stored.get("learned_points") else constellation,
            decoder_iterations=decoder_iterations,
            early_exit=early_exit,
            backend=backend,
            branches=branches,
            time_varying=time_varying,
            interleaver=interleaver,
            pilots=pilots,
        )
        weights = dict(stored["weights"])
        if stored["code"] is None:  # A decoder brings values of its own, which nothing trained.
            weights = receiver.llr_clip.state_dict(prefix="llr_clip.") | weights
        if estimator is not ...:
            weights = {key: x for key, x in weights.items() if not key.startswith("estimator.")}
            weights |= {
                key: x for key, x in own_state(receiver).items() if key.startswith("estimator.")
            }
        if stored["version"] == 1:
            starts = {key: x for key, x in own_state(receiver).items() if key.endswith(".initial")}
            weights = starts | weights
        _set_weights(receiver, weights)
        _set_early_stop(receiver, stored.get("early_stop", True))
    except ValueError as error:
        raise ValueError(f"{path_or_shipped_name}: {error}") from None
    except _DAMAGE as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path}: the file is damaged ({reason})") from None
    return receiver.requires_grad_(False).eval()


def stored_weights(receiver: TurboReceiver) -> dict[str, Tensor]:
    """The state dict on the CPU, less learned points, which are stored as the constellation."""
    copies: dict[int, Any] = {}  # A network that serves every round is stored once.
    state = own_state(receiver)
    for value in state.values():
        is_tensor = isinstance(value, Tensor)
        copies[id(value)] = value.detach().to("cpu", copy=True) if is_tensor else value
    return {key: copies[id(value)] for key, value in state.items()}


def check_storable(receiver: TurboReceiver) -> None:
    """Refuse a receiver that its description and its state dict would not bring back."""
    if not isinstance(receiver, TurboReceiver) or not receiver.settings:
        raise ValueError(
            "receiver must come from build_receiver or load_receiver; "
            "give one that was assembled by hand a recipe, with register_receiver"
        )
    try:
        for key, value in receiver.settings.items():
            if key == "estimator" and not is_plain(value):
                raise ValueError(
                    "an estimator of your own must come from a recipe, as in "
                    f'register_receiver("mine", estimator={type(value).__name__})'
                )
            if not is_plain(value):
                raise ValueError(
                    f"its option {key} must be a number, text, or a list or mapping of them, "
                    f"got {value!r:.40}"
                )
        _check_values(receiver)
        twin = rebuild(receiver)
        _set_early_stop(twin, getattr(receiver.decoder, "early_stop", True))
        if change := first_change(receiver, twin) or first_hook(receiver, twin):
            raise ValueError(
                f"it would load as another, since {change}. Make the change in a recipe, keep a "
                "tensor with register_buffer, or begin working state's name with an underscore"
            )
    except ValueError as error:
        raise ValueError(f"receiver cannot be saved: {error}") from None


def _locate(name: StrPath) -> Path:
    text, shipped = os.fspath(name), shipped_receivers()
    if isinstance(name, str) and text.lower() in shipped:
        return _SHIPPED / f"{text.lower()}.pt"
    path = Path(text).expanduser()
    if isinstance(name, str) and not (text and path.exists()) and text == path.stem:
        if text.lower() in recipes():
            raise ValueError(f"{text!r} is not trained: build_receiver makes it")
        check_choice("a receiver that is not a file", text, shipped)
    return path / RECEIVER_FILE if path.is_dir() else path


def _build(
    settings: dict[str, Any], code: Code | None, constellation: Constellation, **options: Any
) -> TurboReceiver:
    recipe = find_recipe(settings["name"])
    known = ["name", *options_of(recipe)]
    for key in settings:
        if key not in known and not recipe.is_built_in:
            raise ValueError(f"the recipe of {recipe.name} no longer has the option {key!r:.40}")
        if key not in known:
            raise ValueError(f"this torchep has no setting {key!r:.40}; upgrade torchep")
    with seeded(0):
        return build_receiver(code=code, constellation=constellation, **settings | options)


def _with_estimator(settings: dict[str, Any], estimator: Any) -> dict[str, Any]:
    """The description with another estimator, and nothing left of the stored one."""
    changed = settings | {"estimator": estimator}
    for key in ("trainable", "shared"):
        if isinstance(settings[key], list):
            changed[key] = [name for name in settings[key] if not name.startswith("estimator_")]
    return changed


def _set_weights(receiver: TurboReceiver, weights: dict[str, Tensor]) -> None:
    own = own_state(receiver)
    for key in sorted(own.keys() ^ weights.keys()):
        raise ValueError(f"the weights do not fit the settings: only one has {key!r:.80}")
    for key, value in weights.items():
        if not fits(value, own[key]):
            raise ValueError(
                f"the weight {key} must have shape {list(own[key].shape)}, got {list(value.shape)}"
            )
    receiver.load_state_dict(weights, strict=False)
    _check_values(receiver)


def _check_values(receiver: TurboReceiver) -> None:
    for key, value in receiver.named_parameters():
        if not value.isfinite().all():
            raise ValueError(f"the weight {key} must be finite")
    for module in receiver.modules():
        if isinstance(module, Tunable):
            Tunable(module.name, module.initial.item())


def _set_early_stop(receiver: TurboReceiver, early_stop: Any) -> None:
    if early_stop is False and hasattr(receiver.decoder, "early_stop"):
        receiver.decoder.early_stop = False  # type: ignore[union-attr]


def _store_code(receiver: TurboReceiver) -> dict[str, Any] | None:
    code = receiver.code
    if code is None and receiver.decoder is None:
        return None
    if type(code) is ConvolutionalCode:
        return {"kind": "convolutional", **code.description()}
    if type(code) is not LDPCCode:
        return {"kind": "other", "name": type(code or receiver.decoder).__name__}
    matrix = code.parity_check
    punctured = np.setdiff1d(np.arange(code.n), code.transmitted_positions.cpu().numpy())
    arrays = {"row_starts": matrix.indptr, "columns": matrix.indices, "punctured": punctured}
    tensors = {key: torch.tensor(array, dtype=torch.int32) for key, array in arrays.items()}
    return {"kind": "ldpc", "n": code.n, "k": code.k, **tensors}


def _restore_code(stored: dict[str, Any] | None) -> Code | None:
    if stored is None:
        return None
    if stored["kind"] == "convolutional":
        return ConvolutionalCode(**{key: x for key, x in stored.items() if key != "kind"})
    if stored["kind"] != "ldpc":
        raise ValueError(f"code must be given, since no file holds a {stored['name']:.40}")
    starts, columns, punctured = (stored[key] for key in ("row_starts", "columns", "punctured"))
    longest = max(starts.numel(), columns.numel(), punctured.numel())
    check_integer("the size of the code", longest, 1, MAX_CODE_EDGES)
    shape = len(starts) - 1, check_integer("n", stored["n"], 1, MAX_CODE_LENGTH)
    ones = np.ones(len(columns), np.uint8)
    matrix = sparse.csr_array((ones, columns.numpy(), starts.numpy()), shape=shape)
    matrix.check_format(full_check=True)
    return LDPCCode(matrix, punctured=punctured)


def _store_interleaver(interleaver: Interleaver | None) -> dict[str, int] | None:
    if interleaver is None:
        return None
    seeded = Interleaver(interleaver.length, seed=interleaver.seed)
    if not torch.equal(seeded.order, interleaver.order.cpu()):
        raise ValueError("receiver cannot be saved: its interleaver does not follow from its seed")
    return {"length": interleaver.length, "seed": interleaver.seed}


def _restore_interleaver(stored: dict[str, int] | None, code: Code | None) -> Interleaver | None:
    if stored is None:
        return None
    return Interleaver(getattr(code, "transmitted_length", stored["length"]), seed=stored["seed"])


def _restore_constellation(pairs: Tensor) -> Constellation:
    return Constellation(torch.view_as_complex(pairs) if pairs.shape[1] == 2 else pairs[:, 0])
