"""A picture of the taps, the symbols before and after equalization, and the offsets over time."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchep.capture.channel import ChannelModel, window
from torchep.capture.detection.findings import SHOWN_SYMBOLS, Findings
from torchep.capture.equalization import Equalization
from torchep.capture.frontend.baseband import DELAY
from torchep.files.atomic import atomic_path
from torchep.simulation.evaluation import evaluating

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOUR, _UNTRUSTED = "#0072B2", "#D55E00"
_CURVES = {
    "carrier_offset": "Carrier offset (cycles a symbol)",
    "phase_degrees": "Phase about its trend (°)",
    "clock_ppm": "Clock offset (ppm)",
    "gain_db": "Gain (dB)",
    "snr_db": "SNR after equalization (dB)",
}


def plot_recording(plan: Equalization, path: Path, title: str) -> "Figure":
    """Draw the first symbols after the pilots, and save the picture as PNG, PDF or SVG."""
    from matplotlib.figure import Figure

    channel, findings = plan.channel, plan.findings
    if findings is not None and not findings.total:
        for _ in plan.parts():
            pass
    count = min(plan.symbols // len(plan.channels) - plan.pilots, SHOWN_SYMBOLS)
    after = _equalized(plan, count) if findings is None else findings.outputs

    figure = Figure(figsize=(12, 4 if findings is None else 6.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    rows = (
        figure.add_gridspec(1) if findings is None else figure.add_gridspec(2, height_ratios=[8, 5])
    )
    taps_axes, before_axes, after_axes = figure.add_subfigure(rows[0]).subplots(1, 3)
    if findings is not None:
        panels = figure.add_subfigure(rows[1]).subplots(1, len(_CURVES))
        _draw_offsets(list(panels), findings, plan.has_bursts)
    _draw_taps(taps_axes, channel)
    before = np.concatenate(
        [_raw(plan, each, count) for each in plan.channels[: SHOWN_SYMBOLS // max(count, 1)]]
    )
    _draw_symbols(before_axes, before, plan.points, "Before: samples at the strongest tap")
    _draw_symbols(after_axes, after, plan.points, "After: the equalizer's output")
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)
    return figure


def _raw(plan: Equalization, channel: ChannelModel, count: int) -> np.ndarray:
    """One sample a symbol of the first antenna, at the nominal rate and carrier."""
    strongest = np.ravel(channel.taps[channel.precursors])[0]
    if channel.start is None:
        first, step = channel.delay + plan.pilots * channel.taps_per_symbol, channel.taps_per_symbol
        samples = window(plan.stream.samples, first, first + count * step)[::step]
        return ((samples.conj() if channel.conjugated else samples) - channel.offset) / strongest
    view = channel.start.tracker.view
    path = np.zeros((max(count, 1), 3))
    path[:, DELAY] = (channel.delay / view.baseband.factor - view.origin) / view.baseband.period
    return view.rows(plan.pilots, path)[:, view.step // 2 * view.baseband.antennas] / strongest


def _draw_offsets(panels: "list[Axes]", findings: Findings, has_bursts: bool) -> None:
    offsets = {name: np.array(values) for name, values in findings.offsets.items()}
    symbols = offsets["symbol"]
    if len(symbols) > 1 and not has_bursts:
        trend = np.polyfit(symbols, offsets["phase_degrees"], 1)
        offsets["phase_degrees"] -= np.polyval(trend, symbols)
    elif has_bursts:  # Each has a phase of its own.
        offsets["phase_degrees"] = (offsets["phase_degrees"] + 180) % 360 - 180
    for axes, (name, title) in zip(panels, _CURVES.items(), strict=True):
        style = "." if has_bursts or len(symbols) == 1 else "-"
        axes.plot(symbols, offsets[name].round(9), style, color=_COLOUR, linewidth=1, markersize=2)
        for first, stop in findings.untrusted:
            axes.axvspan(first, stop, color=_UNTRUSTED, alpha=0.2, linewidth=0)
        axes.set_title("Phase (°)" if has_bursts and "°" in title else title, fontsize=10)
        axes.set_xlabel("symbol (shaded: not trusted)" if findings.untrusted else "symbol")
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.locator_params(nbins=4)


def _equalized(plan: Equalization, count: int) -> np.ndarray:
    """The first round's extrinsic means. BCJR has none, so its LLRs are made into mean symbols."""
    margin, stride = plan.stream.margin, 1024
    segments = plan.stream.segments(
        plan.pilots - margin, -(-count // stride), stride, stride + 2 * margin
    )
    with evaluating(plan.receiver):
        detection = plan.receiver.detectors[0](*segments)
    if isinstance(getattr(getattr(detection, "extrinsic", None), "mean", None), torch.Tensor):
        means = detection.extrinsic.mean.numpy()
    else:
        width = plan.constellation.bits_per_symbol
        bits = np.arange(len(plan.points))[:, None] >> np.arange(width)[::-1] & 1
        logits = detection.llr.unflatten(1, (-1, width)).double() @ torch.tensor(bits.T).double()
        means = logits.softmax(-1).numpy() @ plan.points
    return means[:, margin:-margin].ravel()[:count]


def _draw_taps(axes: "Axes", channel: ChannelModel) -> None:
    times = (np.arange(len(channel.taps)) - channel.precursors) / channel.taps_per_symbol
    is_complex = np.iscomplexobj(channel.taps) or channel.taps.ndim > 1
    values = (
        np.linalg.norm(channel.taps.reshape(len(times), -1), axis=1) if is_complex else channel.taps
    )
    axes.vlines(times, 0, values, color=_COLOUR, linewidth=0.8)
    axes.plot(times, values, ".", color=_COLOUR, markersize=4)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set(
        title=f"Taps, SNR {channel.snr_db:.1f} dB",
        xlabel="symbol periods from the strongest tap",
        ylabel="magnitude" if is_complex else "amplitude",
    )


def _draw_symbols(axes: "Axes", values: np.ndarray, points: np.ndarray, title: str) -> None:
    reach = max(1.2 * np.abs(points).max(), float(np.quantile(np.abs(np.append(values, 0)), 0.995)))
    axes.set(title=title, xlim=(-reach, reach))
    if np.iscomplexobj(points):
        axes.plot(values.real, values.imag, ".", color=_COLOUR, markersize=1.5, alpha=0.5)
        axes.plot(points.real, points.imag, "+", color="black", markersize=5)
        axes.set(xlabel="I", ylabel="Q", ylim=(-reach, reach), aspect="equal")
    else:
        axes.hist(values.real, 120, range=(-reach, reach), color=_COLOUR)
        for point in points:
            axes.axvline(point, color="black", linewidth=0.7, linestyle=":")
        axes.set(xlabel="amplitude", ylabel="symbols")
