"""Recipes by name. A recipe is a function that returns a receiver's detectors."""

import inspect
import pkgutil
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torch import nn
from torch.nn.modules.lazy import LazyModuleMixin

from torchep.checks import check_choice
from torchep.protocols import Detector

Function = TypeVar("Function", bound=Callable[..., Sequence[Detector]])

# A recipe gets these if it names them. They belong to the caller, and describe no receiver.
CONTEXT = {"branches": False, "time_varying": False, "backend": "auto"}
# What holds in the loop where neither the caller nor the recipe says otherwise.
LOOP_DEFAULTS = {"llr_clip": 5.0, "keep_best": False, "estimator": None}

_RECIPES: dict[str, "Recipe"] = {}


class ByRound(NamedTuple):
    """The default of an option that reaches the recipe as a list, with one value a round."""

    default: float | Callable[[int], float]

    def expand(self, option: str, given: Any, rounds: int) -> list[Any]:
        value = self.default if given is self else plain(given)
        if callable(value):
            return [value(t) for t in range(rounds)]
        if not isinstance(value, Sequence):
            return [value] * rounds
        if len(value) != rounds:
            raise ValueError(f"{option} must be a number or {rounds}, one a round, got {value!r}")
        return list(value)


@dataclass(frozen=True)
class Recipe:
    name: str
    function: Callable[..., Sequence[Detector]]
    parameters: dict[str, Any]
    """The default of every argument after the constellation and the rounds."""
    loop_defaults: dict[str, Any]

    @property
    def is_built_in(self) -> bool:
        return _origin(self.function)[0].startswith(f"{__package__}.")

    @property
    def options(self) -> list[str]:
        return [key for key in self.parameters if key not in CONTEXT]

    def resolve(self, given: Mapping[str, Any], rounds: int) -> dict[str, Any]:
        """Return the value of each of the recipe's own options."""
        values = {}
        for key in self.options:
            default = self.parameters[key]
            value = given.get(key, default)
            if value is None and self.is_built_in:
                value = default
            if value is inspect.Parameter.empty:
                raise ValueError(f"{self.name} needs its option {key}, which has no default")
            is_list = isinstance(default, ByRound)
            values[key] = default.expand(key, value, rounds) if is_list else value
        return values

    def detectors(
        self, constellation: Any, rounds: int, options: Mapping[str, Any], **context: Any
    ) -> list[Detector]:
        for key in ("branches", "time_varying"):
            if context[key] and key not in self.parameters:
                what = "several branches" if key == "branches" else "taps that vary within a frame"
                raise ValueError(
                    f"{self.name} cannot take {what}: its recipe has no argument {key!r}"
                )
        named = {key: value for key, value in context.items() if key in self.parameters}
        made = self.function(constellation, rounds, **options, **named)
        try:
            detectors = list(made)
        except TypeError:
            detectors = []
        if len(detectors) < rounds or not all(map(callable, detectors)):
            raise ValueError(
                f"the recipe of {self.name} must return a list of at least {rounds} detectors, "
                f"one a round, got {made!r:.60}"
            )
        for part in (
            x for each in detectors if isinstance(each, nn.Module) for x in each.modules()
        ):
            if isinstance(part, LazyModuleMixin):
                raise ValueError(
                    f"the recipe of {self.name} must give every layer its sizes, so that stored "
                    f"weights have a place to go, got a {type(part).__name__}"
                )
        return detectors


def register_receiver(name: str, **loop_defaults: Any) -> Callable[[Function], Function]:
    """A decorator that makes a recipe known to `build_receiver`, files and the command line.

    The recipe is called as `recipe(constellation, rounds, **options)` and returns at least `rounds`
    detectors. Its keyword arguments are the receiver's options. It gets `branches`, `time_varying`
    and `backend` if it names them.

    Args:
        name: letters, digits, dashes and underscores; case does not matter.
        loop_defaults: the receiver's own `llr_clip`, `keep_best` or `estimator`. The last may be a
            function without arguments that makes one, which is how a user's own is stored.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[a-zA-Z0-9][a-zA-Z0-9_+-]{0,63}", name):
        raise ValueError(
            "name must be up to 64 letters, digits, dashes and underscores, as in "
            f'@register_receiver("mine"), got {name!r:.60}'
        )
    for key in loop_defaults:
        check_choice("a default for the loop", key, LOOP_DEFAULTS)

    def register(function: Function) -> Function:
        parameters = _parameters(name, function)
        recipe = Recipe(name.lower(), function, parameters, LOOP_DEFAULTS | loop_defaults)
        known = (_RECIPES if recipe.is_built_in else recipes()).get(recipe.name)
        if known is not None and not _is_same_definition(known.function, function):
            module, _, defined_as = _origin(known.function)
            raise ValueError(f"name {name!r} is taken, by {defined_as} in {module}")
        _RECIPES[recipe.name] = recipe
        return function

    return register


def passes_on(target: Callable[..., Any]) -> Callable[[Function], Function]:
    """Declare that a recipe's `**options` are the keyword-only arguments of `target`."""

    def declare(function: Function) -> Function:
        signature, theirs = inspect.signature(function), inspect.signature(target).parameters
        own = {key: x for key, x in signature.parameters.items() if x.kind is not x.VAR_KEYWORD}
        passed = [x for key, x in theirs.items() if x.kind is x.KEYWORD_ONLY and key not in own]
        merged = signature.replace(parameters=[*own.values(), *passed])
        function.__signature__ = merged  # type: ignore[attr-defined]
        return function

    return declare


def recipes() -> Mapping[str, Recipe]:
    """Every recipe by name, the built-in ones first."""
    _import_built_in()
    return _RECIPES


def built_in_options() -> dict[str, Any]:
    """The options that any receiver accepts and ignores unless they are its own, with a default."""
    built_in = [recipe for recipe in recipes().values() if recipe.is_built_in]
    return {key: recipe.parameters[key] for recipe in built_in for key in recipe.options}


def plain(value: Any) -> Any:
    """`value` with lists for tuples and Python's numbers for NumPy's, as a file would hold it."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return value.tolist() if hasattr(value, "tolist") and not isinstance(value, type) else value


def is_plain(value: Any) -> bool:
    """Whether YAML, JSON and a receiver's file can all hold `value`."""
    if isinstance(value, dict):
        return all(isinstance(key, str) for key in value) and is_plain(list(value.values()))
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


@cache
def _import_built_in() -> None:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f"{__package__}.{module.name}")


def _parameters(name: str, function: Callable[..., Any]) -> dict[str, Any]:
    given = list(inspect.signature(function).parameters.values())
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    if [x.kind in positional for x in given[:2]] != [True, True]:
        raise ValueError(
            f"the recipe of {name} must take the constellation and the number of rounds first, "
            f"got {inspect.signature(function)}"
        )
    gathering = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return {x.name: x.default for x in given[2:] if x.kind not in gathering}


def _origin(function: Any) -> tuple[str, str | None, str]:
    """The module, the file and the name under which a recipe was defined."""
    function = getattr(function, "func", function)
    file = getattr(getattr(function, "__code__", None), "co_filename", None)
    return function.__module__, file and str(Path(file).resolve()), _name_of(function)


def _name_of(function: Any) -> str:
    return getattr(function, "__qualname__", type(function).__qualname__)


def _is_same_definition(old: Any, new: Any) -> bool:
    """A notebook's cell may run again, and a script may also be its own plugin."""
    (module, file, name), theirs = _origin(old), _origin(new)
    return name == theirs[2] and (module == theirs[0] or (file is not None and file == theirs[1]))
