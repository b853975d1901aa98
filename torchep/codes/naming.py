"""Codes as a command line or a configuration file names them.

    4096                                    the (3,6) LDPC code of this length
    wimax.alist                             a parity-check file
    conv:171,133,rate=3/4                   a convolutional code, its polynomials in octal
    ra:4096,rate=1/3,repetition=4           a repeat-accumulate code
    {name: conv, generators: [7, 5]}        the same options as a mapping

The command line reads this module before it needs torch, so the codes are imported late.
"""

import os
import re
from collections.abc import Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from torchep.checks import check_choice, check_integer

if TYPE_CHECKING:
    from torchep.protocols import Code

CODE_HELP = (
    "The length of a regular (3,6) LDPC code, a parity-check file (a base matrix as file:Z=27), "
    "a convolutional code in octal as conv:7,5 or conv:171,133,rate=3/4,k=3000, "
    "a repeat-accumulate code as ra:4096 or ra:4096,rate=1/3,repetition=4, or 'none'."
)
DEFAULT_LENGTH = 4096

# Values without a key belong to a family's first option.
_OPTIONS = {
    "conv": ("generators", "length", "k", "feedback", "termination", "rate", "puncturing"),
    "ra": ("length", "rate", "repetition", "doping", "seed"),
}
_FAMILIES = {"conv": "conv", "convolutional": "conv", "ra": "ra", "repeat-accumulate": "ra"}
# DVB-S's patterns for the outputs of 171 and of 133.
_STANDARD_PUNCTURING = {
    "1/2": ("1", "1"),
    "2/3": ("10", "11"),
    "3/4": ("101", "110"),
    "5/6": ("10101", "11010"),
    "7/8": ("1000101", "1111010"),
}


def make_code(value: int | str | os.PathLike[str] | Mapping[str, Any] | None) -> "Code | None":
    """The code of a length, a file, a family with options, or None for "none" and "uncoded"."""
    from torchep.codes.ldpc import LDPCCode

    text = code_text(value) if isinstance(value, Mapping) else str(value)
    if text.lower() in ("none", "uncoded"):
        return None
    if isinstance(value, int) or text.isdecimal():
        return LDPCCode.regular(int(text))
    if named := _parse(text):
        family, options = named
        try:
            return _convolutional(options) if family == "conv" else _repeat_accumulate(options)
        except ValueError as error:
            raise ValueError(f"code {text:.80}: {error}") from None
    if not re.search(r"[/\\]|\.[a-zA-Z]", text.partition(",")[0]) and not _is_file(text):
        raise ValueError(
            f"code must be a length, a file, 'none', or one like conv:7,5 or ra:4096; got {value!r}"
        )
    return LDPCCode.load(text)


def is_interleaved(code: "Code | None") -> bool:
    """Whether a link interleaves this code unless it is told not to."""
    from torchep.codes.convolutional import ConvolutionalCode

    return isinstance(code, ConvolutionalCode)


def shorter_code(value: int | str, code: "Code | None", length: int) -> int | str | None:
    """The name of a code like `code`, which `value` names, of about `length` bits.

    None if `code` is no longer than that, or comes from a file.
    """
    if code is None or code.transmitted_length <= length:
        return None
    if named := _parse(str(value)):
        family, options = named
        options.pop("k", None)
        return code_text({"name": family, **options, "length": length})
    return length if str(value).isdecimal() else None


def code_text(options: Mapping[str, Any]) -> str:
    """The text form of a mapping with a family's `name` and its options."""
    given = {key: value for key, value in options.items() if value is not None}
    family = _FAMILIES[check_choice("the name of a code", given.pop("name", None), _FAMILIES)]
    pattern = given.get("puncturing")
    if isinstance(pattern, int):  # Its leading zeros are lost.
        raise ValueError(f"puncturing must be a list or quoted text, got the number {pattern}")
    if isinstance(pattern, list | tuple):
        rows = pattern if all(isinstance(row, list | tuple) for row in pattern) else [pattern]
        given["puncturing"] = "/".join("".join(map(str, row)) for row in rows)
    if isinstance(given.get("generators"), list | tuple):
        given["generators"] = ",".join(map(str, given["generators"]))
    return f"{family}:" + ",".join(f"{key}={value}" for key, value in given.items())


