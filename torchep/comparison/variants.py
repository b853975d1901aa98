"""The receivers that simulation and training runs measured."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tensorboard.backend.event_processing.event_accumulator import SCALARS, EventAccumulator

from torchep.comparison.layout import (
    EVALUATION_FOLDER,
    EVENTS_FOLDER,
    RECORD_FILE,
    evaluation_labels,
    read_record,
)
from torchep.files.text import StrPath
from torchep.simulation.results import RESULTS_FILE, Point, Results, load_results

Series = dict[str, dict[int, float]]  # values by tag, then by step

# Runs that differ in these still measure the same link.
_INCIDENTAL = ("seed", "precision", "frames_per_channel")


@dataclass(frozen=True)
class Variant:
    """One receiver of one run."""

    name: str
    settings: dict[str, Any]
    rounds: list[list[Point]]  # by rising Eb/N0, then by round
    training: Series = field(default_factory=dict)

    @property
    def curve(self) -> list[Point]:
        """The points after the last round."""
        return [points[-1] for points in self.rounds]


def load_variants(runs: Sequence[StrPath]) -> list[Variant]:
    """Return the variants of each run's folder in order, under names that tell them apart."""
    folders = list({Path(run).expanduser().resolve(): str(run) for run in runs}.items())
    if not folders:
        raise ValueError("runs must name at least one folder of torchep simulate or train")
    last_parts = [folder.name for folder, _ in folders]
    variants, links = [], []
    for folder, typed in folders:
        own, results = _load_run(folder, typed)
        place = folder.name if last_parts.count(folder.name) == 1 else typed
        suffix = f" ({place})" if len(folders) > 1 else ""
        variants += [Variant(x.name + suffix, x.settings, x.rounds, x.training) for x in own]
        links += [] if results is None else [(typed, results.link)]
    for typed, link in links[1:]:
        keys = [key for key in link if key not in _INCIDENTAL and link[key] != links[0][1].get(key)]
        if keys:
            warnings.warn(
                f"{links[0][0]} and {typed} differ in {', '.join(keys)}, "
                "so a gain between them is not the receivers' alone",
                stacklevel=2,
            )
    return variants


def _load_run(folder: Path, typed: str) -> tuple[list[Variant], Results | None]:
    if not folder.is_dir():
        error = NotADirectoryError if folder.exists() else FileNotFoundError
        raise error(f"{typed}: expected the folder of a run")
    if (folder / RESULTS_FILE).exists():
        results = load_results(folder)
        return [_variant(label, results, {}) for label in results.receivers], results
    if not (folder / RECORD_FILE).exists():
        raise ValueError(f"{typed}: not a run: it has no {RESULTS_FILE} and no {RECORD_FILE}")

    name = read_record(folder).get("name")
    series = read_scalars(folder / EVENTS_FOLDER)
    # Under one tag, the two receivers' curves share a chart.
    suffixed = [tag for tag in series if tag.endswith("_untrained")]
    untrained = {tag.removesuffix("_untrained"): series.pop(tag) for tag in suffixed}
    curves = dict(zip(evaluation_labels(str(name)), (untrained, series), strict=True))
    if not (folder / EVALUATION_FOLDER / RESULTS_FILE).exists():
        warnings.warn(f"{typed} has no final sweep, so only its training is shown", stacklevel=3)
        return [Variant(label, {}, [], each) for label, each in curves.items()], None
    results = load_results(folder / EVALUATION_FOLDER)
    return [_variant(label, results, curves.get(label, {})) for label in results.receivers], results


def _variant(label: str, results: Results, training: Series) -> Variant:
    rounds = [results.rounds(label, point.ebn0_db) for point in results.curve(label)]
    return Variant(label, results.receivers[label], rounds, training)


def read_scalars(folder: Path) -> Series:
    """Return every scalar in a folder of event files, the later one where a resume repeats."""
    if not folder.is_dir():
        return {}
    # With its own purging the reader would log a warning for each resume.
    events = EventAccumulator(str(folder), {SCALARS: 0}, purge_orphaned_data=False).Reload()
    return {
        tag: {event.step: event.value for event in events.Scalars(tag)}
        for tag in events.Tags()[SCALARS]
    }
