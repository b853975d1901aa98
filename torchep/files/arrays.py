"""The signal among the variables of a file, with the time axis or the sample rate beside it."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchep.files.axes import axis_rate, is_ramp
from torchep.files.columns import Recording, to_recording
from torchep.files.errors import warn
from torchep.files.names import is_time, stated_rate
from torchep.files.table import Table
from torchep.files.values import combine
from torchep.files.variables import Variable, check_loadable, choose_variable, listing

_COLUMNS = re.compile(r"[0-9]+(,[0-9]+)*")


def from_variables(
    path: Path, variables: list[Variable], name: str | None, branches: int
) -> Recording:
    """Read the variable called `name`, several as "I,Q" or one for each branch, or the only one."""
    column = None
    if name and len(variables) == 1 and _COLUMNS.fullmatch(name):
        name, column = None, name
    suits = _is_signal if branches == 1 else lambda shape: len(shape) > 1 and branches in shape
    chosen = [
        choose_variable(variables, part.strip(), "signal", suits, path)
        if part
        else _only_signal(path, variables, suits)
        for part in (name or "").split(",")
    ]
    if len(chosen) not in (1, 2, branches, 2 * branches):
        raise ValueError(f"name {branches} or {2 * branches} variables, got {name!r}")
    # Each variable is one branch or all of them, and either whole or its I or Q.
    each = branches if len(chosen) < branches or suits(chosen[0].shape) else 1
    parts = [to_recording(as_table(path, load(one), each), column, each) for one in chosen]
    arrays = [part.samples for part in parts]
    if len(arrays) * each == 2 * branches:
        arrays = [combine(*pair) for pair in zip(arrays[::2], arrays[1::2], strict=True)]
    if len({array.shape for array in arrays}) > 1 or len(arrays) * each != branches:
        raise ValueError(f"expected {branches} equally long branches, got {listing(chosen)}")
    samples = arrays[0] if len(arrays) == 1 else np.stack(arrays, 1)
    return Recording(samples, parts[0].sample_rate or _rate(path, variables, chosen, len(samples)))


def load(variable: Variable) -> np.ndarray:
    """Return the values of a variable as a dense array."""
    if 0 in variable.shape:
        raise ValueError(f"{variable} is empty")
    values = variable.load()
    if isinstance(values, np.ndarray):
        return values
    check_loadable(variable.shape, 16)
    return values.toarray()


def as_table(path: Path, values: np.ndarray, branches: int) -> Table:
    """Return an array as a table whose rows are its long side."""
    values = values.squeeze()
    if branches > 1 and values.ndim == 3 and values.shape[2] == 2:
        values = combine(values[..., 0], values[..., 1])
    if values.ndim > 2:
        raise ValueError(f"expected a vector or columns of values, got shape {values.shape}")
    values = values.reshape(-1, 1) if values.ndim < 2 else values
    return Table(path, values.T if values.shape[0] < values.shape[1] else values)


def _is_signal(shape: tuple[int, ...]) -> bool:
    sides = [size for size in shape if size != 1]
    return 0 not in sides and (len(sides) == 1 or (len(sides) == 2 and min(sides) == 2))


def _is_axis(variable: Variable, *, named: bool) -> bool:
    size = math.prod(variable.shape)
    is_vector = size == max(variable.shape, default=0) > 2
    return is_vector and is_ramp(load(variable).ravel(), named=named)


def _only_signal(
    path: Path, variables: list[Variable], suits: Callable[[tuple[int, ...]], bool]
) -> Variable:
    """A time axis is no signal. What lies in cells is taken only if there is nothing else."""
    if len(variables) == 1 and not variables[0].unread:
        return variables[0]
    found = [each for each in variables if suits(each.shape)]
    hidden = [each for each in variables if each.unread or each.in_cell]
    is_alone = hidden and sum(not each.in_cell for each in found) == 1
    axes = [
        each
        for each in found
        if (is_time(each.name) or (is_alone and not each.in_cell))
        and _is_axis(each, named=is_time(each.name))
    ]
    found = [each for each in found if each not in axes]
    if axes and not found:
        raise ValueError(
            f"found no signal, only the axis {listing(axes)}; the file has {listing(variables)}"
        )
    found = [each for each in found if not each.in_cell] or found
    chosen = choose_variable(found or variables, None, "signal", suits, path)
    size = math.prod(chosen.shape)
    for rival in (each for each in hidden if each is not chosen):
        if re.search("table|series|cell|struct", rival.unread) or math.prod(rival.shape) >= size:
            warn(path, f"{chosen} is taken as the signal, though {rival} could hold it too")
            break
    return chosen


def _rate(path: Path, variables: list[Variable], chosen: list[Variable], size: int) -> float | None:
    """By what stands beside the signal: in its own struct if that says it, or else further out."""
    parent = chosen[0].name.rpartition(".")[0]
    for prefix in dict.fromkeys([parent, ""]):
        places = (
            (each, *each.name.rpartition(".")[::2]) for each in variables if each not in chosen
        )
        beside = {key: each for each, place, key in places if place == prefix and not each.unread}
        stated = stated_rate(
            (key, str(load(each).real.item()))
            for key, each in beside.items()
            if math.prod(each.shape) == 1 and stated_rate([(key, "1")])
        )
        axes = [
            key for key, each in beside.items() if is_time(key) and math.prod(each.shape) == size
        ]
        if len(axes) == 1 and _is_axis(beside[axes[0]], named=True):
            return axis_rate(path, load(beside[axes[0]]).ravel(), axes[0], stated)
        if stated:
            return stated
    return None
