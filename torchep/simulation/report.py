"""Results as a CSV file and as a table on the terminal."""

import csv
import io
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from torchep.files.atomic import write_text
from torchep.files.text import StrPath
from torchep.simulation.intervals import Estimate
from torchep.simulation.results import Point, Results

COLUMNS = (
    *("receiver", "ebn0_db", "turbo_iteration", "frames", "bit_errors", "frame_errors"),
    *("ber", "fer", "ber_low", "ber_high", "fer_low", "fer_high", "upper_bound_only"),
    *("passes", "frames_per_second"),
)


def write_csv(results: Results, path: StrPath) -> None:
    """Write one row for each receiver, Eb/N0 and round that was run."""
    text = io.StringIO()
    columns = [*COLUMNS, *(["tap_error_db"] if _has_estimates(results) else [])]
    writer = csv.DictWriter(text, columns, lineterminator="\n", extrasaction="ignore")
    writer.writeheader()
    writer.writerows(map(_row, results.points()))
    write_text(path, text.getvalue())


def _has_estimates(results: Results) -> bool:
    return any(tally.taps for tally in results.tallies.values())


def _row(point: Point) -> dict[str, Any]:
    row = dict(vars(point))
    for name, estimate in ("ber", point.ber), ("fer", point.fer):
        row[name] = estimate.value
        row[f"{name}_low"], row[f"{name}_high"] = f"{estimate.low:.6g}", f"{estimate.high:.6g}"
    # A spreadsheet would run such a label as a formula.
    guard = "'" if point.receiver.lstrip().startswith(("=", "+", "-", "@")) else ""
    return row | {
        "receiver": guard + point.receiver,
        "upper_bound_only": int(point.bit_errors == 0),
        "frames_per_second": f"{point.frames_per_second:.6g}",
    }


def results_table(results: Results) -> Table:
    """Return the last round of every point, for Rich to print."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("receiver", overflow="fold")
    titles = ["Eb/N0", "frames", "BER", "95% interval", "FER", "passes", "frames/s"]
    for title in [*titles, *(["tap error"] if _has_estimates(results) else [])]:
        table.add_column(title, justify="right", no_wrap=True)
    for label in results.receivers:
        for index, point in enumerate(results.curve(label)):
            interval = f"{_short(point.ber.low)}–{_short(point.ber.high)}"
            table.add_row(
                Text("" if index else label),
                f"{point.ebn0_db:g}",
                f"{point.frames:,}",
                format_rate(point.ber),
                interval if point.bit_errors else "no errors",
                format_rate(point.fer),
                f"{point.passes:.1f}",
                f"{point.frames_per_second:,.0f}",
                *([] if point.tap_error_db is None else [f"{point.tap_error_db:.1f} dB"]),
            )
    return table


def format_rate(rate: Estimate) -> str:
    """Return an error rate as text, or its upper bound where no error was seen."""
    return _short(rate.value) if rate.value else f"<{_short(rate.high)}"


def _short(value: float) -> str:
    mantissa, exponent = f"{value:.2e}".split("e")
    return f"{mantissa}e{int(exponent)}" if int(exponent) else mantissa
