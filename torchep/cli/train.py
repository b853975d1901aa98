"""Learn a receiver's values by deep unfolding. Run it again to resume the run in --out."""

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from torchep.cli.config import parse_yaml, save_config
from torchep.cli.link import add_link_options, length_or_name, receiver_entry
from torchep.cli.loop import add_loop_options, loop_options
from torchep.cli.parser import BadValue, Parser, count
from torchep.cli.plugins import add_plugin_option, load_plugins
from torchep.codes.naming import shorter_code

if TYPE_CHECKING:
    from torchep.receiver import TurboReceiver
    from torchep.simulation.frames import FrameGenerator

_PROXY_LENGTH = 1024


def add_options(parser: Parser) -> None:
    add = parser.add_argument
    add("--out", type=str, help="The run's folder; by default a new one under runs/.")
    add("--seed", type=count, default=0, help="Chooses the frames and a network's first weights.")
    add_plugin_option(parser)
    add("--progress", type=bool, default=True, help="Show the progress bar.")
    add_link_options(parser)
    add(
        "--ebn0",
        type=float,
        nargs="+",
        help="Train at one Eb/N0 in dB, or between two. By default 2 dB either side of where the "
        "untrained receiver has a BER of 2%.",
    )

    add = parser.add_argument_group("The receiver").add_argument
    add(
        "--receiver",
        type=receiver_entry,
        default="d-bep",
        help="A name such as d-bep, a trained receiver to train further, or an entry with options "
        "of its own, as in '{name: d-fep, window_after: 20}'.",
    )
    add("--turbo-iterations", type=count, default=3, help="T, which makes T + 1 rounds.")
    add_loop_options(add)
    add(
        "--trainable",
        type=str,
        nargs="+",
        help="Any of damping, variance_floor, inner_variance_floor, outer_variance_floor, "
        "outer_damping, extrinsic_variance_scale, llr_scale, detector_llr_scale, "
        "decoder_llr_scale, llr_clip, all, and constellation. A receiver's own parameters always "
        "train; without any, the default is the first two.",
    )
    add("--shared", type=str, nargs="+", help="Those that have one parameter for all rounds.")
    add("--floor-mode", choices=("add", "max"), default="add", help="How learned floors act.")
    add("--initial-floor", type=float, help="Where they start; the receiver's, or at least 0.001.")

    add = parser.add_argument_group("Training").add_argument
    add("--steps", type=count, default=250, help="Steps of the optimizer.")
    add("--batch-size", type=count, default=12, help="Frames in one step of one process.")
    add("--learning-rate", type=float, help="The first: 0.06, or 0.003 for a network or points.")
    add("--optimizer", type=_class_entry, help="Instead of Adam: a class_path with init_args.")
    add("--lr-scheduler", type=_class_entry, help="Likewise, instead of the cosine decay.")
    add(
        "--loss",
        choices=("last", "all", "detector", "posterior"),
        default="last",
        help="Cross-entropy after the decoder in the last round or in all; on the detector's "
        "output; or on its posterior, which suits a network.",
    )
    add("--unrolled-iterations", type=count, default=8, help="Of the decoder, in each round.")
    add(
        "--proxy-code",
        type=length_or_name,
        help="A shorter code for the training steps, or 'none'. By default one of 1024 bits, "
        "unless --code is a file.",
    )
    # With values of the type Any, jsonargparse would import and call what a "class_path" names.
    add("--trainer", type=dict, help="Options of Lightning's Trainer, as in --trainer.devices 2.")

    add = parser.add_argument_group("Beside the untrained receiver, on the real code").add_argument
    add("--decoder-iterations", type=count, default=100, help="The most in one round.")
    add("--validate-every", type=count, default=50, help="Steps; each ends with a checkpoint.")
    add("--validation-frames", type=count, default=512, help="The same ones each time.")
    add("--test-ebn0", type=float, nargs="+", help="The final sweep's points; by default --ebn0's.")
    add("--test-frames", type=count, default=2000, help="At each of them; 0 for no sweep.")


