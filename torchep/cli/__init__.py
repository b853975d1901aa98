"""The `torchep` program.

Each subcommand is the module of its name, with two functions:

    def add_options(parser: Parser) -> None   # plain `parser.add_argument` calls
    def run(options: Namespace) -> None       # one call into the library, and the output

The module's docstring is its help. It imports torch and the library inside `run`, so that help
comes at once. `run` reports a user's mistake by raising ValueError or OSError, and keeps what it
was asked with `torchep.cli.config.save_config`.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from torchep.checks import check_choice
from torchep.cli.console import any_console
from torchep.cli.parser import Parser, UsageError
from torchep.files.errors import is_out_of_memory
from torchep.version import __version__

COMMANDS = {
    "simulate": "Measure error rates over a range of Eb/N0.",
    "train": "Learn a receiver's values by deep unfolding.",
    "compare": "Overlay simulation and training runs in TensorBoard.",
    "equalize": "Turn a recording into symbols or decoded bits.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the program and return its status: 1 for bad input, 2 for bad usage, 130 for Ctrl-C."""
    with any_console():
        return _run(list(sys.argv[1:] if argv is None else argv))


def _run(arguments: list[str]) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _dispatch(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does; Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        is_bug = isinstance(error, RuntimeError) and not is_out_of_memory(error)
        if is_bug or os.environ.get("TORCHEP_DEBUG"):
            raise
        _say("error", _describe(error))
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("torchep: interrupted", file=sys.stderr)
        return 130
    except SystemExit as stop:  # --help and --version
        if not isinstance(stop.code, int | None):
            raise
        return stop.code or 0
    return 0


def _dispatch(arguments: list[str]) -> None:
    if not arguments or arguments[0].startswith("-"):
        _overview().parse_args(arguments or ["--help"])
        return
    try:
        name = check_choice("the command", arguments[0], COMMANDS)
    except ValueError as error:
        raise UsageError(str(error)) from None
    command = import_module(f"torchep.cli.{name}")
    parser = Parser(prog=f"torchep {name}", description=command.__doc__)
    parser.add_argument(
        "--config",
        action="config",
        metavar="FILE",
        help="A YAML file with any of these options as keys; a flag overrides it.",
    )
    command.add_options(parser)
    command.run(parser.parse_command(arguments[1:]))


def _overview() -> Parser:
    parser = Parser(
        prog="torchep",
        description="Turbo equalization by expectation propagation.",
        version=__version__,
    )
    subcommands = parser.add_subcommands(dest="command")
    for name, summary in COMMANDS.items():
        subcommands.add_subcommand(name, Parser(), help=summary)
    return parser


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if is_out_of_memory(error):
        return f"out of memory. {error}"
    return str(error)


def _say(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    # Messages quote files, whose control characters a terminal would obey.
    shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
    print(f"torchep: {kind}: {shown}", file=sys.stderr)
