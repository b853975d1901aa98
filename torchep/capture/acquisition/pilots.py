"""Known symbols, brought to the scale of the constellation."""

import warnings

import numpy as np
import torch

from torchep.capture.channel import FitWarning, window
from torchep.modulation.constellation import Constellation

# Symbols count as points within this share of the distance between points: files round them.
_TOLERANCE = 0.05
_SAMPLE = 2048


def points_of(constellation: Constellation) -> np.ndarray:
    """The points [M] in double precision."""
    return window(constellation.points.numpy(force=True), 0, 2**constellation.bits_per_symbol)


def nearest_labels(symbols: np.ndarray, constellation: Constellation) -> np.ndarray:
    """The label of the point nearest to each symbol."""
    return constellation.decide(torch.from_numpy(symbols)).numpy()


def fitting_scales(name: str, symbols: np.ndarray, constellation: Constellation) -> list[float]:
    """The factors that put `symbols` on the constellation, the most plausible first."""
    points = points_of(constellation)
    sample = symbols[:: -(-len(symbols) // _SAMPLE)]
    sample = window(sample, 0, len(sample))
    if not sample.any():
        raise ValueError(f"{name} must not all be zero")
    is_signed = (points.real < 0).any()
    if is_signed and np.array_equal(sample, np.abs(sample.real).round()):
        raise ValueError(
            f"{name} must be the points sent, such as ±1 and ±3, but look like bits or labels: "
            f"whole numbers from {sample.real.min():g} to {sample.real.max():g}"
        )
    distances = np.abs(points[:64, None] - points)
    spacing = distances[distances > 0].min()
    # Whatever the scale, the largest symbol lies on one of the constellation's rings.
    rings = np.abs(points)[np.unique(np.abs(points / spacing).round(6), return_index=True)[1]]
    scales = []
    for scale in rings[rings > 0] / np.abs(sample).max():
        for part in (sample[:32], sample):  # A few symbols rule most rings out.
            nearest = points[nearest_labels(part * scale, constellation)]
            scale = np.vdot(part, nearest).real / np.vdot(part, part).real if part.any() else scale
            if scale <= 0 or _power(part * scale - nearest) > (_TOLERANCE * spacing) ** 2:
                break
        else:
            scales.append(float(scale))
    equal_power = np.sqrt(_power(points) / _power(sample))
    return sorted(scales, key=lambda scale: abs(np.log(scale / equal_power)))


def scale_pilots(pilots: np.ndarray, constellation: Constellation) -> np.ndarray:
    """Return the pilots as points of the constellation, or else with its mean energy."""
    points = points_of(constellation)
    pilots = window(pilots, 0, len(pilots))
    if np.iscomplexobj(pilots) and not constellation.is_complex:
        if _power(pilots.imag) > 1e-6 * _power(pilots):
            raise ValueError("pilots must be real for a real constellation, got complex values")
        pilots = pilots.real
    scales = fitting_scales("pilots", pilots, constellation)
    # Symbols such as ±1 ± j fit several rings of a QAM. Only their own scale can say which.
    as_given = [scale for scale in scales if abs(scale - 1) < _TOLERANCE]
    if scales and (as_given or max(scales) < (1 + _TOLERANCE) * min(scales)):
        return points[nearest_labels(pilots * (as_given or scales)[0], constellation)]
    reason = "fit the constellation at several scales" if scales else "are not the constellation's"
    warnings.warn(
        f"the pilots {reason}, so they are taken to have the mean power of the data; "
        "check the modulation",
        FitWarning,
        stacklevel=3,
    )
    return (pilots * np.sqrt(_power(points) / _power(pilots))).astype(points.dtype)


def _power(values: np.ndarray) -> float:
    return float(np.mean(np.abs(values) ** 2))
