"""What stands above the numbers of a table: names, units, settings and titles."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchep.files import names as vocabulary
from torchep.files.axes import is_ramp
from torchep.files.dialect import DATE_OR_TIME, Dialect, Lines, is_comment, looks_numeric
from torchep.files.layout import Layout, cell
from torchep.files.names import IMAGINARY, POLAR, REAL, UNIT, is_telling, says, split_unit

_MARKS = "#%/! "
# Split at spaces, "Channel 1 (V)" is still one name.
_SPACED_NAME = re.compile(r'"[^"]*"|\S+(?: [0-9]{1,2}\b(?!\.))?(?: ?\([^()]*\)| in \S+)?')
_KEY_AND_VALUE = re.compile(
    r"([^\W\d][^,;\t:=]{0,60})[:=][ ,;\t]*([^;\t]{1,60}?)(?=, |,\D|[,;\t]*$|[;\t])"
)
_DECIMAL = re.compile(r"[0-9][.,][0-9]")
_SAMPLED_ROWS = 100


class Header(NamedTuple):
    names: list[str]  # one for each column or more, with their units; or none
    line: int = 0
    doubtful: bool = False  # The names may be the words of a title.


def read_header(above: Lines, layout: Layout) -> Header:
    """Return the names from the nearest row above the body that is neither units nor a setting."""
    units: list[str] = []
    settings = [_is_setting(line.lstrip(_MARKS), layout) for _, line in above]
    for position, (number, line) in reversed(list(enumerate(above))):
        names, is_aligned = _align(line.lstrip(_MARKS), layout)
        own = [names[index] for index in layout.numeric] if names else []
        if not any(name.strip("-=_ ") for name in own):
            continue
        if _DECIMAL.search(own[0]) and any(map(looks_numeric, own)):
            continue  # a damaged row
        if not units and _are_units(own, above[:position], layout):
            units = names
            continue
        heads_units = bool(units) and not any(settings[position + 1 :][1:])
        if settings[position] and not (heads_units and not any(map(_DECIMAL.search, own))):
            continue
        telling = [is_telling(name) for name in own]
        among = [any(settings[:position][-1:]), any(settings[position + 1 :])]
        is_sure = all(telling) or (is_aligned and (heads_units or any(telling) or not any(among)))
        if is_sure or not (all(among) or units):
            for index, unit in enumerate(units[: layout.width]):
                if index < len(names) and unit.strip("-") and "(" not in names[index]:
                    names[index] = f"{names[index]} ({unit.strip('()')})"
            return Header(names, number, not is_sure)
    # Units alone can name a time, but two of them name no pair.
    return Header(units, doubtful=not any(map(vocabulary.is_time, units)))


def check_last_title(above: Lines, layout: Layout, header: Header) -> Iterator[str]:
    """Yield a warning if the line above the body may be its first row, damaged."""
    if not above or is_comment(above[-1][1]):
        return
    number, line = above[-1]
    cells = [each for each in layout.dialect.cells(line) if each]
    is_header = number == header.line
    numbers = [x for x in cells if _DECIMAL.search(x) or (not is_header and looks_numeric(x))]
    if len(cells) - len(layout.numeric) not in (0, 1) or 2 * len(numbers) < len(layout.numeric):
        return
    key = re.split("[,;\t:=]", line)[0]
    is_listed = len(above) > 1 and _is_setting(above[-2][1].lstrip(_MARKS), layout)
    is_named = is_telling(key) and (is_header or len(cells) > len(numbers))
    is_explained: object = (
        is_listed or is_named or re.search("[:=]", line) or DATE_OR_TIME.fullmatch(key)
    )
    if 0 < header.line < number and not header.doubtful and len(layout.numeric) > 1:
        is_explained = UNIT.fullmatch(key.lower())  # Below the names, rows should follow.
    if _DECIMAL.search(key) and not DATE_OR_TIME.fullmatch(key):
        is_explained = False
    if not (is_explained or vocabulary.is_setting(key)):
        yield f"line {number}: {line[:40]!r} is taken for a title, although it holds numbers"


def read_settings(above: Lines, layout: Layout) -> Iterator[tuple[str, str]]:
    """Yield all that may be a key and its value: side by side, or one above the other."""
    lines = [line.lstrip(_MARKS)[:1000] for _, line in above]
    rows = [_split_setting(line, layout) for line in lines]
    for line in lines:
        yield from _KEY_AND_VALUE.findall(line)
    for upper, lower in pairwise(rows):
        if not any(map(looks_numeric, upper)):
            yield from zip(upper, lower, strict=False)
    for row in layout.rows[:_SAMPLED_ROWS]:
        rows.append([cell(row, index) for index in sorted(layout.text)])
    for row in rows:
        for index, (key, value) in enumerate(pairwise(row)):
            unit = cell(row, index + 2)
            yield key, f"{value} {unit}" if UNIT.fullmatch(unit.lower()) else value


def _are_units(cells: list[str], above: Lines, layout: Layout) -> bool:
    """A row that begins with an axis's unit and lies below names may have units of any kind."""
    if all(UNIT.fullmatch(each.lower()) for each in cells):
        return True
    if not above or not (cells[0].lower() == "sequence" or vocabulary.seconds(cells[0].lower())):
        return False
    names, is_aligned = _align(above[-1][1].lstrip(_MARKS), layout)
    return is_aligned and any(is_telling(names[index]) for index in layout.numeric[1:])


