"""Where the numbers of a text table lie.

The rows that most of the table is made of give the dialect, and say which columns hold numbers.
The body begins with the first row that has numbers there, whatever stands beside them. What lies
above is the header's to explain.
"""

import re
from collections import Counter
from typing import NamedTuple

from torchep.files.dialect import (
    Dialect,
    Lines,
    detect_dialect,
    is_comment,
    looks_numeric,
    numeric_words,
)
from torchep.files.names import UNIT, is_setting

INSPECTED_COLUMNS = 256  # Any further ones must hold numbers.
_PART_OF_NUMBER = re.compile(r"[+-]|[+-]?[ijq](\*?[0-9.].*)?")
_INTRODUCES_DATA = re.compile(r"(data|values|y):?")

Rows = list[list[str]]


class Layout(NamedTuple):
    dialect: Dialect
    start: int  # the index of the body's first line
    width: int  # cells in a row
    numeric: list[int]  # the columns that are seen to hold numbers
    text: set[int]  # those that hold words, or settings beside the data
    rows: Rows  # the first rows of the body


def find_layout(lines: Lines, commas_separate: bool) -> Layout:
    """Work out the layout from the first `lines` of a file."""
    typical = _typical_lines(lines)
    above = [line for _, line in lines[: typical[0]][-1:]]
    commas_separate |= any(len(Dialect(",").cells(line.rstrip(","))) == 2 for line in above)
    dialect = detect_dialect(
        [(lines[i][0], content(lines[i][1])) for i in typical], commas_separate
    )
    rows = [[] if is_comment(line) else dialect.cells(content(line)) for _, line in lines]
    model = [rows[index] for index in typical]
    counts = Counter(map(len, model))
    width = max(counts, key=lambda count: (counts[count], count))
    text = _text_columns(model, width)
    anchors = _filled_columns(model, width, text, len(model) / 2)
    start = _first_row(rows, width, anchors, text, dialect) if anchors else None
    if start is None:
        raise _no_table(lines)
    body = [row for row in rows[start:] if row]
    text = _text_columns(body, width)
    numeric = _filled_columns(body, width, text, 0)
    # Prose and lists of settings have a number here and there too.
    is_labelled = all(row[0] and 0 in text for row in body)
    if not numeric or (is_labelled and 2 * sum(is_setting(row[0]) for row in body) > len(body)):
        raise _no_table(lines)
    if text and len(body) < min(start, 8):
        raise _no_table(lines)
    return Layout(dialect, start, width, numeric, text, body)


def content(line: str) -> str:
    """A row without the comment at its end."""
    return line.partition(" # ")[0]


def cell(row: list[str], index: int) -> str:
    """A cell of a row that may end before it."""
    return row[index] if 0 <= index < len(row) else ""


def _no_table(lines: Lines) -> ValueError:
    where = f"; line {lines[-1][0]} is {lines[-1][1][:40]!r}" if lines else ""
    return ValueError(f"found no table of numbers{where}")


def _typical_lines(lines: Lines) -> list[int]:
    """The lines of numbers alone or, where those are the exception, the lower half of all."""
    words = {i: numeric_words(content(x)) for i, (_, x) in enumerate(lines) if not is_comment(x)}
    mixed = [index for index, numeric in words.items() if any(numeric)]
    if not mixed:
        raise _no_table(lines)
    plain = [index for index in mixed if all(words[index])]
    if plain and 2 * len(plain) > sum(index >= plain[0] for index in mixed):
        return plain
    return mixed[len(mixed) // 2 :]


def _text_columns(rows: Rows, width: int) -> set[int]:
    text: set[int] = set()
    for index in range(min(width, INSPECTED_COLUMNS)):
        filled = [row[index].lower() for row in rows if cell(row, index)]
        words = [each for each in filled if not looks_numeric(each)]
        if len(rows) > 2:  # With two, I and Q may name the rows.
            words = [word for word in words if not _PART_OF_NUMBER.fullmatch(word)]
        # A unit that changes from row to row, as mV and V, is part of the number.
        scales = len(words) == len(rows) and len(set(words)) > 1 and all(map(UNIT.fullmatch, words))
        # The values of settings end where the keys to their left do.
        unkeyed = [bool(cell(row, index)) for row in rows if not cell(row, index - 1)]
        are_settings = index - 1 in text and filled and 10 * sum(unkeyed) < len(unkeyed)
        if (2 * len(words) > len(filled) and not scales) or are_settings:
            text.add(index)
    return text


def _filled_columns(rows: Rows, width: int, text: set[int], least: float) -> list[int]:
    columns = (index for index in range(min(width, INSPECTED_COLUMNS)) if index not in text)
    return [index for index in columns if sum(bool(cell(row, index)) for row in rows) > least]


def _first_row(
    rows: Rows, width: int, anchors: list[int], text: set[int], dialect: Dialect
) -> int | None:
    def is_data(row: list[str]) -> bool:
        cells = [cell(row, index) for index in anchors]
        numeric = [looks_numeric(each) for each in cells if each]
        if not all(numeric) or not numeric:
            # A damaged row that passed for a title would shift the whole signal.
            is_whole = len(numeric) == len(cells) and not any(row[width:])
            return row == [""] or (is_whole and numeric[0] and " " not in cells[0])
        left = [each for each in row[: anchors[0]] if each]
        if left == [cell(row, anchors[0] - 1)] and anchors[0] - 1 not in text:
            return bool(_INTRODUCES_DATA.fullmatch(left[0].lower())) or looks_numeric(left[0])
        if " " in cells[0] and dialect.number(cells[0]) is None:
            return not any(map(str.isalpha, cells[0])) or len(numeric) > 1
        has_notes = width - 1 in text or (dialect.delimiter and len(numeric) > 1)
        return bool(has_notes) or all(looks_numeric(each) for each in row[width:] if each)

    kinds = [is_data(row) if row else None for row in rows]
    data = [index for index, kind in enumerate(kinds) if kind]
    if not data:
        return None
    # Numbers above a row of names are settings if they have a key, or another width than the body.
    names = [index for index in range(data[0], data[-1]) if kinds[index] is False]
    if names and not any(looks_numeric(cell(rows[names[-1]], index)) for index in anchors):
        early = [rows[index] for index in data if index < names[-1]]
        widths = [sum(map(bool, row)) for row in (rows[data[-1]], *early)]
        if all(is_setting(row[0]) for row in early) or (
            widths[0] not in widths[1:] and not early[3:]
        ):
            return data[len(early)]
    return data[0]
