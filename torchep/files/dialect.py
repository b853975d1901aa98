"""How a text table separates its cells and spells its numbers."""

import csv
import re
from typing import NamedTuple

from torchep.files.integers import line_error
from torchep.files.text import StrPath

_UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}")
_COMPLEX = re.compile(rf"(?:[+-]?{_UNSIGNED}[+-]|[+-]?)(?:{_UNSIGNED})?j")
_SPACED_SIGN = re.compile(r"(?<=[0-9.]) +([+-]) +(?=-?[0-9.,eE+-]*[ijIJ])")
_WORD = re.compile(r'[^\s,;|"]+')
_PROVES_DECIMAL_COMMA = re.compile(r"-0,.*|.*,0[0-9].*|.*,[0-9]+e[+-]?[0-9]+")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")

Lines = list[tuple[int, str]]  # with their numbers in the file


class Dialect(NamedTuple):
    delimiter: str | None = None  # None for runs of white space
    decimal_comma: bool = False

    def cells(self, line: str) -> list[str]:
        """The cells of a line, less any empty ones at its end."""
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
        """The value of a cell, or None if it holds no number."""
        if self.decimal_comma:
            cell = "" if "." in cell else cell.replace(",", ".")
        cell = cell.lower().lstrip("'")
        if _REAL.fullmatch(cell):
            return float(cell)
        cell = _SPACED_SIGN.sub(r"\1", cell.strip("()")).replace("+-", "-").replace("i", "j")
        cell = cell.replace("*j", "j")
        return complex(cell) if _COMPLEX.fullmatch(cell) and cell != "j" else None


def numeric_words(line: str) -> list[bool]:
    """For each word of a line, whether it is a number in some dialect."""
    words = _WORD.findall(_SPACED_SIGN.sub(r"\1", line))
    return [Dialect().number(word) is not None for word in words]


def is_data(line: str) -> bool:
    """Whether a line holds numbers and nothing else."""
    return set(numeric_words(line)) == {True}


def detect_dialect(path: StrPath, above: Lines, below: Lines, commas_separate: bool) -> Dialect:
    """Return the dialect of the lines `below` the header, or raise if they have two readings."""
    rows = [(number, line.strip()) for number, line in below if is_data(line)]
    text = "\n".join(line for _, line in rows)
    delimiter = next((mark for mark in ";|" if mark in text), None)
    if delimiter is None and "\t" in text and not re.search(r",\s", text):
        delimiter = "\t"
    if delimiter is None and "," in text:
        commas_separate |= bool(above) and len(Dialect(",").cells(above[-1][1])) == 2
        delimiter = "," if _are_commas_delimiters(path, rows, commas_separate) else None

    split = Dialect(delimiter).cells
    commas = [(number, cell) for number, line in rows for cell in split(line) if "," in cell]
    grouped = [each for each in commas if "." in each[1]]
    if delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        grouped = commas
    for number, cell in grouped[:1]:
        message = f"{cell[:40]!r} may have a thousands separator; write plain decimal numbers"
        raise line_error(path, number, message)
    return Dialect(delimiter, bool(commas))


def _are_commas_delimiters(path: StrPath, rows: Lines, by_default: bool) -> bool:
    """Tell `0.5,1` from `0,5` and `0,5 -1,25`, where every comma sits inside a number."""
    text, spaced = "\n".join(line for _, line in rows), Dialect(decimal_comma=True)
    words = [word for _, line in rows for word in spaced.cells(line)]
    if (
        any("," in quoted for quoted in text.split('"')[1::2])
        or re.search(r"(?<![0-9]),|,(?![0-9])", text)
        or any(spaced.number(word) is None for word in words)
    ):
        return True
    if len(words) > len(rows) or any(map(_PROVES_DECIMAL_COMMA.fullmatch, words)):
        return False
    if not by_default and all("," in line for _, line in rows):
        raise line_error(
            path,
            rows[0][0],
            f"{rows[0][1][:40]!r} may be two columns or a decimal comma; add the header line I,Q "
            "or write the numbers with a decimal point",
        )
    return by_default