def _spaced(line: str) -> list[str]:
    return [name.strip('"') for name in _SPACED_NAME.findall(line)]


def _split_setting(line: str, layout: Layout) -> list[str]:
    mark = next((x for x in (layout.dialect.delimiter, ";", "\t", ",") if x and x in line), None)
    if mark is None or (mark == "," and layout.dialect.decimal_comma and " " in line):
        return re.split(r" +(?=[+-]?\.?[0-9])", line, maxsplit=1)
    return Dialect(mark).cells(line)


def _is_setting(line: str, layout: Layout) -> bool:
    cells = _spaced(line[:1000])
    is_spaced = layout.dialect.delimiter is None and len(cells) == layout.width > 1
    key, *values = cells if is_spaced and "," not in line else _split_setting(line[:1000], layout)
    values = [value for value in values[: max(layout.numeric[-1], 1)] if value]
    if not key or _DECIMAL.search(key) or UNIT.fullmatch(key.lower()):
        return False
    if any(looks_numeric(x) or DATE_OR_TIME.fullmatch(x) for x in values):
        # Oscilloscopes and pandas number the columns beside their axis.
        is_axis = re.match(r"(t|x-axis|time|index)\b", key.lower())
        is_one_name = len(layout.numeric) == 1 and is_telling(line)
        return not (is_one_name or (is_axis and all(re.fullmatch("[0-9]", x) for x in values)))
    if vocabulary.is_setting(key, of_number=False) and 0 not in layout.text:
        return len(values) < 2
    is_keyed = re.search("[:=]", key) and not is_telling(key) and not _roles(line)
    return bool(is_keyed) or [value.lower() for value in values] in (["true"], ["false"])


def _align(line: str, layout: Layout) -> tuple[list[str], bool]:
    """Return a name for each column, or none, and whether the line is written as the rows are."""
    width, delimiter = layout.numeric[-1] + 1, layout.dialect.delimiter
    spaced = _spaced(line)
    own = Dialect(delimiter).cells(line) if delimiter else spaced
    others = [Dialect(mark).cells(line) for mark in ";\t,|" if mark in line]
    splits = [*others, own, re.split(" {2,}", line), spaced, line.split()]
    for names in splits:
        while names and not names[-1]:
            names.pop()
    is_plain = delimiter or own == line.split() or (any(map(is_telling, own)) and "=" not in line)
    if width <= len(own) <= layout.width and is_plain and (delimiter or not others or width > 1):
        return own, True
    if len(own) > width and delimiter and any(is_telling(own[i]) for i in layout.numeric):
        return own, True
    for names in splits:
        if len(names) >= width and all(is_telling(names[index]) for index in layout.numeric):
            return names, False
    # R and pandas can leave the name of the index out, separator and all.
    for names in (*splits, _roles(line)):
        is_short = len(names) == width - 1 > 0 and _has_index(layout)
        if is_short and (line.startswith('"') or all(map(is_telling, names))):
            return ["", *names], True
    if len(_roles(line)) == len(layout.numeric) == width - layout.numeric[0]:
        return [*[""] * layout.numeric[0], *_roles(line)], False
    if width == 1:
        return [line], False
    found = (names for names in splits if len(names) == width and not _is_phrase(names))
    return next(found, []), False


def _is_phrase(words: list[str]) -> bool:
    """Tell "Pilot symbols" and "Channel A" from "tx rx" and "Sent Received"."""
    if "=" in "".join(words) or any(map(looks_numeric, words)):
        return True
    if any(map(is_telling, words)):
        return len(words) > 2 and sum(map(is_telling, words)) == 1
    is_sentence = not words[0].islower() and words[-1].islower()
    has_spaces = any(" " in split_unit(word)[0] for word in words)
    return is_sentence or has_spaces or is_telling(" ".join(words))


def _roles(line: str) -> list[str]:
    """The two words of a sentence, such as "columns: imag, real", that name a number's parts."""
    words = re.findall(r"\w+", line[:1000])
    polar = [word for word in words if says(POLAR, word) or word.lower() == "amplitude"]
    parts = [word for word in words if says(REAL, word) or says(IMAGINARY, word)]
    if len(parts) == 2 and says(REAL, parts[0]) != says(REAL, parts[1]):
        return parts
    return polar if len(polar) == 2 else []


def _has_index(layout: Layout) -> bool:
    first = [layout.dialect.number(row[0]) for row in layout.rows[:_SAMPLED_ROWS]]
    return 0 in layout.text or (len(first) > 2 and is_ramp(np.array(first, complex)))