def run(options: Namespace) -> None:
    import torch

    from torchep.checks import check_integer
    from torchep.simulation.folder import CONFIG_FILE, new_folder
    from torchep.simulation.lineup import points_wanted
    from torchep.simulation.options import make_frames
    from torchep.storage import RECEIVER_FILE
    from torchep.unfolding import start
    from torchep.unfolding.run import Recipe, run_training
    from torchep.unfolding.trainer import trainer_options

    load_plugins(options.plugin)
    defaults = {"max_steps": options.steps, "enable_progress_bar": options.progress}
    given = (options.trainer or {}).items()
    options.trainer = {key: parse_yaml(x) if isinstance(x, str) else x for key, x in given}
    trainer = trainer_options(defaults | options.trainer)
    counts = trainer["devices"], trainer.get("num_nodes", 1), os.environ.get("WORLD_SIZE", 1)
    if options.out is None and set(map(str, counts)) != {"1"}:
        raise ValueError("out must be given when several processes may share a run")
    dtype = torch.float64 if trainer["precision"] == "64-true" else torch.float32
    link = options.as_dict()
    frames, proxy_frames = make_frames(link, seed=options.seed, dtype=dtype), None
    if (proxy_code := _proxy_code(options, frames)) is not None:
        link |= {"code": proxy_code, "interleave": frames.interleaver is not None}
        proxy_frames = make_frames(link, seed=options.seed, dtype=dtype)
    untrained = _untrained(options, frames)
    learner = start.make_learner(
        untrained,
        frames,
        trainable=options.trainable,
        shared=options.shared == ["all"] or options.shared or False,
        floor_mode=options.floor_mode,
        initial_floor=options.initial_floor,
    )
    if options.learning_rate is None:
        options.learning_rate = start.default_learning_rate(learner)
    options.ebn0 = options.ebn0 or list(start.waterfall_range(untrained, frames))
    low, high = options.ebn0[0], options.ebn0[-1]
    if len(options.ebn0) > 2 or not low <= high:
        raise ValueError(f"ebn0 must be one value, or a lower and a higher one, got {options.ebn0}")
    frames.draw(0, (low, high))
    options.test_ebn0 = options.test_ebn0 or start.points_across(low, high)
    # A mistake in the last sweep's options is better found before the training.
    points_wanted(options.test_ebn0, ["test_ebn0"])
    check_integer("test_frames", options.test_frames, 0, 2**62)
    options.out = options.out or str(new_folder(Path("runs"), "train"))
    folder = Path(options.out).expanduser()

    def on_start(step: int | None) -> None:
        save_config(options, folder / CONFIG_FILE)
        if (folder / RECEIVER_FILE).exists():
            print(f"{folder} has finished its training.", file=sys.stderr)
        elif step is not None:
            print(f"Continuing {folder} from step {step:,}.", file=sys.stderr)
        else:
            print(f"Training into {folder}, from {low:g} to {high:g} dB.", file=sys.stderr)

    recipe = Recipe(**{name: options[name] for name in Recipe.__annotations__})
    is_first = run_training(
        learner,
        untrained,
        frames=frames,
        proxy_frames=proxy_frames,
        recipe=replace(recipe, ebn0=(low, high)),
        trainer_options=trainer,
        folder=folder,
        on_start=on_start,
    )
    _evaluate(options, folder, frames, untrained, is_first)


def _class_entry(value: Any) -> Any:
    """The type of an option in `class_path` form. It stays plain, so parsing imports nothing."""
    try:
        return parse_yaml(value) if isinstance(value, str) else value
    except ValueError as error:
        raise BadValue(f"{value!r}: {error}") from None


def _proxy_code(options: Namespace, frames: "FrameGenerator") -> int | str | None:
    given = options.proxy_code
    if given is None:
        return shorter_code(options.code, frames.code, _PROXY_LENGTH)
    if str(given).lower() == "none":
        return None
    if frames.code is None or str(given).lower() == "uncoded":
        raise ValueError(f"proxy_code must be a code that stands in for a code, got {given!r}")
    return given


def _untrained(options: Namespace, frames: "FrameGenerator") -> "TurboReceiver":
    from torchep.simulation.options import receiver_for

    entry = options.receiver
    own = dict(entry) if isinstance(entry, dict) else {"name": entry}
    name = own.pop("name")
    shared = {key: options[key] for key in ("turbo_iterations", "decoder_iterations")}
    receiver = receiver_for(frames, name, own, shared | loop_options(options), seed=options.seed)
    if frames.code is None and receiver.code is not None:
        raise ValueError(f"{name} was made for a code, so code cannot be 'none'")
    return receiver


def _evaluate(
    options: Namespace,
    folder: Path,
    frames: "FrameGenerator",
    untrained: "TurboReceiver",
    is_first: bool,
) -> None:
    """Sweep the receiver in the file and the untrained one, on frames that training never saw."""
    from rich.console import Console

    from torchep.comparison.layout import EVALUATION_FOLDER, evaluation_labels
    from torchep.simulation.folder import PLOT_FILES
    from torchep.simulation.plots import plot_ber
    from torchep.simulation.report import results_table
    from torchep.simulation.sweep import run_sweep
    from torchep.storage import RECEIVER_FILE, load_receiver

    learned = load_receiver(
        folder / RECEIVER_FILE,
        code=frames.code,
        decoder_iterations=getattr(untrained.decoder, "max_iterations", 1),
        early_exit=untrained.early_exit,
        **untrained.layout._asdict(),
    )
    name, out = learned.settings["name"], folder / EVALUATION_FOLDER
    if options.test_frames:
        results = run_sweep(
            frames,
            dict(zip(evaluation_labels(name), (untrained, learned), strict=True)),
            options.test_ebn0,
            frames=options.test_frames,
            out=out,
            progress=options.progress,
        )
        if is_first:
            plot_ber(results, *(out / each for each in PLOT_FILES))
            Console(width=None if sys.stdout.isatty() else 200).print(results_table(results), "")
    if is_first:
        print(f"Wrote {folder / RECEIVER_FILE}.")
