"""Tables of real or complex numbers written as text, in the forms that people save."""

import csv
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from torchep.files.integers import line_error
from torchep.files.text import StrPath, open_text
from torchep.files.variables import check_loadable
from torchep.limits import MAX_TABLE_BYTES

_UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}")
_COMPLEX = re.compile(rf"(?:[+-]?{_UNSIGNED}[+-]|[+-]?)(?:{_UNSIGNED})?j")
_SPACED_SIGN = re.compile(r"(?<=[0-9.]) +([+-]) +(?=-?[0-9.,eE+-]*[ijIJ])")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a|#\w+/?0?[!?]|null|none")
_PROVES_DECIMAL_COMMA = re.compile(r"-0,.*|.*,0[0-9].*|.*,[0-9]+e[+-]?[0-9]+")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_WORD = re.compile(r'[^\s,;|"]+')
_PANDAS_HEADER = re.compile(r"([,;\t])0(\1[1])?")
_COMMENT_MARKS = ("#", "%", "//")
_DATE_OR_TIME = re.compile(r"[0-9]+([-/.:])[0-9]+\1[0-9]+.*|[0-9]+:[0-9]+")
_CLEANING = {"−": "-", "–": "-", "\xa0": " ", **dict.fromkeys("[]\ufeff\u200b\x1a", "")}
_UNCLEAN = re.compile(f"[{re.escape(''.join(_CLEANING))}]")
_SAMPLE_LINES = 2000

Lines = list[tuple[int, str]]


class Table(NamedTuple):
    """`values` [rows, columns], and the columns' names if the file has a header."""

    values: np.ndarray
    header: list[str]


class _Dialect(NamedTuple):
    delimiter: str | None  # None for runs of white space
    decimal_comma: bool

    def cells(self, line: str) -> list[str]:
        if self.delimiter is None:
            return [cell.strip('"') for cell in _SPACED_SIGN.sub(r"\1", line).split()]
        cells = line.split(self.delimiter)
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> complex | None:
        if self.decimal_comma:
            cell = "" if "." in cell else cell.replace(",", ".")
        cell = cell.lower().lstrip("'")
        if _REAL.fullmatch(cell):
            return float(cell)
        cell = _SPACED_SIGN.sub(r"\1", cell.strip("()")).replace("+-", "-").replace("i", "j")
        cell = cell.replace("*j", "j")
        return complex(cell) if _COMPLEX.fullmatch(cell) and cell != "j" else None


def read_table(path: StrPath, *, commas_separate: bool = False) -> Table:
    """Read the numbers below any title and header rows.

    Lines such as `3,5` are ambiguous, unless `commas_separate` settles them as two columns.
    """
    with open_text(path, limit=MAX_TABLE_BYTES) as stream:
        lines = _content(stream)
        sample = list(islice(lines, _SAMPLE_LINES))
        first = next((index for index, (_, line) in enumerate(sample) if _is_data(line)), None)
        if first is None:
            where = f"; line {sample[-1][0]} is {sample[-1][1][:40]!r}" if sample else ""
            raise ValueError(f"{path}: found no line that holds only numbers{where}")
        if _PANDAS_HEADER.fullmatch(sample[first][1]) and sample[first + 1 :]:
            first += sample[first + 1][1].startswith("0")
        above, below = sample[:first], sample[first:]
        dialect = _dialect(path, above, below, commas_separate)
        cells = dialect.cells(below[0][1])
        margin = next((index for index, cell in enumerate(cells) if cell), 0)
        values = _parse(path, chain(below, lines), dialect, margin, len(cells) - margin)
    return Table(values, _header(path, above, dialect, margin, values.shape[1]))


def _content(stream: Iterable[str]) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(stream, 1):
        line = _UNCLEAN.sub(lambda found: _CLEANING[found[0]], line)
        if _WORD.search(line):
            yield number, line.rstrip()


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS) and not _starts_as_number(line)