def _is_file(text: str) -> bool:
    return os.path.isfile(text) or os.path.isfile(text.rpartition(":")[0])  # noqa: PTH113


def _parse(text: str) -> tuple[str, dict[str, str]] | None:
    """The family and its options, if `text` names one."""
    name, _, rest = text.partition(":")
    family = _FAMILIES.get(name.strip().lower().replace("_", "-"))
    if family is None or _is_file(text):
        return None
    options: dict[str, str] = {}
    key = _OPTIONS[family][0]
    for item in re.findall(r"[^\s,:()\[\]]+", re.sub(r"\s*=\s*", "=", rest)):
        if "=" not in item:
            options[key] = f"{options[key]},{item}" if options.get(key) else item
            continue
        key, _, item = item.partition("=")
        if check_choice(f"an option of the code {family}", key, _OPTIONS[family]) in options:
            raise ValueError(f"code {text:.80}: {key} is given twice")
        options[key] = item
    return family, options


def _repeat_accumulate(options: dict[str, str]) -> "Code":
    from torchep.codes.ldpc import LDPCCode

    values: dict[str, Any] = {
        key: float(_fraction(key, text)) if key in ("rate", "doping") else _integer(key, text)
        for key, text in options.items()
    }
    return LDPCCode.repeat_accumulate(values.pop("length", DEFAULT_LENGTH), **values)


def _convolutional(options: dict[str, str]) -> "Code":
    from torchep.codes.convolutional import ConvolutionalCode

    for one, other in ("length", "k"), ("rate", "puncturing"):
        if one in options and other in options:
            raise ValueError(f"give {one} or {other}, not both")
    generators = [_octal("generators", each) for each in options.get("generators", "").split(",")]
    shape: dict[str, Any] = {
        "feedback": _octal("feedback", options["feedback"]) if "feedback" in options else None,
        "termination": options.get("termination", "zero"),
        "puncturing": _puncturing(options, generators),
    }
    if "k" in options:
        return ConvolutionalCode(generators, _integer("k", options["k"]), **shape)
    length = _integer("length", options.get("length", str(DEFAULT_LENGTH)))
    return ConvolutionalCode.of_length(generators, length, **shape)


def _puncturing(options: dict[str, str], generators: list[int]) -> Any:
    if "puncturing" in options:
        text = options["puncturing"]
        if not re.fullmatch(r"[01]+(/[01]+)*", text):
            raise ValueError(
                f"puncturing must be like 110110, or by rows 101/110, got {text!r:.60}"
            )
        rows = [list(map(int, row)) for row in text.split("/")]
        return rows if len(rows) > 1 else rows[0]
    if "rate" not in options or (rate := _fraction("rate", options["rate"])) * len(generators) == 1:
        return None
    if sorted(generators) != [0o133, 0o171]:
        raise ValueError(f"rate {rate} is known for 171 and 133 only; give puncturing instead")
    patterns = _STANDARD_PUNCTURING[check_choice("rate", str(rate), _STANDARD_PUNCTURING)]
    return [list(map(int, patterns[each == 0o133])) for each in generators]


def _octal(name: str, text: str) -> int:
    if not re.fullmatch(r"(0o)?[0-7]{1,20}", text):
        raise ValueError(f"{name} must be in octal, as in conv:171,133, got {text!r:.40}")
    return int(text, 8)


def _integer(name: str, text: str) -> int:
    return check_integer(name, int(text) if re.fullmatch(r"[0-9]{1,20}", text) else text)


def _fraction(name: str, text: str) -> Fraction:
    if not re.fullmatch(r"[0-9]{1,9}(/[1-9][0-9]{0,8})?|0?\.[0-9]{1,20}", text):
        raise ValueError(f"{name} must be a fraction such as 1/3 or 0.75, got {text!r:.40}")
    return Fraction(text)
