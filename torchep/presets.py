"""Receivers by name: a recipe's detectors inside the turbo loop."""

import copy
import inspect
from collections.abc import Iterable, Mapping
from types import EllipsisType
from typing import Any

from torch import nn

from torchep.checks import check_choice, check_flag, check_integer, check_names
from torchep.codes.decoder import SCHEDULES
from torchep.codes.interleaver import Interleaver
from torchep.detectors.base import check_constellation
from torchep.estimation import ChannelEstimator, Estimator, Pilots
from torchep.limits import MAX_DECODER_ITERATIONS, MAX_ROUNDS
from torchep.modulation.constellation import Constellation
from torchep.protocols import Code, Decoder
from torchep.receiver import TurboReceiver
from torchep.recipes.classic import paper_damping
from torchep.recipes.registry import CONTEXT, Recipe, built_in_options, is_plain, plain, recipes

__all__ = ["RECEIVER_NAMES", "build_receiver", "find_recipe", "options_of", "paper_damping"]

RECEIVER_NAMES = tuple(name for name, recipe in recipes().items() if recipe.is_built_in)

LEARNED_POINTS = "constellation"
HOW_TO_REGISTER = "for one of your own, import the module that registers it, or pass --plugin"


def build_receiver(
    name: str,
    code: Code | None,
    constellation: Constellation,
    *,
    turbo_iterations: int = 5,
    llr_clip: float | EllipsisType | None = ...,
    keep_best: bool | None = None,
    decoder_iterations: int = 100,
    decoder_schedule: str = "flooding",
    early_exit: bool = True,
    trainable: Iterable[str] = (),
    shared: bool | Iterable[str] = False,
    interleaver: Interleaver | None = None,
    pilots: Pilots | None = None,
    estimator: Estimator | Mapping[str, Any] | EllipsisType | None = ...,
    decoder: Decoder | None = None,
    branches: bool = False,
    time_varying: bool = False,
    backend: str = "auto",
    **options: Any,
) -> TurboReceiver:
    """A built-in or registered receiver. The paper's have its values unless told otherwise.

    Args:
        name: one of `RECEIVER_NAMES`, or one given to `register_receiver`.
        code: the code, or None for standalone equalization in a single round.
        constellation: the points sent.
        turbo_iterations: T, which makes T + 1 rounds.
        llr_clip: the decoder's input is limited to ± this; None for no limit. By default the
            recipe's, which is 5 for most.
        keep_best: a frame that never decodes keeps its surest round instead of its last. By
            default the recipe's choice.
        decoder_iterations: the most decoder iterations in a round.
        decoder_schedule: "flooding" as in the paper, or the faster "layered", for an LDPC code.
        early_exit: a frame leaves once it is a codeword. False runs the paper's loop to the letter.
        trainable: the names of the values that become parameters; "constellation" for the points.
        shared: those of them (True for all) that have one parameter for all rounds.
        interleaver: the transmitter's, if it has one.
        pilots: likewise.
        estimator: lets the receiver be called with y alone. A mapping holds the options of a
            `ChannelEstimator`. One of fading taps implies `time_varying`.
        decoder: replaces the code's own decoder.
        branches: y, h and noise_var have an axis of receive branches.
        time_varying: h has one row of taps for each sample.
        backend: "auto", "torch" or "numba".
        options: the recipe's own, such as `damping`. One of another built-in receiver is ignored,
            so that one set of options can serve a whole comparison.
    """
    recipe = find_recipe(name)
    for key, value in options.items():
        check_choice(f"an option of {recipe.name}", key, options_of(recipe))
        if key not in recipe.options and isinstance(built_in_options()[key], bool):
            check_flag(key, value)
    if code is not None and not isinstance(code, Code):
        raise ValueError(f"code must be a code such as an LDPCCode, or None, got {code!r:.60}")
    check_constellation(constellation)
    rounds = check_integer("turbo_iterations", turbo_iterations, 0, MAX_ROUNDS) + 1
    check_integer("decoder_iterations", decoder_iterations, 1, MAX_DECODER_ITERATIONS)
    check_choice("decoder_schedule", decoder_schedule, SCHEDULES)
    if code is None and decoder is None:
        rounds = 1
    elif code is not None and decoder is None:
        decoder = build_decoder(code, decoder_iterations, decoder_schedule, backend)

    own = recipe.resolve(options, rounds)
    loop: dict[str, Any] = {
        "llr_clip": recipe.loop_defaults["llr_clip"] if llr_clip is ... else llr_clip,
        "trainable": check_names("trainable", trainable),
        "shared": shared if isinstance(shared, bool) else check_names("shared", shared),
    }
    keeps = recipe.loop_defaults["keep_best"]
    if keeps or (keep_best is not None and check_flag("keep_best", keep_best)):
        loop["keep_best"] = keeps if keep_best is None else keep_best
    if LEARNED_POINTS in loop["trainable"] and constellation.learned is None:
        constellation = constellation.as_learned()
    channel_estimator = _make_estimator(recipe, estimator, backend)
    time_varying = check_flag("time_varying", time_varying)
    time_varying |= bool(getattr(channel_estimator, "time_varying", False))
    layout: dict[str, Any] = {"branches": branches, "time_varying": time_varying}
    detectors = recipe.detectors(constellation, rounds, own, **layout, backend=backend)
    # A recipe may make the points learned, and they are then the ones to send.
    if getattr(getattr(detectors[0], "constellation", None), "learned", None) is not None:
        constellation = detectors[0].constellation  # type: ignore[attr-defined]
    taught = dict(loop)
    taught["trainable"] = [each for each in loop["trainable"] if each != LEARNED_POINTS]
    receiver = TurboReceiver(
        detectors,
        decoder,
        early_exit=early_exit,
        interleaver=interleaver,
        pilots=pilots,
        estimator=channel_estimator,
        code=code,
        constellation=constellation,
        **layout,
        **taught,
    )
    if decoder_schedule != "flooding":
        loop["decoder_schedule"] = decoder_schedule
    if type(channel_estimator) is ChannelEstimator:
        loop["estimator"] = channel_estimator.options
    elif estimator is not ... and (estimator or recipe.loop_defaults["estimator"]) is not None:
        loop["estimator"] = estimator
    # A default that no file can hold, such as a class, comes back with the recipe.
    described = {key: value for key, value in own.items() if key in options or is_plain(value)}
    receiver.settings = plain(
        {"name": recipe.name, "turbo_iterations": rounds - 1, **described, **loop}
    )
    return receiver


