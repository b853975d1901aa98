"""What the studies share. Each step is a `torchep` command, which resumes or skips what is done."""

import argparse
import json
import shlex
import shutil
from collections.abc import Sequence
from pathlib import Path

from torchep import cli
from torchep.files.atomic import atomic_path

ROOT = Path(__file__).parents[1]


class Study:
    """The command line of a study, and its steps. Studies that share a recipe share its run."""

    def __init__(self, description: str | None, arguments: Sequence[str] | None) -> None:
        parser = argparse.ArgumentParser(
            description=description,
            epilog="Any other option, such as --steps 50, goes to every torchep train.",
            allow_abbrev=False,
        )
        add = parser.add_argument
        add("--out", type=Path, default=Path("runs/studies"), help="the folder of all runs")
        add("--frames", type=int, help="frames a point in every sweep, in place of the study's")
        add("--ship", action="store_true", help="replace the study's file in torchep/weights")
        self.options, self._overrides = parser.parse_known_args(arguments)
        self.out: Path = self.options.out

    def train(self, recipe: str, name: str) -> Path:
        """Train by a file in configs/, and return the run's folder."""
        config = ROOT / "configs" / f"{recipe}.yaml"
        frames = [] if self.options.frames is None else ["--test-frames", self.options.frames]
        torchep("train", "--config", config, "--out", self.out / name, *frames, *self._overrides)
        return self.out / name

    def simulate(self, name: str, frames: int, *arguments: object) -> Path:
        """Run a sweep, and return its folder."""
        frames = self.options.frames or frames
        torchep("simulate", *arguments, "--frames", frames, "--out", self.out / name)
        return self.out / name

    def compare(self, name: str, ber: float, *runs: Path) -> None:
        torchep("compare", *runs, "--ber", ber, "--out", self.out / name)

    def ship(self, run: Path, name: str) -> None:
        """Make the run's receiver the one that `load_receiver(name)` gives, if asked to."""
        if self.options.ship:
            with atomic_path(ROOT / "torchep" / "weights" / f"{name}.pt") as temporary:
                shutil.copyfile(run / "receiver.pt", temporary)


def torchep(*arguments: object) -> None:
    """Show a command and run it. The study ends if it fails."""
    words = [str(argument) for argument in arguments]
    print(f"\n$ torchep {shlex.join(words)}", flush=True)
    if status := cli.main(words):
        raise SystemExit(status)


def entry(name: object, label: str, **options: object) -> str:
    """A receiver with a label and options, as `--receiver` takes it."""
    return json.dumps({"name": str(name), "label": label, **options})
