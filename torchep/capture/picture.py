"""A picture of the taps, and of the constellation before and after equalization."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchep.capture.channel import ChannelModel, window
from torchep.capture.equalization import Equalization
from torchep.files.atomic import atomic_path

_SYMBOLS = 8192
_COLOUR = "#0072B2"


def plot_recording(plan: Equalization, path: Path, title: str) -> Figure:
    """Draw the first symbols after the pilots, and save the picture as PNG, PDF or SVG."""
    channel, step = plan.stream.channel, plan.stream.channel.samples_per_symbol
    count = min(plan.symbols - plan.pilots, _SYMBOLS)
    first = channel.delay + plan.pilots * step
    before = window(plan.stream.samples, first, first + count * step)[::step]
    before = before.conj() if channel.conjugated else before
    before = (before - channel.offset) / channel.taps[channel.precursors]

    figure = Figure(figsize=(12, 4), layout="constrained")
    figure.suptitle(title, parse_math=False)
    taps_axes, before_axes, after_axes = figure.subplots(1, 3)
    _draw_taps(taps_axes, channel)
    _draw_symbols(before_axes, before, plan.points, "Before: samples at the strongest tap")
    _draw_symbols(after_axes, _equalized(plan, count), plan.points, "After: the equalizer's output")
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)
    return figure


@torch.no_grad()
def _equalized(plan: Equalization, count: int) -> np.ndarray:
    """The first round's extrinsic means. BCJR has none, so its LLRs are made into mean symbols."""
    margin, stride = plan.stream.margin, 1024
    segments = plan.stream.segments(
        plan.pilots - margin, -(-count // stride), stride, stride + 2 * margin
    )
    detection = plan.receiver.detectors[0](*segments)
    if isinstance(getattr(getattr(detection, "extrinsic", None), "mean", None), torch.Tensor):
        means = detection.extrinsic.mean.numpy()
    else:
        width = plan.constellation.bits_per_symbol
        bits = np.arange(len(plan.points))[:, None] >> np.arange(width)[::-1] & 1
        logits = detection.llr.unflatten(1, (-1, width)).double() @ torch.tensor(bits.T).double()
        means = logits.softmax(-1).numpy() @ plan.points
    return means[:, margin:-margin].ravel()[:count]


def _draw_taps(axes: Axes, channel: ChannelModel) -> None:
    times = (np.arange(len(channel.taps)) - channel.precursors) / channel.samples_per_symbol
    is_complex = np.iscomplexobj(channel.taps)
    values = np.abs(channel.taps) if is_complex else channel.taps
    axes.vlines(times, 0, values, color=_COLOUR, linewidth=0.8)
    axes.plot(times, values, ".", color=_COLOUR, markersize=4)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set(
        title=f"Taps, SNR {channel.snr_db:.1f} dB",
        xlabel="symbol periods from the strongest tap",
        ylabel="magnitude" if is_complex else "amplitude",
    )


def _draw_symbols(axes: Axes, values: np.ndarray, points: np.ndarray, title: str) -> None:
    reach = max(1.2 * np.abs(points).max(), float(np.quantile(np.abs(values), 0.995)))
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
