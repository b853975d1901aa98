"""From a table of numbers to one signal: which columns are values, I and Q, or a time axis."""

import re
from collections.abc import Sequence

import numpy as np

from torchep.files.variables import check_loadable

_AXIS = re.compile(r"|t|n|k|x|#|(time|second|index|idx|delay|lag|label|unnamed)\w*\b.*")
_TIME = re.compile(r"(time|seconds?|index)\b")
_REAL = re.compile(r"(i|re|real|in-?phase)([\W_].*)?|.*[\W_](i|re|real)")
_IMAGINARY = re.compile(r"(q|im|imag|imaginary|quadrature)([\W_].*)?|.*[\W_](q|im|imag)")
_POLAR = re.compile(r"(phase|angle|arg|mag|magnitude|abs)([\W_].*)?")
_SURE_AXIS_ROWS = 32  # A shorter ramp may as well be the I part of a constellation.
_MAX_COLUMNS_LISTED = 12


def combine(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Return real + j·imaginary, in single precision where that holds both exactly."""
    if np.iscomplexobj(real) or np.iscomplexobj(imaginary):
        raise ValueError("I and Q must be real, got complex values")
    if real.shape != imaginary.shape:
        raise ValueError(f"I and Q must be equally long, got {real.size:,} and {imaginary.size:,}")
    dtype = np.result_type(real.dtype, imaginary.dtype, np.complex64)
    check_loadable(real.shape, dtype.itemsize)
    signal = real.astype(dtype, subok=False)
    signal.imag = imaginary
    return signal


def to_vector(
    table: np.ndarray, *, header: Sequence[str] = (), column: str | None = None
) -> np.ndarray:
    """Return the signal in `table`, whose long side is time unless it has a `header`.

    `column` is a name or a number counted from 1, or two of them as "I,Q".
    """
    if not header:
        table = table.squeeze()
        if table.ndim > 2:
            raise ValueError(f"expected a vector or columns of values, got shape {table.shape}")
        table = table.reshape(-1, 1) if table.ndim < 2 else table
        table = table.T if table.shape[0] < table.shape[1] else table
    names = [name.strip().lower() for name in header]
    chosen = _named(column, names, table.shape[1]) if column else _guess(table, names)
    parts = [table[:, index] for index in chosen]
    return combine(*parts) if len(parts) == 2 else parts[0]


def to_branches(
    table: np.ndarray, *, count: int, header: Sequence[str] = (), column: str | None = None
) -> np.ndarray:
    """Return [samples, `count`] from a table with a column or a row for each antenna."""
    table = table if header else table.squeeze()
    if table.ndim != 2 or count not in table.shape or column:
        raise ValueError(
            f"expected a column or a row for each of {count} branches, got {table.shape}"
        )
    return table if table.shape[1] == count else table.T


def _listing(names: Sequence[str], count: int) -> str:
    shown = range(min(count, _MAX_COLUMNS_LISTED))
    labels = [names[index] if names and names[index] else str(index + 1) for index in shown]
    return ", ".join(labels) + (", …" if count > len(labels) else "")


def _named(column: str, names: list[str], count: int) -> list[int]:
    chosen = []
    for word in (word.strip().lower() for word in column.split(",", 1)):
        if names.count(word) == 1:
            chosen.append(names.index(word))
        elif re.fullmatch("[0-9]{1,9}", word) and 1 <= int(word) <= count:
            chosen.append(int(word) - 1)
        else:
            raise ValueError(f"found no column {word!r}; the columns are {_listing(names, count)}")
    return chosen


def _guess(table: np.ndarray, names: list[str]) -> list[int]:
    rows, count = table.shape
    if count == 1:
        if names and _TIME.match(names[0]) and rows > 2 and _is_ramp(table[:, 0]):
            raise ValueError(f"the only column is the axis {names[0]!r}; the values are missing")
        return [0]
    real, imaginary = (
        [index for index, name in enumerate(names) if pattern.fullmatch(name)]
        for pattern in (_REAL, _IMAGINARY)
    )
    if len(real) == len(imaginary) == 1:
        return real + imaginary

    advice = "name a column as file:2, or the I and Q columns as file:1,2"
    columns = list(range(count))
    axis = next((index for index, name in enumerate(names) if _TIME.match(name)), 0)
    named_axis, is_ramp = bool(names and _AXIS.fullmatch(names[axis])), _is_ramp(table[:, axis])
    if is_ramp and (named_axis or rows >= _SURE_AXIS_ROWS):
        columns.remove(axis)
    elif is_ramp and rows > 2:
        raise ValueError(f"the first column rises evenly, so it may be an index or I; {advice}")
    elif named_axis and names[axis] != "x":
        raise ValueError(f"the axis {names[axis]!r} does not rise evenly; {advice}")
    # Two named columns are a pair only if their names say so: CH1 and CH2 may be anything.
    unnamed = not names or names in (["x", "y"], ["", "0", "1"])
    if len(columns) == 1 and not (names and _POLAR.fullmatch(names[columns[0]])):
        return columns
    if len(columns) == 2 and unnamed and not np.iscomplexobj(table):
        return columns
    raise ValueError(f"several columns could be the signal: {_listing(names, count)}; {advice}")


def _is_ramp(column: np.ndarray) -> bool:
    """Tell whether a column rises in even steps, up to the rounding of printed numbers."""
    start = column[:4096]
    if start.imag.any() or not np.isfinite(start).all():
        return False
    start = start.real.astype(np.float64)
    if start.size < 2:
        return True
    if start.size >= _SURE_AXIS_ROWS:  # Printed times can repeat; no signal rises for this long.
        return bool(start[-1] > start[0] and (start[1:] >= start[:-1]).all() and _is_spread(start))
    steps = np.diff(start / (np.abs(start).max() or 1))
    return bool(steps.min() > 0.9 * steps.max() > 0)


def _is_spread(column: np.ndarray) -> bool:
    """Tell a time axis from the I column of a sorted constellation, which has about √M values."""
    return np.unique(column).size > 2 * np.sqrt(column.size)
