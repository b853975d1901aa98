"""A comparison as TensorBoard runs: one for each variant, with the same tags, so they overlay."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchep.comparison import markdown
from torchep.comparison.gains import Gain, gain_table
from torchep.comparison.variants import Series, Variant
from torchep.files.archives import check_format
from torchep.files.atomic import write_text
from torchep.files.text import read_text
from torchep.simulation.intervals import Estimate
from torchep.simulation.report import format_rate
from torchep.simulation.results import Point

INDEX_FILE = "comparison.json"
FORMAT = "torchep-comparison"
FORMAT_VERSION = 1

# Steps are integers. In thousandths, TensorBoard's axis shows 8.5 dB as "8,500" or "8.5k".
STEPS_PER_UNIT = 1000

_GUIDE = (
    "The charts show log10 of an error rate. A step is a thousandth of a dB in `against_ebn0`, "
    "a round in `against_round`, and a thousandth of an equalizer pass a frame in "
    "`against_passes`. A point without errors is left out; its upper bound is in the variant's "
    "table. Set smoothing to 0."
)
_METRICS = ("summary/ebn0_db", "summary/gain_db")


def write_board(variants: Sequence[Variant], gains: Sequence[Gain], ber: float, out: Path) -> None:
    """Write the view into `out`, which must be new, empty or an earlier comparison."""
    _clear(out)
    names = markdown.run_names([INDEX_FILE, "config.yaml", *(each.name for each in variants)])[2:]
    entries = [
        {"name": x.name, "run": run, "ebn0_db": _stored(x.ebn0_db), "gain_db": _stored(x.gain_db)}
        | {"paired": x.paired}
        for x, run in zip(gains, names, strict=True)
    ]
    reference = next(gain.name for gain in gains if gain.is_reference)
    index = {"format": FORMAT, "version": FORMAT_VERSION, "ber": ber, "reference": reference}
    write_text(out / INDEX_FILE, json.dumps(index | {"variants": entries}, indent=1) + "\n")

    # TensorBoard takes its table's columns from one run, so every run names them all.
    keys = dict.fromkeys(key for variant in variants for key in variant.settings)
    for variant, gain, run in zip(variants, gains, names, strict=True):
        with SummaryWriter(str(out.resolve() / run)) as writer:
            for tag, values in (variant.training | _curves(variant) | _summary(gain)).items():
                for step, value in sorted(values.items()):
                    writer.add_scalar(tag, value, step)
            settings = {"variant": variant.name} | {key: variant.settings.get(key) for key in keys}
            for summary in hparams(
                markdown.plain_hyperparameters(settings), dict.fromkeys(_METRICS)
            ):
                writer.file_writer.add_summary(summary)
            writer.add_text("points", _points_table(variant), 0)
            if gain.is_reference:
                writer.add_text(
                    "gains", f"{markdown.table(*gain_table(gains, ber))}\n\n{_GUIDE}", 0
                )


def _curves(variant: Variant) -> Series:
    levels = [round(point.ebn0_db * STEPS_PER_UNIT) for point in variant.curve]
    series = {
        "against_ebn0/log10_ber": _logarithms(levels, (point.ber for point in variant.curve)),
        "against_ebn0/log10_fer": _logarithms(levels, (point.fer for point in variant.curve)),
    }
    if variant.curve and variant.curve[0].tap_error_db is not None:
        series["against_ebn0/tap_error_db"] = _tap_errors(levels, variant.curve)
    for points in variant.rounds:
        if points[0].tap_error_db is not None:
            chart = f"against_round/tap_error_db at {points[0].ebn0_db:g} dB"
            series[chart] = _tap_errors(range(len(points)), points)
        chart, rates = f"log10_ber at {points[0].ebn0_db:g} dB", [point.ber for point in points]
        costs = [round(point.passes * STEPS_PER_UNIT) for point in points]
        series[f"against_round/{chart}"] = _logarithms(range(len(points)), rates)
        series[f"against_passes/{chart}"] = _logarithms(costs, rates)
    return series


def _tap_errors(steps: Iterable[int], points: Iterable[Point]) -> dict[int, float]:
    pairs = zip(steps, points, strict=True)
    return {step: x.tap_error_db for step, x in pairs if x.tap_error_db is not None}


def _logarithms(steps: Iterable[int], rates: Iterable[Estimate]) -> dict[int, float]:
    pairs = zip(steps, rates, strict=True)
    return {step: math.log10(rate.value) for step, rate in pairs if rate.value > 0}


def _summary(gain: Gain) -> Series:
    change = Estimate(0, 0, 0) if gain.is_reference and gain.ebn0_db else gain.gain_db
    pairs = zip(_METRICS, (gain.ebn0_db, change), strict=True)
    return {tag: {0: estimate.value} for tag, estimate in pairs if estimate is not None}


def _points_table(variant: Variant) -> str:
    rows = [
        [
            *(f"{point.ebn0_db:g}", f"{point.frames:,}", format_rate(point.ber)),
            *(f"{point.ber.low:.1e} to {point.ber.high:.1e}", format_rate(point.fer)),
            f"{point.passes:.1f}",
        ]
        for point in variant.curve
    ]
    header = ["Eb/N0", "frames", "BER", "95% interval", "FER", "passes"]
    return f"**{markdown.escape(variant.name)}**\n\n{markdown.table(header, rows)}"


def _stored(estimate: Estimate | None) -> dict[str, Any] | None:
    """JSON has no infinity, so the open end of an interval is null."""
    if estimate is None:
        return None
    return {key: x if math.isfinite(x) else None for key, x in estimate._asdict().items()}


def _clear(out: Path) -> None:
    """Remove the event files of an earlier comparison, which TensorBoard would mix with ours."""
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"{out}: out must be a folder, got a file")
    if not (out / INDEX_FILE).exists():
        if out.exists() and any(out.iterdir()):
            raise FileExistsError(f"{out} is not empty and no comparison; choose another folder")
        return
    text = read_text(out / INDEX_FILE)
    try:
        index = dict(json.loads(text))
        runs = [entry["run"] for entry in index["variants"]]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise ValueError(f"{out / INDEX_FILE}: not a comparison's index, or damaged") from None
    check_format(out / INDEX_FILE, index, "a comparison's index", FORMAT, FORMAT_VERSION)
    for folder in out.iterdir():
        if folder.name in runs and folder.is_dir() and not folder.is_symlink():
            for events in folder.glob("events.out.tfevents.*"):
                events.unlink()
            if not any(folder.iterdir()):
                folder.rmdir()
