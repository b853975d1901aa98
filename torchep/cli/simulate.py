"""Measure error rates over a range of Eb/N0. Run it again to resume or extend the run in --out."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from jsonargparse import Namespace

from torchep.cli.config import save_config
from torchep.cli.link import add_link_options, receiver_entry
from torchep.cli.loop import add_loop_options, loop_options
from torchep.cli.parser import Parser, count
from torchep.cli.plugins import add_plugin_option, load_plugins

if TYPE_CHECKING:
    from torchep.receiver import TurboReceiver
    from torchep.simulation.frames import FrameGenerator
    from torchep.simulation.results import Results

_SHARED_OPTIONS = ("turbo_iterations", "decoder_iterations", "early_exit", "backend")


def add_options(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "--receiver",
        type=receiver_entry,
        nargs="+",
        default=["lmmse", "d-ksep"],
        help="Names such as lmmse or d-bep, shipped or trained receivers, or entries with options "
        "of their own, as in '{name: d-bep, turbo_iterations: 3, label: short, ebn0: [8, 9]}'.",
    )
    add("--ebn0", type=float, nargs="+", default=[8.0, 10.0, 12.0], help="The points, in dB.")
    add("--out", type=str, help="The run's folder; by default a new one under runs/.")
    add("--seed", type=count, default=0, help="Chooses the frames.")
    add_plugin_option(parser)

    add = parser.add_argument_group("A point stops at the first of").add_argument
    add("--frames", type=count, help="1000 if no limit is given; 100000 with --frame-errors alone.")
    add("--frame-errors", type=count, help="Wrong frames after the last round.")
    add("--seconds", type=float, help="Time in the receiver, summed over the processes.")

    add_link_options(parser)

    add = parser.add_argument_group("Every named receiver").add_argument
    add("--turbo-iterations", type=count, default=5, help="T, which makes T + 1 rounds.")
    add_loop_options(add)
    add("--prior-variance-scale", type=float, help="1 for most; 2 in the authors' own code.")

    add = parser.add_argument_group("Every receiver, trained ones too").add_argument
    add("--decoder-iterations", type=count, default=100, help="The most in one round.")
    add("--early-exit", type=bool, default=True, help="A decoded frame skips the later rounds.")
    add("--backend", choices=("auto", "torch", "numba"), default="auto", help="What computes.")
    add("--precision", choices=("float32", "float64"), default="float32", help="Of the signals.")
    add("--device", type=str, default="cpu", help="A torch device for the receivers.")
    add("--batch-size", type=count, help="Frames in one call; by default up to 1024.")

    add = parser.add_argument_group("Output").add_argument
    add("--published", type=str, help="Plot random-64qam, random-128qam or proakis-c-64qam too.")
    add("--progress", type=bool, default=True, help="Show the progress bar.")


def run(options: Namespace) -> None:
    import torch

    from torchep.simulation.distributed import is_first_process, is_launched
    from torchep.simulation.folder import CONFIG_FILE, new_folder
    from torchep.simulation.options import make_frames
    from torchep.simulation.published import published_curves
    from torchep.simulation.sweep import run_sweep

    load_plugins(options.plugin)
    if options.published:
        published_curves(options.published)  # a wrong name is better found before the sweep
    if options.out is None and is_launched():
        raise ValueError("out must be given under torchrun, so that a restart finds the run")
    dtype = getattr(torch, options.precision)
    generator = make_frames(options.as_dict(), seed=options.seed, dtype=dtype)
    receivers, points = _receivers(options, generator)
    options.out = options.out or str(new_folder(Path("runs"), "simulate"))
    folder = Path(options.out).expanduser()

    def on_start(results: "Results") -> None:
        save_config(options, folder / CONFIG_FILE)
        if done := sum(tally.frames for tally in results.tallies.values()):
            print(f"Continuing {folder}, which has counted {done:,} frames.", file=sys.stderr)

    results = run_sweep(
        generator,
        receivers,
        points,
        frames=options.frames,
        frame_errors=options.frame_errors,
        seconds=options.seconds,
        out=folder,
        batch_size=options.batch_size,
        device=options.device,
        progress=options.progress,
        on_start=on_start,
    )
    if is_first_process():
        _present(results, folder, options.published)


def _present(results: "Results", folder: Path, published: str | None) -> None:
    from rich.console import Console

    from torchep.simulation.folder import CSV_FILE, PLOT_FILES
    from torchep.simulation.plots import plot_ber
    from torchep.simulation.report import results_table

    plot_ber(results, *(folder / name for name in PLOT_FILES), published=published)
    Console(width=None if sys.stdout.isatty() else 200).print(results_table(results))
    print(f"\nWrote {folder / CSV_FILE} and {folder / PLOT_FILES[0]}.")


def _receivers(
    options: Namespace, generator: "FrameGenerator"
) -> "tuple[dict[str, TurboReceiver], dict[str, list[float]]]":
    """Return the receivers and their points, by label."""
    from torchep.simulation.lineup import check_labels
    from torchep.simulation.options import receiver_for

    shared = {key: options[key] for key in _SHARED_OPTIONS} | loop_options(options)
    if options.prior_variance_scale is not None:
        shared["prior_variance_scale"] = options.prior_variance_scale
    labels, receivers, points = [], [], []
    for entry in options.receiver:
        own = dict(entry) if isinstance(entry, dict) else {"name": entry}
        name, label = own.pop("name"), own.pop("label", None)
        points.append(own.pop("ebn0", options.ebn0))
        details = ", ".join(f"{key}={value}" for key, value in own.items())
        labels.append(str(label) if label is not None else f"{name} ({details})" if own else name)
        receivers.append(receiver_for(generator, name, own, shared))
    check_labels(labels)
    return dict(zip(labels, receivers, strict=True)), dict(zip(labels, points, strict=True))
