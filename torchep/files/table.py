"""Tables of real or complex numbers written as text, in the forms that people save."""

from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchep.files.body import Body
from torchep.files.dialect import Lines, with_content
from torchep.files.errors import warn
from torchep.files.header import Header, check_last_title, read_header, read_settings
from torchep.files.layout import Layout, find_layout
from torchep.files.names import IMAGINARY, REAL, says, stated_rate
from torchep.files.numbered import is_default_header
from torchep.files.text import open_text
from torchep.limits import MAX_TABLE_BYTES

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 2000, 2**20
_BLOCK_CHARACTERS = 2**20


class Table(NamedTuple):
    """`values` [rows, columns] and what the file says of them. A cell with no number is NaN."""

    source: Path
    values: np.ndarray
    names: Sequence[str] = ()  # Without names, the long side is time.
    doubtful: bool = False  # The names may be the words of a title.
    sample_rate: float | None = None  # as stated; an axis is not looked at
    has_axes: bool = True  # Any column may turn out to be one.
    unused: Set[int] = frozenset()  # columns of text, of settings or of nothing
    faults: Mapping[int, str] = {}  # for a column, the first cell that is no number
    lines: np.ndarray | None = None  # of each row in the file


def channel_table(path: Path, samples: np.ndarray, rate: float | None) -> Table:
    """Return the samples [samples, channels] of a recorder, of which none is an axis."""
    names = [f"channel{index + 1}" for index in range(samples.shape[1])]
    return Table(path, samples, names, sample_rate=rate, has_axes=False)


def read_table(path: Path, columns: str | None = None) -> Table:
    """Read a text file. The `columns` that the user asks for settle some ambiguous ones."""
    with open_text(path, limit=MAX_TABLE_BYTES) as stream:
        sample = _sample(stream)
        layout = find_layout(sample, commas_separate=columns is not None)
        above = sample[: layout.start]
        numbered = is_default_header(layout)
        if numbered is True or (numbered and "0" in (columns or "").split(",")):
            header = Header(layout.rows[0], sample[layout.start][0])
            layout = layout._replace(start=layout.start + 1, rows=layout.rows[1:])
        else:
            header = read_header(above, layout)
            if numbered and not (header.line and not header.doubtful):
                _warn_of_default_header(path, *sample[layout.start], len(layout.numeric))
            for message in check_last_title(above, layout, header):
                warn(path, message)
        body = Body(layout)
        body.add_lines(sample[layout.start :])
        number = sample[-1][0] + 1
        while block := stream.readlines(_BLOCK_CHARACTERS):
            body.add_block(number, block)
            number += len(block)
    rate = stated_rate(read_settings(above, layout))
    return _trim(_unnamed_table(path, body, rate), header, layout)


def _sample(stream: Iterable[str]) -> Lines:
    lines: Lines = []
    size = 0
    for number, line in islice(with_content(enumerate(stream, 1)), _SAMPLE_LINES):
        lines.append((number, line))
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(lines) > 3:
            break
    return lines


def _warn_of_default_header(path: Path, number: int, line: str, count: int) -> None:
    names = ",".join(map(str, range(count)))
    warn(
        path,
        f"line {number}: {line[:40]!r} is read as a value, but may be pandas' default header; if "
        f"it is, name the file as {path.name}:{names}, and if not, write the 0 as 0.0",
    )


def _unnamed_table(path: Path, body: Body, rate: float | None) -> Table:
    values, lines = np.concatenate(body.blocks), np.concatenate(body.lines)
    empty = set(np.flatnonzero(np.isnan(values).all(0)).tolist())
    unused = body.layout.text | (empty - body.numeric)
    return Table(path, values, sample_rate=rate, unused=unused, faults=body.faults, lines=lines)


def _trim(table: Table, header: Header, layout: Layout) -> Table:
    """Attach the names, and cut off the empty columns at the left, which are not counted."""
    rows, width = table.values.shape
    names = list(chain(header.names, [""] * width))[:width] if header.names else []
    is_half = any(says(REAL, name) or says(IMAGINARY, name) for name in names)
    for name in header.names[width:][:1] if is_half and not np.iscomplexobj(table.values) else ():
        if says(REAL, name) or says(IMAGINARY, name):
            warn(table.source, f"line {header.line}: the column {name[:40]!r} has no values")
    used = [index for index in range(width) if index not in table.unused]
    if not used:
        raise ValueError(next(iter(table.faults.values()), "the table has no values"))
    is_counted = [name for name in names if name] == [str(n) for n in range(sum(map(bool, names)))]
    if rows < len(used) and (not names or header.doubtful or (is_counted and len(used) > 3)):
        return _turned(table, used[bool(names) and is_counted and not names[0] :], layout)
    margin = min(used[0], *layout.text, width)
    return table._replace(
        values=table.values[:, margin:],
        names=names[margin:],
        doubtful=header.doubtful,
        unused={index - margin for index in table.unused if index >= margin},
        faults={index - margin: fault for index, fault in table.faults.items()},
    )


def _turned(table: Table, used: list[int], layout: Layout) -> Table:
    """A table with a row for each signal, which a first column of text may name."""
    assert table.lines is not None
    for index in (index for index in used if index in table.faults):
        raise ValueError(table.faults[index])
    values = table.values[:, used[0] : used[-1] + 1]
    for row in np.nonzero(np.isnan(values))[0][:1]:
        raise ValueError(f"line {table.lines[row]}: expected a finite number, got an empty cell")
    is_labelled = 0 in layout.text and len(layout.rows) == len(values)
    names = [row[0] for row in layout.rows] if is_labelled else []
    return Table(table.source, values.T, names, sample_rate=table.sample_rate)