def _starts_as_number(text: str) -> bool:
    word = re.split(r"[\s,;]", text.strip().lower(), maxsplit=1)[0]
    numeric = re.match(r"\(?[+-]?\.?[0-9]", word) and not _DATE_OR_TIME.fullmatch(word)
    return bool(numeric or _MISSING.fullmatch(word))


def _is_data(line: str) -> bool:
    words = _WORD.findall(_SPACED_SIGN.sub(r"\1", line))
    return all(_Dialect(None, False).number(word) is not None for word in words)


def _dialect(path: StrPath, above: Lines, below: Lines, commas_separate: bool) -> _Dialect:
    rows = [line for _, line in below if _is_data(line)]
    text = "\n".join(row.strip() for row in rows)
    quoted_comma = any("," in part for part in text.split('"')[1::2])
    delimiter = next((mark for mark in ";|" if mark in text), None)
    if delimiter is None and "\t" in text and not re.search(r",\s", text):
        delimiter = "\t"
    if delimiter is None and "," in text:
        # Could every comma sit inside a number, as in `0,5` or `0,5 -1,25`?
        words = [word for row in rows for word in _Dialect(None, True).cells(row)]
        decimal = all(_Dialect(None, True).number(word) is not None for word in words)
        decimal = decimal and not re.search(r"(?<![0-9]),|,(?![0-9])", text)
        titles = _Dialect(",", False).cells(above[-1][1]) if above else []
        if quoted_comma or not decimal:
            delimiter = ","
        elif len(words) == len(rows) and not any(map(_PROVES_DECIMAL_COMMA.fullmatch, words)):
            number, line = next(each for each in below if "," in each[1])
            if len(titles) == 2 or commas_separate:
                delimiter = ","
            elif all("," in row for row in rows):
                raise line_error(
                    path,
                    number,
                    f"{line[:40]!r} may be two columns or a decimal comma; add the header line "
                    "I,Q or write the numbers with a decimal point",
                )
    cells = [cell for row in rows for cell in _Dialect(delimiter, False).cells(row) if "," in cell]
    if cells and delimiter != ";" and all(map(_THOUSANDS.fullmatch, cells)):
        number = next(number for number, line in below if cells[0] in line)
        message = f"the comma in {cells[0]!r} may mark decimals or thousands; use a decimal point"
        raise line_error(path, number, message)
    return _Dialect(delimiter, bool(cells))


def _parse(
    path: StrPath, lines: Iterable[tuple[int, str]], dialect: _Dialect, margin: int, width: int
) -> np.ndarray:
    real, imaginary = array("d"), array("d")
    for number, line in lines:
        if "#" in line or "%" in line or "//" in line:
            if _is_comment(line):
                continue
            line = line.split(" # ")[0]
        cells = dialect.cells(line)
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
            found = sum(map(bool, cells))
            raise line_error(path, number, f"expected {width} numbers as above, got {found}")
        if number % 2**16 == 0:
            check_loadable((len(real),), 16)
    values: np.ndarray = np.frombuffer(real)
    if imaginary:
        values = values.astype(np.complex128)
        values.imag[: len(imaginary)] = np.frombuffer(imaginary)
    return values.reshape(-1, width)


def _header(path: StrPath, above: Lines, dialect: _Dialect, margin: int, width: int) -> list[str]:
    """Return the names from the nearest row above the numbers that has one for each column."""
    for number, line in reversed(above):
        cells = dialect.cells(line)[margin:]
        if len(cells) == width and _starts_as_number(cells[0]) and " " not in cells[0]:
            # Skipping a damaged first row as a title would shift the whole signal.
            raise line_error(path, number, f"expected finite numbers, got {line[:40]!r}")
    for _, line in reversed(above):
        names = dialect.cells(line.lstrip("#%/ "))[margin:]
        is_setting = any(dialect.number(name) is not None for name in names[1:]) and names[0]
        is_units = all(re.fullmatch(r"[(\[].*[)\]]|m?v|volts?|[munp]?s", n.lower()) for n in names)
        if len(names) == width and not is_setting and not is_units:
            return names
    return []