_LOOP_OPTIONS = [
    key
    for key, x in inspect.signature(build_receiver).parameters.items()
    if x.kind is x.KEYWORD_ONLY
]


def _make_estimator(recipe: Recipe, given: Any, backend: str) -> Estimator | None:
    if given is ...:
        given = recipe.loop_defaults["estimator"]
        # A module that was given to the decorator is copied, so that no two receivers share it.
        if isinstance(given, nn.Module):
            given = copy.deepcopy(given)
        elif callable(given):
            given = given()
    if not isinstance(given, Mapping):
        return given
    options = {str(key).replace("-", "_"): value for key, value in given.items()}
    known = [key for key in inspect.signature(ChannelEstimator).parameters if key != "backend"]
    for key in options:
        check_choice("an option of estimator", key, known)
    if "length" not in options:
        raise ValueError(f"estimator must have a length, the number of taps, got {given!r:.60}")
    return ChannelEstimator(**options, backend=backend)


def build_decoder(code: Code, iterations: int, schedule: str, backend: str = "auto") -> Decoder:
    """Return the code's own decoder. A code need not know of schedules unless one is asked for."""
    options: dict[str, Any] = {"max_iterations": iterations, "backend": backend}
    if schedule != "flooding":
        if "schedule" not in inspect.signature(code.build_decoder).parameters:
            raise ValueError(
                f"decoder_schedule must be 'flooding' for a {type(code).__name__}, got {schedule!r}"
            )
        options["schedule"] = schedule
    return code.build_decoder(**options)


def find_recipe(name: str) -> Recipe:
    """Return the recipe of a name in any case."""
    try:
        known = check_choice(
            "receiver name", name.lower() if isinstance(name, str) else name, recipes()
        )
    except ValueError as error:
        raise ValueError(f"{error}; {HOW_TO_REGISTER}") from None
    recipe = recipes()[known]
    # These would never reach the recipe: the loop or a sweep's entry takes them first.
    for key in recipe.parameters.keys() - CONTEXT.keys():
        if key in (*_LOOP_OPTIONS, "name", "code", "constellation", "label", "ebn0"):
            raise ValueError(f"the recipe of {known} must give its option {key!r} another name")
    return recipe


def options_of(recipe: Recipe) -> list[str]:
    """Every keyword that `build_receiver` accepts with this recipe."""
    return list(dict.fromkeys([*recipe.options, *_LOOP_OPTIONS, *sorted(built_in_options())]))
