"""Plots that read in greyscale: each curve has its own marker and dashes, beside its colour."""

from collections.abc import Sequence
from itertools import cycle, islice
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchep.checks import check_choice
from torchep.files.atomic import atomic_path
from torchep.files.text import StrPath
from torchep.simulation.published import published_curves, published_key
from torchep.simulation.results import Point, Results

if TYPE_CHECKING:
    from torchep.simulation.exit_chart import Trajectory, Transfer

# Okabe and Ito's colours, which people with any colour vision tell apart. The three lists have
# lengths without a common factor, so that no two of 280 curves look alike.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<")
_DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))

Legend = list[tuple[Artist, str]]


def plot_ber(
    results: Results,
    *paths: StrPath,
    receivers: Sequence[str] | None = None,
    published: str | None = None,
    title: str | None = None,
) -> Figure:
    """Draw BER against Eb/N0 after the last round, and save it to each of `paths`.

    Bars are 95% intervals. A point without errors is an arrow down from its upper bound.

    Args:
        paths: files ending in .png, .pdf or .svg.
        receivers: the labels to draw; all by default.
        published: a scenario, such as "proakis-c-64qam", whose points to add as open markers.
    """
    reference = published_curves(published) if published else {}
    labels = list(results.receivers if receivers is None else receivers)
    figure, axes = _new_figure(title, (7.6, 4.6))
    legend: Legend = []
    for label, style in zip(labels, _styles(len(labels)), strict=True):
        curve = results.curve(label)
        if not curve:
            continue
        legend.append((_draw_curve(axes, curve, style), label))
        theirs = reference.pop(published_key(results.receivers[label]), [])
        if near := [pair for pair in theirs if curve[0].ebn0_db <= pair[0] <= curve[-1].ebn0_db]:
            hollow = {**style, "linestyle": "", "markerfacecolor": "none", "markersize": 9}
            axes.plot(*zip(*near, strict=True), **hollow, markeredgewidth=0.8)
    if published:
        legend.append((_key(marker="o", markerfacecolor="none", markersize=9), "published"))
    if any(not point.bit_errors for label in labels for point in results.curve(label)):
        legend.append((_key(marker=r"$\downarrow$", markersize=9), "no errors: upper bound"))
    if results.limit_db is not None:
        left, right = axes.get_xlim()
        line = axes.axvline(results.limit_db, color="0.45", linewidth=2.5, alpha=0.6)
        name = f"Gaussian-input limit, {results.limit_db:.1f} dB"
        if left - results.limit_db > (right - left) / 2:  # it would squeeze the curves
            axes.set_xlim(left, right)
            name += " (off the plot)"
        legend.append((line, name))
    axes.set(xlabel="$E_b/N_0$ (dB)", ylabel="Bit error rate", yscale="log")
    axes.set_ylim(top=min(axes.get_ylim()[1], 1))
    return _finish(figure, legend, paths)


def _draw_curve(axes: Axes, curve: list[Point], style: dict[str, Any]) -> Artist:
    # NaN breaks the line at a point without errors.
    rates = [point.ber.value or float("nan") for point in curve]
    (line,) = axes.plot([point.ebn0_db for point in curve], rates, **style)
    for point in curve:
        x, (value, low, high) = point.ebn0_db, point.ber
        if value:
            # A lower bound from a burst or two lies decades down, and would squeeze the plot.
            bar = Line2D([x, x], [low, high], color=style["color"], linewidth=0.9, marker="_")
            axes.add_artist(bar)
            axes.update_datalim([(x, max(low, value / 3)), (x, high)])
        else:
            axes.errorbar(
                x, high, high / 2, uplims=True, **{**style, "linestyle": "", "alpha": 0.6}
            )
    return line


def plot_exit_chart(
    detectors: "dict[str, Transfer]",
    decoder: "Transfer",
    *paths: StrPath,
    trajectories: "dict[str, Trajectory] | None" = None,
    title: str | None = None,
) -> Figure:
    """Draw detectors' transfer curves, the decoder's with its axes swapped, and trajectories.

    A trajectory takes the colour and marker of the detector with the same label.
    """
    figure, axes = _new_figure(title, (7.2, 4.6))
    (line,) = axes.plot(decoder.extrinsic, decoder.prior, color="0.55", linewidth=2.5)
    legend: Legend = [(line, "decoder")]
    labels = list(dict.fromkeys([*detectors, *(trajectories or {})]))
    for label, style in zip(labels, _styles(len(labels)), strict=True):
        if label in detectors:
            (line,) = axes.plot(detectors[label].prior, detectors[label].extrinsic, **style)
            legend.append((line, label))
        if trajectories and label in trajectories:
            thin = {**style, "linestyle": "-", "linewidth": 0.8, "markerfacecolor": "white"}
            (line,) = axes.plot(*zip(*trajectories[label].corners(), strict=True), **thin)
            legend.append((line, f"{label}, measured"))
    axes.set(
        xlabel="Information into the detector, out of the decoder (bit)",
        ylabel="Information out of the detector, into the decoder (bit)",
        xlim=(-0.01, 1.01),
        ylim=(0, 1.01),
    )
    return _finish(figure, legend, paths)


def _styles(count: int) -> list[dict[str, Any]]:
    looks = islice(zip(cycle(_COLOURS), cycle(_MARKERS), cycle(_DASHES)), count)
    return [
        {
            "color": colour,
            "marker": marker,
            "linestyle": dashes,
            "markersize": 4.5,
            "linewidth": 1.4,
        }
        for colour, marker, dashes in looks
    ]


def _key(**style: Any) -> Line2D:
    return Line2D([], [], color="0.3", linestyle="", markeredgewidth=0.8, **style)


def _new_figure(title: str | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    # Without pyplot, no window opens and the user's own figures are left alone.
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(title or "", parse_math=False, fontsize=11)
    axes.grid(which="major", color="0.85")
    axes.grid(which="minor", color="0.95")
    axes.set_axisbelow(True)
    return figure, axes


def _finish(figure: Figure, legend: Legend, paths: Sequence[StrPath]) -> Figure:
    if legend:
        # Labels are set afterwards: Matplotlib hides those that begin with an underscore.
        box = figure.legend(
            [artist for artist, _ in legend],
            ["label"] * len(legend),
            loc="outside right upper",
            frameon=False,
            fontsize=9,
            handlelength=3,
        )
        for text, (_, label) in zip(box.get_texts(), legend, strict=True):
            text.set(text=fill(label, 30), parse_math=False)
    for path in paths:
        kind = check_choice(
            "a plot's file type", Path(path).suffix.lower(), (".png", ".pdf", ".svg")
        )
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=kind[1:], dpi=130)
    return figure
