"""From a table of numbers to samples: which columns are values, I and Q, antennas or an axis."""

import re
from typing import NamedTuple

import numpy as np

from torchep.files.axes import SURE_ROWS, axis_rate, is_even, is_ramp, mostly_rises
from torchep.files.errors import warn
from torchep.files.names import (
    ABSCISSA,
    IMAGINARY,
    INDEX,
    POLAR,
    REAL,
    is_telling,
    is_time,
    says,
    split_unit,
)
from torchep.files.table import Table
from torchep.files.values import combine, find_invalid

_ADVICE = "name a column as file:2, or the I and Q columns as file:1,2"
_MAX_COLUMNS_LISTED = 12
_MAX_COLUMNS_TRIED = 130  # as an axis; two for each branch, and two more


class Recording(NamedTuple):
    """`samples` [samples] or [samples, branches], and the file's `sample_rate` in Hz or None."""

    samples: np.ndarray
    sample_rate: float | None = None


def to_recording(table: Table, column: str | None, branches: int) -> Recording:
    """Return the signal in `table`, or one for each of several `branches`.

    `column` lists names or numbers counted from 1: one for each branch, or two as "I,Q".
    """
    used = [index for index in range(table.values.shape[1]) if index not in table.unused]
    chosen = _named(table, column, branches) if column else _pairs(table, used, branches)
    _raise_faults(table, chosen or used)
    axes = _axes(table, used, chosen) if table.has_axes else []
    rest = [index for index in used if index not in axes]
    chosen = chosen or (_guess(table, rest, axes) if branches == 1 else _all(table, rest, branches))
    times = [i for i in (*axes, used[0]) if i not in chosen and is_time(_name(table, i))]
    times = [i for i in times if i in axes or _name(table, i).lower().startswith(("t", "del"))]
    axis = next(iter(times or axes[::-1]), None)
    rows = _filled_rows(table, chosen, is_timed=axis in times)

    is_all = chosen == list(range(chosen[0], chosen[-1] + 1))  # A slice keeps a memory map.
    samples = table.values[rows, slice(chosen[0], chosen[-1] + 1) if is_all else chosen]
    if len(chosen) == 2 * branches:
        samples = combine(samples[:, 0::2], samples[:, 1::2])
    rate = table.sample_rate
    if axis is not None and np.isfinite(table.values[rows, axis]).all():
        name = "" if _is_unnamed(table) and axis not in times else _name(table, axis)
        rate = axis_rate(table.source, table.values[rows, axis], name, rate)
    return Recording(samples[:, 0] if branches == 1 else samples, rate)


def _name(table: Table, index: int) -> str:
    return table.names[index] if table.names else ""


def _is_unnamed(table: Table) -> bool:
    names = [name for name in table.names if name]
    return table.doubtful or names == [str(count) for count in range(len(names))]


def _listing(table: Table) -> str:
    used = (index for index in range(table.values.shape[1]) if index not in table.unused)
    labels = [_name(table, index) or str(index + 1) for index in used]
    return ", ".join(labels[:_MAX_COLUMNS_LISTED]) + (", …" if labels[_MAX_COLUMNS_LISTED:] else "")


def _named(table: Table, column: str, branches: int) -> list[int]:
    words = [word.strip() for word in column.split(",")]
    if len(words) not in (branches, 2 * branches):
        raise ValueError(f"name {branches} or {2 * branches} columns, got {column!r}")
    return [_find(table, word, counts_from_zero="0" in words) for word in words]


def _find(table: Table, word: str, counts_from_zero: bool) -> int:
    """Return the column of a name or a position; `name=2` and `column=2` say which 2 is."""
    how, _, wanted = word.lower().partition("=")
    how, wanted = (how, wanted) if how in ("name", "column") and wanted else ("", word.lower())
    by_name = _by_name(table, wanted) if how != "column" else None
    is_place = re.fullmatch("[0-9]{1,9}", wanted) and 1 <= int(wanted) <= table.values.shape[1]
    index = int(wanted) - 1 if is_place and how != "name" and not counts_from_zero else by_name
    if index is None:
        raise ValueError(f"found no column {word!r}; the columns are {_listing(table)}")
    if by_name is not None and by_name != index:
        index = index if table.names[0] else by_name  # Under pandas' header, the name wins.
        warn(
            table.source,
            f"{wanted} is a name and a position, and gives column {index + 1}, "
            f"{table.names[index]!r}; write :name={wanted} or :column={wanted} to choose",
        )
    if index in table.unused:
        raise ValueError(f"the column {word!r} has no values; those are in {_listing(table)}")
    return index


def _by_name(table: Table, wanted: str) -> int | None:
    """Try whole names, then names without their units, then units. CH1 also finds CH1V."""
    forms = (wanted.replace(" ", ""), f"{wanted}v") if wanted else ()
    spellings = [(name.strip().lower(), *split_unit(name)) for name in table.names]
    for names in zip(*spellings, strict=True):
        found = [index for index, name in enumerate(names) if name.replace(" ", "") in forms]
        if len(found) == 1:
            return found[0]
    return None


