"""Pandas' default header, `0` or `0,1`, which looks like a row of values."""

import re
from typing import Literal

from torchep.files.layout import Layout, cell

_INTEGER = re.compile(r"[+-]?[0-9]+")
_TELLING_ROWS = 8  # Among fewer whole numbers, a lone 0 means nothing.


def is_default_header(layout: Layout) -> bool | Literal["maybe"]:
    """Tell whether the first row of the body only counts the columns."""
    first, *rest = layout.rows
    columns = [index for index in layout.numeric if cell(first, index)]
    if not rest or [first[index] for index in columns] != [str(n) for n in range(len(columns))]:
        return False
    if not columns or any(cell(rest[0], index) for index in range(columns[0]) if not first[index]):
        return bool(columns)  # The index has no name.
    cells = [[cell(row, index) for row in rest] for index in columns]
    whole = [{bool(_INTEGER.fullmatch(each)) for each in column if each} for column in cells]
    if {True, False} in whole:  # Pandas writes all of a column alike: 1.0, not 1.
        return False
    start = [layout.dialect.number(each) for each in cells[0]]
    steps = [(b or 0) - (a or 0) for a, b in zip([0, *start], start[:3], strict=False)]
    if len(columns) > 1 and len(steps) == 3 and steps[1] and abs(steps[2] / steps[1] - 1) < 0.01:
        return abs(steps[0] / steps[1] - 1) > 0.01  # An axis would not begin out of step.
    if {True} in whole:
        is_alone = len(rest) >= _TELLING_ROWS and 0 not in start and steps != [1, 1, 1]
        return "maybe" if is_alone else False
    return len(columns) > 2 or cells[0][0].startswith("(") or "maybe"
