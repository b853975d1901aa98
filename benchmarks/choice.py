"""The plot of docs/receivers.md: the Eb/N0 that each receiver needs, against its time a frame.

python -m benchmarks.choice docs/images/receivers.png

The thresholds resume from their folder; the times are measured anew, each at its threshold.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.receivers import CODES, DOUBLE_EP, LISTS
from benchmarks.thresholds import Case, crossing_db
from benchmarks.workload import rates, received

FRAMES, TIMED_FRAMES = 2000, 128
HIGHEST_DB = 27  # A receiver that needs more would crowd the others together.
# The legend, colour and marker of each group.
PLAIN = "EP and LMMSE", "#0072B2", "o"
TRAINED = "Trained for this link", "#009E73", "^"
LISTED = "Lists", "#D55E00", "s"
CODED = "With a code that suits the loop, T = 10", "#000000", "D"


class Entry(NamedTuple):
    label: str
    group: tuple[str, str, str]
    case: Case


def entries() -> list[Entry]:
    plain = {"lmmse": 29, "fd-ep": 25.5, "bp-ep": 25, "bep": 24.75, "ksep": 24.75, "fep": 25}
    plain |= {"d-ksep": 24, "d-fep": 24.25, "s-ep": 24, "s-ep2": 23.25}
    trained = {"d-bep-proakis-c": 23.25, "s-ep2-proakis-c": 22.75, "n-ep-proakis-c": 22.25}
    layered = Case("d-bep", 24, frames=FRAMES, options={"decoder_schedule": "layered"})
    return [
        Entry("d-bep", PLAIN, DOUBLE_EP),
        *(Entry(name, PLAIN, Case(name, start, frames=FRAMES)) for name, start in plain.items()),
        Entry("d-bep, layered", PLAIN, layered),
        *(Entry(f"m-bcjr, {x.receiver.detectors[0].survivors}", LISTED, x) for x in LISTS),
        Entry("cascade", LISTED, Case("cascade", 20.25, frames=FRAMES)),
        *(Entry(f"{x.name}, {x.code.partition(':')[0]}", CODED, x) for x in CODES),
        *(
            Entry(name, TRAINED, Case(name, start, frames=FRAMES))
            for name, start in trained.items()
        ),
    ]


def draw(points: list[tuple[Entry, float, float]], path: Path) -> None:
    figure = Figure((8, 7), dpi=130, layout="constrained")
    axes = figure.subplots()
    handles = {}
    points = [
        (entry._replace(label=f"{entry.label}: ↑ {db:.1f} dB"), HIGHEST_DB, milliseconds)
        if db > HIGHEST_DB
        else (entry, db, milliseconds)
        for entry, db, milliseconds in points
    ]
    for entry, ebn0_db, milliseconds in points:
        legend, colour, marker = entry.group
        (handles[legend],) = axes.plot(milliseconds, ebn0_db, marker, color=colour, ms=5)
    axes.set(
        xscale="log", xlabel="Time a frame on one core (ms)", ylabel="Eb/N0 for a BER of 3e-3 (dB)"
    )
    axes.set_title(
        "64-QAM on Proakis C, 4096 bits at rate 1/2; the (3,6) code and T = 3 unless named"
    )
    axes.title.set_fontsize(11)
    axes.set_xticks(ticks := [1, 2, 5, 10, 20], map(str, ticks))
    axes.autoscale()
    axes.margins(x=0.15)
    axes.grid(alpha=0.3)
    axes.legend(handles.values(), handles.keys(), loc="upper right")
    figure.draw_without_rendering()
    _label(axes, points)
    figure.savefig(path)


def _label(axes: Axes, points: list[tuple[Entry, float, float]]) -> None:
    """Put each label on the first side of its marker where it covers nothing, or on a line."""
    taken = [line.get_window_extent() for line in axes.lines]
    sides = [(6, 0, "left"), (-6, 0, "right"), (0, 9, "center"), (0, -9, "center")]
    sides += [(6, 8, "left"), (6, -8, "left"), (-6, 8, "right"), (-6, -8, "right")]
    sides += [(x, y, "left" if x > 0 else "right") for y in (14, -14, 24, -24) for x in (-22, 22)]
    for entry, ebn0_db, milliseconds in points:
        style: dict[str, Any] = {"color": entry.group[1], "fontsize": 9, "va": "center"}
        text = axes.annotate(
            entry.label, (milliseconds, ebn0_db), (0, 0), textcoords="offset points", **style
        )
        for x, y, side in sides:
            text.set(position=(x, y), ha=side)
            if not text.get_window_extent().padded(2.5).count_overlaps(taken):
                break
        if abs(x) > 6:
            line = {"arrowstyle": "-", "color": entry.group[1], "lw": 0.5, "shrinkA": 0}
            axes.annotate("", text.xy, (x, y), textcoords="offset points", arrowprops=line)
        taken.append(text.get_window_extent())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plot", type=Path, nargs="?", help="without it, only the thresholds")
    parser.add_argument("--out", type=Path, default=Path("runs/receivers"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    shown, needed = entries(), []
    with torch.no_grad():
        for entry in shown:
            needed.append(crossing_db(entry.case.around(arguments.out)))
            print(f"{entry.label}: {needed[-1]:.2f} dB", flush=True)
        if arguments.plot is None:
            return
        calls = [
            (entry.case.receiver, received(entry.case.generator, TIMED_FRAMES, ebn0_db))
            for entry, ebn0_db in zip(shown, needed, strict=True)
        ]
        times = [1e3 / rate for rate in rates(calls, turns=3)]
    for entry, milliseconds in zip(shown, times, strict=True):
        print(f"{entry.label}: {milliseconds:.2f} ms a frame")
    draw(list(zip(shown, needed, times, strict=True)), arguments.plot)


if __name__ == "__main__":
    main()
