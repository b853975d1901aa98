"""The options that describe a simulated link, shared by the commands that generate frames.

`torchep.simulation.options.make_frames(options.as_dict())` turns them into a frame generator.
"""

from typing import Any

from jsonargparse import Namespace

from torchep.cli.config import parse_yaml
from torchep.cli.parser import BadValue, Parser, count
from torchep.codes.naming import CODE_HELP, code_text


def add_link_options(parser: Parser) -> None:
    """Add the modulation, the code, the pilots and the channel."""
    add = parser.add_argument_group("The link").add_argument
    add(
        "--modulation",
        type=str,
        default="64qam",
        help="A name such as bpsk, 4pam, 8psk or 64qam, or a file of points.",
    )
    add("--code", type=_code, default=4096, help=CODE_HELP)
    add("--symbols", type=count, help="Symbols in a frame without a code; 1024 if not given.")
    add(
        "--interleave",
        type=bool,
        help="Shuffle the coded bits before mapping; by default only a convolutional code's.",
    )
    add(
        "--preamble",
        type=length_or_name,
        help="Known symbols that begin each frame: a length, or a file of them.",
    )
    add(
        "--pilot-spacing",
        type=count,
        help="The preamble comes again after this many data symbols, and after the last ones.",
    )
    add(
        "--channel",
        type=_tap_or_name,
        nargs="+",
        default=["rayleigh"],
        help="rayleigh, awgn, proakis-a, proakis-b, proakis-c, porat-friedlander, epr4, "
        "a list of taps such as 1 0.5-0.2j, or a file of taps.",
    )
    add("--channel-length", type=count, help="Taps of a Rayleigh channel; 7 if not given.")
    add("--profile-db", type=float, nargs="+", help="The mean power of each Rayleigh tap.")
    add("--doppler", type=float, help="Jakes fading: the largest shift over the symbol rate.")
    add("--normalize", type=bool, default=True, help="Scale each channel to unit energy.")
    add("--branches", type=count, help="Receive branches, such as antennas.")
    add("--branch-noise-db", type=float, nargs="+", help="Each branch's noise above the nominal.")
    add("--frames-per-channel", type=count, default=1, help="Frames that share a random channel.")
    add(
        "--estimation-error-db",
        type=float,
        help="The receiver's taps are wrong by this much, relative to their energy.",
    )


def length_or_name(value: Any) -> int | str:
    """The type of an option that is a length, or else a name or a file."""
    if isinstance(value, str) and not value.strip().isdigit():
        return value
    return count(value)


def _code(value: Any) -> int | str:
    """The type of `--code`. A mapping of options becomes their form as text."""
    if isinstance(value, Namespace):
        value = value.as_dict()
    try:
        if isinstance(value, str) and value.lstrip().startswith("{"):
            value = parse_yaml(value)
        if isinstance(value, dict):
            return code_text(value)
    except ValueError as error:
        raise BadValue(str(error)) from None
    return length_or_name(value)


def receiver_entry(value: Any) -> str | dict[str, Any]:
    """The type of `--receiver`: a name, or a mapping of options that has one."""
    if isinstance(value, str) and value.lstrip().startswith("{"):
        try:
            value = parse_yaml(value)
        except ValueError as error:
            raise BadValue(f"{value!r}: {error}") from None
    if isinstance(value, Namespace):
        value = value.as_dict()
    if isinstance(value, dict) and isinstance(value.get("name"), str):
        return {key.replace("-", "_"): item for key, item in value.items()}
    if not isinstance(value, str):
        raise BadValue(f"expected a name, or options with a 'name' among them, got {value!r}")
    return value


def _tap_or_name(value: Any) -> Any:
    if isinstance(value, list):  # one branch's taps
        return [_tap_or_name(tap) for tap in value]
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise BadValue(f"expected a name, a file or numbers, got {value!r}")
    return value
