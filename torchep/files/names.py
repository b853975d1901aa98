"""What the name of a column, a variable or a setting says: its role, its unit, a sample rate."""

import re
from collections.abc import Iterable

# A µ in a legacy code page arrives as U+FFFD.
_SMALL = {"": 1, "m": 1e-3, "milli": 1e-3, "n": 1e-9, "nano": 1e-9, "p": 1e-12, "pico": 1e-12}
_SMALL |= dict.fromkeys(["u", "µ", "μ", "\ufffd", "micro"], 1e-6)
_LARGE = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}
_PREFIX = f"({'|'.join(_SMALL)})"
_SECONDS = re.compile(rf"{_PREFIX}(?:s|secs?|seconds?)")
_HERTZ = re.compile(r"([kmg]?)(?:hz|sa?/s|sps|samples/s|(?<=[kmg]))")
_UNITS = (
    rf"{_PREFIX}(?:[vsaw]|(?:sec|second|volt|amp|ampere|watt)s?)|[kmg]?hz|dbm?|deg|rad|sequence"
    r"|a\.?u\.?"
)
_WITH_UNIT = (re.compile(r"(.*?)\s*\(([^()]*)\)"), re.compile(rf"(.*?)[ _/]*(?:\b|_)({_UNITS})"))

UNIT = re.compile(rf"\(.*\)|-*|(?:in )?(?:{_UNITS})")
TIME = re.compile(r"t|(?:t|.*[._]t)(?:ime)?(?:_?(?:vec|axis|stamp)\w*)?|(?:time|delay|lag)s?\b.*")
INDEX = re.compile(r"[nk#]|nr|no\.?|samples?|sequence|(?:time|index|idx|label|unnamed)\w*\b.*")
ABSCISSA = re.compile(r"|x|x-axis")  # of any quantity
REAL = re.compile(r"(i|re|real(part)?|in-?phase)([\W_\d].*)?|.*[\W_](i|re|real)")
IMAGINARY = re.compile(r"(q|im|imag(inary)?(part)?|quadrature)([\W_\d].*)?|.*[\W_](q|im|imag)")
POLAR = re.compile(r"(phase|angle|arg|mag|magnitude|abs)([\W_].*)?")
_VALUES = re.compile(
    r"(ch?|chan|channel|ant|antenna|rx|trace|math)([ _]?\d+|[ _][a-h]\b).*"
    r"|y|values?|voltage|ampl|amplitude|signal"
)

_PERIOD = re.compile(
    r"[xt]?inc(r|rement)?|[xt]delta|delta[xt]|dt|(sampl(e|ing)|t|time)(interval|period|step)"
)
_RATE = re.compile(r"fs|fsamp|srate|samp(le|ling)?(rate|freq|frequency)|(ch\d)?clock")
_WORDED_SETTING = re.compile(
    r".*(units?|type|format|mode|model|version|revision|serial|number|date|domain|operator|comment)"
)
_SETTING = re.compile(r".*(length|points|rate|scale|offset|gain|cent(er|re)|frequency|start|count)")
_QUANTITY = re.compile(r"(?:ch\d:)? *\+?([0-9]*\.?[0-9]+(?:e[+-]?[0-9]+)?) *([^\s\d]*)(?: .*)?")


def split_unit(name: str) -> tuple[str, str]:
    """Split `Time (ns)`, `time_ns` or `C1 in V` into the name and the unit, in lower case."""
    name = name.strip().lower()[:200]
    for pattern in _WITH_UNIT:
        if found := pattern.fullmatch(name):
            return re.sub(r"(^| )in$", "", found[1]), found[2].strip("() ")
    return name, ""


def says(role: re.Pattern[str], name: str) -> bool:
    """Tell whether a name, with or without its unit, has this role."""
    whole = name.strip().lower()[:200]
    return bool(role.fullmatch(whole) or role.fullmatch(split_unit(name)[0] or whole))


def seconds(unit: str) -> float | None:
    """The length of a unit of time, or None for any other unit."""
    found = _SECONDS.fullmatch(unit)
    return _SMALL[found[1]] if found else None


def is_time(name: str) -> bool:
    """Tell whether a name or its unit says that this is a time."""
    return says(TIME, name) or seconds(split_unit(name)[1]) is not None


def is_telling(name: str) -> bool:
    """Tell a word that names a column from a word of a title."""
    roles = (TIME, INDEX, ABSCISSA, REAL, IMAGINARY, POLAR, _VALUES)
    return bool(name) and (any(says(role, name) for role in roles) or is_time(name))


def is_setting(key: str, *, of_number: bool = True) -> bool:
    """Tell whether instruments put this word before a setting's value, be that a number or text."""
    patterns = (_WORDED_SETTING, _SETTING, _PERIOD, _RATE) if of_number else (_WORDED_SETTING,)
    return any(pattern.fullmatch(_letters(key)) for pattern in patterns)


def stated_rate(settings: Iterable[tuple[str, str]]) -> float | None:
    """The sample rate in Hz that keys and values state, as a rate or a period, if they agree."""
    rates = []
    for key, value in settings:
        found = _QUANTITY.fullmatch(value.strip().lower()[:80].replace(",", "."))
        if not found or not 1e-30 < float(found[1]) < 1e30:
            continue
        number, unit = float(found[1]), found[2] or split_unit(key)[1]
        if _PERIOD.fullmatch(_letters(key)) and (scale := seconds(unit or "s")):
            rates.append(1 / (number * scale))
        elif _RATE.fullmatch(_letters(key)) and (hertz := _HERTZ.fullmatch(unit or "hz")):
            rates.append(number * _LARGE[hertz[1]])
    return float(f"{rates[0]:.12g}") if rates and max(rates) < 1.001 * min(rates) else None


def _letters(key: str) -> str:
    return re.sub(r"[\W_]", "", split_unit(key.rstrip(":= "))[0])
