"""Checks of plain arguments. Each error names the argument, the rule and the value."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real


def check_integer(name: str, value: object, minimum: int = 0, maximum: int | None = None) -> int:
    """Return `value` as an int if it is a whole number within the bounds."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be an integer, got {value!r}")
    number = int(value)
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum:,}, got {number:,}")
    if maximum is not None and number > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {number:,}")
    return number


def check_number(
    name: str, value: object, minimum: float = -math.inf, maximum: float = math.inf
) -> float:
    """Return `value` as a float if it is finite and within the closed interval."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    if not minimum <= float(value) <= maximum:
        raise ValueError(f"{name} must be between {minimum:g} and {maximum:g}, got {value!r}")
    return float(value)


def check_positive(name: str, value: object) -> float:
    """Return `value` as a float if it is finite and above zero."""
    number = check_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return number


def check_flag(name: str, value: object) -> bool:
    """Return `value` as a bool. Text such as "false" would otherwise count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def check_names(name: str, value: object) -> list[str]:
    """Return one name, or several, as a list."""
    if not isinstance(value, Iterable):
        raise ValueError(f"{name} must be a name or a list of names, got {value!r}")
    return [value] if isinstance(value, str) else list(value)


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`; otherwise list them and suggest the nearest."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    nearest = get_close_matches(str(value).lower(), known, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise ValueError(f"{name} must be one of {', '.join(known)}; got {value!r}{hint}")