def _pairs(table: Table, used: list[int], branches: int) -> list[int]:
    """The columns whose names say that they are I and Q, in that order for each branch."""
    real, imaginary = (
        [index for index, name in enumerate(table.names) if says(role, name)]
        for role in (REAL, IMAGINARY)
    )
    for index in set(real) & set(imaginary):  # One name for both parts, as "I/Q"
        if not np.iscomplexobj(table.values):
            warn(table.source, f"the column {table.names[index]!r} is read as a real signal")
        return []
    if len(real) == len(imaginary) == 1 < branches == len(used):
        raise ValueError(f"expected {branches} branches, got the I and Q of one")
    if not len(real) == len(imaginary) == branches:
        return []
    chosen = [index for pair in zip(real, imaginary, strict=True) for index in pair]
    for index in (index for index in chosen if index in table.unused):
        raise ValueError(f"the column {table.names[index]!r} has no values")
    return chosen


def _axes(table: Table, used: list[int], chosen: list[int]) -> list[int]:
    axes = []
    for index in (index for index in used[:_MAX_COLUMNS_TRIED] if index not in chosen):
        column, name = table.values[:, index], _name(table, index)
        beside = table.values[:, used[-1] if index != used[-1] else used[0]]
        is_first = index == used[0]
        is_named = (is_time(name) or says(INDEX, name)) and (is_first or not table.doubtful)
        if len(used) == 1 or not is_ramp(column, named=is_named, beside=beside):
            continue
        is_hinted = is_first and table.names and not table.doubtful and says(ABSCISSA, name)
        step = (column[1] - column[0]).real if len(column) > 1 else 0
        is_stated = abs(step * (table.sample_rate or 0) - 1) < 0.01
        is_long = len(column) >= SURE_ROWS and (
            is_first or (not is_telling(name) and is_even(column))
        )
        if is_named or is_hinted or is_stated or is_long:
            axes.append(index)
    return axes[:-1] if axes == used else axes


def _guess(table: Table, rest: list[int], axes: list[int]) -> list[int]:
    names, first = [_name(table, index) for index in rest], table.values[:, rest[0]]
    if len(rest) == 1 and not axes:
        is_axis = is_time(names[0]) or says(INDEX, names[0]) or table.unused
        if is_axis and names[0] and not table.doubtful and len(first) > 2 and is_ramp(first):
            raise ValueError(f"the only column is the axis {names[0]!r}; the values are missing")
        return rest
    if len(rest) == 1 and not says(POLAR, names[0]):
        return rest
    for name in (name for name in names if not table.doubtful and not axes):
        if is_time(name) or (name == names[0] and table.names and (not name or says(INDEX, name))):
            raise ValueError(f"the axis {name!r} does not rise evenly; {_ADVICE}")
    is_doubtful = table.has_axes and len(first) > 2 and len(rest) > 1
    if is_doubtful and mostly_rises(first):
        raise ValueError(
            f"column {rest[0] + 1} rises almost everywhere, so it may be a damaged axis; {_ADVICE}"
        )
    if is_doubtful and is_ramp(first, beside=table.values[:, rest[-1]]):
        raise ValueError(
            f"column {rest[0] + 1} rises evenly, so it may be an index or I; {_ADVICE}"
        )
    # Two named columns are a pair only if their names say so: CH1 and CH2 may be anything.
    is_pair = _is_unnamed(table) or [name.lower() for name in names] == ["x", "y"]
    is_pair &= not any(rest[0] < axis < rest[-1] for axis in axes)  # Each has an axis of its own.
    if len(rest) != 2 or not is_pair or np.iscomplexobj(table.values):
        raise ValueError(f"several columns could be the signal: {_listing(table)}; {_ADVICE}")
    if table.doubtful and any(split_unit(name)[0] for name in names):
        pair = " and ".join(map(repr, names))
        warn(table.source, f"the columns are read as I and Q, but may be named {pair}; {_ADVICE}")
    return rest


def _all(table: Table, rest: list[int], branches: int) -> list[int]:
    if len(rest) != branches:
        order = "; list each one's I and Q as file:1,2,3,4" if len(rest) == 2 * branches else ""
        raise ValueError(
            f"expected a column or a row for each of {branches} branches, got {len(rest):,} of "
            f"{len(table.values):,} values{order}"
        )
    return rest


def _raise_faults(table: Table, columns: list[int]) -> None:
    for index in (index for index in columns if index in table.faults):
        raise ValueError(table.faults[index])


def _filled_rows(table: Table, chosen: list[int], is_timed: bool) -> slice:
    """The rows of a text table from the first value to the last, which must all have one."""
    if table.lines is None:
        return slice(None)
    values = table.values[:, chosen]
    filled = np.flatnonzero(~np.isnan(values).all(1))
    rows = slice(filled[0], filled[-1] + 1)
    if invalid := find_invalid(values[rows]):
        index, got = invalid
        got = "an empty cell" if np.isnan(values[rows][index]).any() else got
        raise ValueError(f"line {table.lines[rows][index]}: expected a finite number, got {got}")
    if filled[0] and not is_timed:  # An oscilloscope lists times from before its first sample.
        warn(table.source, f"the values begin on line {table.lines[filled[0]]}, below empty cells")
    return rows
