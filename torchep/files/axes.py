"""Time and index axes: telling one from a signal, and the sample rate that it gives."""

from pathlib import Path

import numpy as np

from torchep.files.errors import warn
from torchep.files.names import ABSCISSA, TIME, says, seconds, split_unit

SURE_ROWS = 32  # A shorter ramp may as well be the I part of a constellation.
_INSPECTED_ROWS = 4096
_BLOCK = 2**22


def is_ramp(column: np.ndarray, *, named: bool = False, beside: np.ndarray | None = None) -> bool:
    """Tell whether a column rises as an axis does, once or again and again.

    Less is asked of one that is `named` as an axis. `beside` is the column that would be its Q.
    """
    start = column[:_INSPECTED_ROWS]
    if start.imag.any() or not np.isfinite(start).all():
        return False
    start = start.real.astype(np.float64)
    falls = 1 + np.flatnonzero(start[1:] < start[:-1])
    if falls.size and start.size < 4 * (falls.size + 1):
        return False
    if falls.size and beside is not None and not named:
        changes = 1 + np.flatnonzero(beside[1 : start.size] != beside[: start.size - 1])
        if np.isin(changes, falls).all():  # a constellation, listed row by row
            return False
    runs = np.split(start, falls)
    return all(run.size > 2 for run in runs[:-1]) and all(_rises(run, named) for run in runs)


def mostly_rises(column: np.ndarray) -> bool:
    """Tell whether a long column rises at nine steps in ten, and to ever new values."""
    start = column[:_INSPECTED_ROWS].real
    rising = min(int(np.count_nonzero(start[1:] > start[:-1])), np.unique(start).size)
    return len(start) >= SURE_ROWS and not np.iscomplexobj(column) and rising > 0.9 * len(start)


def is_even(column: np.ndarray) -> bool:
    """Tell whether a ramp begins with even steps."""
    return _fit(column[:_INSPECTED_ROWS].real.astype(np.float64))[2]


def axis_rate(path: Path, column: np.ndarray, name: str, stated: float | None) -> float | None:
    """Return the sample rate by an axis, or else as `stated`. Warn if the samples are not even."""
    label = f"the axis {name!r}" if name else "the time axis"
    fits = []
    for first in range(0, len(column) - 1, _BLOCK):
        times = column[first : first + _BLOCK + 1].real.astype(np.float64)
        falls = np.flatnonzero(times[1:] < times[:-1])
        fits.append(_fit(times[: falls[0] + 1] if falls.size else times))
        if falls.size and fits[-1][2] and fits[-1][0]:
            where = f"{label} starts again after {first + falls[0] + 1:,} samples"
            warn(path, f"{where}; its segments are joined, though they are not one recording")
            break
        if falls.size or not fits[-1][2]:
            where = f"after sample {first + np.argmax(np.abs(np.diff(times))) + 1:,}"
            warn(path, f"{label} does not rise evenly, least {where}; the samples are read as even")
            return None
    scale = _seconds_in_unit(name, fits[0][0]) if fits and fits[0][0] else None
    if scale is None:
        return stated
    rate, error = 1 / (fits[0][0] * scale), fits[0][1]
    # Printed times are rounded, and a round rate that they allow is likelier than the fitted one.
    rounded = (stated or 0, float(f"{rate:.3g}"), 1 / float(f"{1 / rate:.3g}"), rate)
    return float(f"{next(each for each in rounded if abs(each / rate - 1) <= error):.12g}")


def _seconds_in_unit(name: str, step: float) -> float | None:
    """An axis without a unit is in seconds, unless it counts."""
    if unit := split_unit(name)[1]:
        return seconds(unit)
    is_time = says(TIME, name) or says(ABSCISSA, name)
    return 1 if is_time and 1e-30 < step < 0.999 else None


def _rises(run: np.ndarray, named: bool) -> bool:
    if run.size < 2:
        return True
    if run.size >= SURE_ROWS:  # Printed times can repeat; no signal rises for this long.
        # The I column of a sorted constellation has about √M values.
        return bool(run[-1] > run[0] and (named or np.unique(run).size > 2 * np.sqrt(run.size)))
    steps = np.diff(run / (np.abs(run).max() or 1))
    is_rounded = named and steps.min() == 0 < steps.max() and _fit(run)[2]
    return bool(steps.min() > 0.9 * steps.max() > 0 or is_rounded)


def _fit(times: np.ndarray) -> tuple[float, float, bool]:
    """Return the step, its relative error, and whether rounding explains all that is uneven."""
    size = float(np.abs(times).max())
    if times.size < 2 or not 1e-100 < size < 1e100:
        return 0, 0, True
    counts, centred = np.arange(times.size) - (times.size - 1) / 2, times - times.mean()
    step = float(counts @ centred / (counts @ counts))
    if step <= 0:
        return 0, 0, False
    worst, steps = float(np.abs(centred - step * counts).max()), np.diff(times)
    allowed = step / 4
    if (steps == 0).any() or np.count_nonzero(np.abs(steps - step) > allowed) > 2:
        allowed += _last_digit(times, size) + size / 2**23  # Some scopes count in single precision.
    return step, worst / (step * times.size) + 1e-12, worst <= allowed


def _last_digit(times: np.ndarray, size: float) -> float:
    """The place value of the last digit that the largest times were printed with."""
    decade = 10.0 ** np.floor(np.log10(size * (1 - 1e-9)))
    largest = times[np.abs(times) >= decade] / decade
    largest = largest[:: 1 + largest.size // 1009]
    for digits in range(12):
        if np.allclose(largest.round(digits), largest, 0, 1e-13):
            return decade / 10**digits
    return 0
