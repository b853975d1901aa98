"""jsonargparse, with one-line errors and configuration files as people write them."""

import re
from argparse import SUPPRESS, Action, ArgumentTypeError
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, NoReturn, get_args

import yaml
from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace

from torchep.cli.config import read_config, unquote

_LONGEST_MESSAGE = 500


class UsageError(ValueError):
    """The options are wrong, on the command line or in a configuration file."""


class BadValue(ArgumentTypeError, TypeError):
    """What an option's type raises, so that its message is shown for a flag and a file alike."""


class _ShortHelp(DefaultHelpFormatter):
    """Leaves out Python's names for types, and defaults that are empty."""

    def _get_help_string(self, action: Action) -> str:
        text = (action.help or "").replace("%%", "%").strip()
        if action.default not in (None, SUPPRESS, [], ()) and action.option_strings:
            values = action.default if isinstance(action.default, list) else [action.default]
            shown = (str(each).lower() if isinstance(each, bool) else str(each) for each in values)
            text += f" (default: {' '.join(shown)})"
        return text.replace("%", "%%")


class Parser(ArgumentParser):
    """A parser that raises `UsageError` where argparse would print its usage and exit."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        defaults = {"allow_abbrev": False, "print_config": None, "formatter_class": _ShortHelp}
        super().__init__(*args, **{**defaults, **kwargs})
        # Before Python 3.14, argparse takes -1e-3 and -0.5+2j for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def parse_command(self, arguments: Sequence[str]) -> Namespace:
        """Parse the arguments of a subcommand; a flag wins over `--config` wherever it stands."""
        files, flags = [], []
        words = iter(arguments)
        for word in words:
            if word == "--":
                flags += [word, *words]
            elif word == "--config" or word.startswith("--config="):
                path = word.partition("=")[2] if "=" in word else next(words, "")
                if not path:
                    self.error("--config needs the path of a YAML file")
                read_config(path)  # jsonargparse would take a missing file for YAML text
                files.append(f"--config={path}")
            else:
                flags.append(word)
        options = self.parse_args([*files, *flags])
        options.pop("config", None)
        for action in self._actions:
            # jsonargparse lets null through for an option of any type.
            optional = type(None) in get_args(getattr(action, "_typehint", None))
            emptied = action.dest in options and options[action.dest] is None
            if emptied and action.default is not None and not optional:
                self.error(f"{action.dest} needs a value, got none")
        return options

    def parse_path(self, path: Any, *_: Any, **kwargs: Any) -> Namespace:
        """Read a configuration file, in which a single value may stand for a list of one."""
        values = read_config(path)
        actions = {action.dest: action for action in self._actions}
        known = {name.partition(".")[0] for name in actions} - {"help", "config"}
        try:
            for key, value in values.items():
                if key.partition(".")[0] not in known:
                    self.error(f"unknown key {key!r}{_hint(key.lower(), known)}")
                values[key] = value = _as_typed(value, actions.get(key))
                many = key in actions and actions[key].nargs in ("+", "*")
                if many and value is not None and not isinstance(value, list):
                    values[key] = [value]
            return self.parse_string(yaml.dump(values, Dumper=_QuotingDumper), **kwargs)
        except UsageError as error:
            raise UsageError(f"{path}: {error}") from None

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if unknown := re.match(r"[Uu]nrecognized arguments: (--[^\s=]+)", message):
            message += _hint(unknown[1], set(self._option_string_actions))
        message = re.sub(r'Parser key "([^"]*)":\s*', r"\1: ", message)
        message = re.sub(r"(?:an? )?<class '(\w+)'>", r"\1", message)
        if len(message) > _LONGEST_MESSAGE:
            message = message[:_LONGEST_MESSAGE] + "…"
        raise UsageError(message) from None


def _as_typed(value: Any, action: Action | None) -> Any:
    """Drop the quotes of numbers, unless the option takes text, which "2024" may then be."""
    hint = getattr(action, "_typehint", None)
    if action is None or isinstance(value, dict) or {hint, *get_args(hint)} & {bool, int, float}:
        return unquote(value)
    return [_as_typed(item, action) for item in value] if isinstance(value, list) else value


class _QuotingDumper(yaml.SafeDumper):
    """Quotes all text, so that a second reader cannot take it for a number."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, style='"')


_QuotingDumper.add_representer(str, _QuotingDumper.represent_str)


def _hint(word: str, known: set[str]) -> str:
    nearest = get_close_matches(word, sorted(known), n=1)
    return f" (did you mean {nearest[0]!r}?)" if nearest else ""


def count(value: Any) -> int:
    """The type of an option that is a whole number, and may be written 2000 or 2e3."""
    try:
        if isinstance(value, str):
            value = int(value) if value.strip().isdigit() else float(value)
        if not isinstance(value, bool) and value == int(value):
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise BadValue(f"expected a whole number, got {value!r}")
