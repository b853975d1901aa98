"""The options of the turbo loop for which a recipe or a stored receiver has its own defaults."""

from collections.abc import Callable
from typing import Any, Literal

from jsonargparse import Namespace


def add_loop_options(add: Callable[..., Any]) -> None:
    add(
        "--llr-clip",
        type=float | Literal["auto"] | None,
        default="auto",
        help="The limit on the decoder's input: a number, null, or the receiver's own, 5 for most.",
    )
    add("--keep-best", type=bool, help="A frame that never decodes keeps its surest round.")
    add(
        "--decoder-schedule",
        choices=("flooding", "layered"),
        help="Of an LDPC decoder: the paper's flooding, or layered, which is faster.",
    )


def loop_options(options: Namespace) -> dict[str, Any]:
    """Return those that were given, as `build_receiver` takes them."""
    unset = {"llr_clip": "auto", "keep_best": None, "decoder_schedule": None}
    return {key: options[key] for key, value in unset.items() if options[key] != value}
