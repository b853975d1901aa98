"""Tables of real or complex numbers written as text, in the forms that people save."""

import re
import warnings
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from torchep.files.dialect import Dialect, Lines, detect_dialect, is_data, numeric_words
from torchep.files.integers import line_error
from torchep.files.text import StrPath, open_text
from torchep.limits import MAX_LOADED_BYTES, MAX_TABLE_BYTES

_FULL_WIDTH = {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}
_CLEANING = (
    _FULL_WIDTH | {"−": "-", "–": "-", "\xa0": " "} | dict.fromkeys("[]\ufeff\u200b\x1a", "")
)
_UNCLEAN = re.compile(f"[{re.escape(''.join(_CLEANING))}]")
_NOT_BLANK = re.compile(r'[^\s,;|"]|^""$')  # Pandas writes a missing value in a lone column as "".
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a|#\w+/?0?[!?]|null|none")
_DATE_OR_TIME = re.compile(r"[0-9]+([-/.:])[0-9]+\1[0-9]+.*|[0-9]+:[0-9]+")
_UNIT = re.compile(r"\(.*\)|-*|[munpµ]?[vsaw]|volts?|a\.?u\.?")
_PANDAS_HEADER = re.compile(r"([,;\t])0(\1[1])?")
_COMMENT_MARKS = ("#", "%", "//")
_SAMPLE_LINES = 2000


class Table(NamedTuple):
    """`values` [rows, columns], and the columns' names if the file has a header."""

    values: np.ndarray
    header: list[str]


def read_table(path: StrPath, *, commas_separate: bool = False) -> Table:
    """Read the numbers below any title and header rows.

    Lines such as `3,5` are ambiguous, unless `commas_separate` settles them as two columns.
    """
    with open_text(path, limit=MAX_TABLE_BYTES) as stream:
        lines = _content(stream)
        sample = list(islice(lines, _SAMPLE_LINES))
        first = next((index for index, (_, line) in enumerate(sample) if is_data(line)), None)
        if first is None:
            where = f"; line {sample[-1][0]} is {sample[-1][1][:40]!r}" if sample else ""
            raise ValueError(f"{path}: found no line that holds only numbers{where}")
        if _PANDAS_HEADER.fullmatch(sample[first][1]) and sample[first + 1 :]:
            first += sample[first + 1][1].startswith("0")
        above, below = sample[:first], sample[first:]
        dialect = detect_dialect(path, above, below, commas_separate)
        cells = dialect.cells(below[0][1])
        margin = next((index for index, cell in enumerate(cells) if cell), 0)
        width = len(cells) - margin
        values = _parse(path, chain(below, lines), dialect, margin, width)
    rows_above = [(number, dialect.cells(line)[margin:]) for number, line in above]
    _check_skipped(path, rows_above, width, below[0][1])
    return Table(values, _header(above, dialect, margin, width))


def _content(stream: Iterable[str]) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(stream, 1):
        line = _UNCLEAN.sub(lambda found: _CLEANING[found[0]], line).rstrip()
        if _NOT_BLANK.search(line):
            yield number, line


def _starts_as_number(text: str) -> bool:
    word = re.split(r"[\s,;]", text.strip().lower(), maxsplit=1)[0]
    numeric = re.match(r"\(?[+-]?\.?[0-9]", word) and not _DATE_OR_TIME.fullmatch(word)
    return bool(numeric or _MISSING.fullmatch(word))


def _parse(
    path: StrPath, lines: Iterable[tuple[int, str]], dialect: Dialect, margin: int, width: int
) -> np.ndarray:
    real, imaginary, first = array("d"), array("d"), 0
    for number, line in lines:
        first = first or number
        if line.lstrip().startswith(_COMMENT_MARKS) and not _starts_as_number(line):
            continue
        cells = dialect.cells(line.partition(" # ")[0])
        for cell in cells[margin:]:
            value = dialect.number(cell)
            if value is None or value - value != 0:
                form = " with a decimal comma" if dialect.decimal_comma else ""
                got = repr(cell[:40]) if cell else "an empty cell"
                raise line_error(path, number, f"expected a finite number{form}, got {got}")
            if value.imag:
                imaginary.frombytes(bytes(8 * (len(real) - len(imaginary))))
                imaginary.append(value.imag)
            real.append(value.real)
        if len(cells) != margin + width or any(cells[:margin]):
            message = f"found {sum(map(bool, cells))} numbers, but line {first} has {width}"
            raise line_error(path, number, message)
        if 16 * len(real) > MAX_LOADED_BYTES:
            raise line_error(path, number, f"the limit is {MAX_LOADED_BYTES // 16:,} numbers")
    values: np.ndarray = np.frombuffer(real)
    if imaginary:
        values = values.astype(np.complex128)
        values.imag[: len(imaginary)] = np.frombuffer(imaginary)
    return values.reshape(-1, width)


def _check_skipped(
    path: StrPath, rows: list[tuple[int, list[str]]], width: int, first_data: str
) -> None:
    """A damaged first row that passed for a title would shift the whole signal."""
    for number, cells in rows:
        if len(cells) == width and _starts_as_number(cells[0]) and " " not in cells[0]:
            raise line_error(path, number, f"expected finite numbers, got {', '.join(cells)!r:.40}")
    for number, cells in rows[-1:]:
        text = " ".join(cells)
        if text.startswith(_COMMENT_MARKS) or not text:
            return
        if len(cells) > width and first_data.endswith((",", ";")) and cells[width]:
            raise line_error(path, number, f"the column {cells[width][:40]!r} has no values")
        if cells[0] and len(cells) - width in (0, 1) and sum(numeric_words(text)) >= width / 2:
            message = f"{text[:40]!r} is taken for a title, although it holds numbers"
            warnings.warn(f"{path}, line {number}: {message}", stacklevel=5)


def _header(above: Lines, dialect: Dialect, margin: int, width: int) -> list[str]:
    """Return the names from the nearest row above the numbers that has one for each column."""
    for _, line in reversed(above):
        names = dialect.cells(line.lstrip("#%/ "))[margin:]
        is_setting = any(dialect.number(name) is not None for name in names[1:]) and names[0]
        is_units = all(_UNIT.fullmatch(name.lower()) for name in names)
        if len(names) == width and not is_setting and not is_units:
            return names
    return []
