"""How a text table separates its cells and spells its numbers."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}")
_COMPLEX = re.compile(rf"(?:[+-]?{_UNSIGNED}[+-]|[+-]?)(?:{_UNSIGNED})?j")
_SPACED_SIGN = re.compile(r"(?<=[0-9.]) +([+-]) +(?=-?[0-9.,eE+-]*[ijIJ])")
_WORD = re.compile(r'[^\s,;|"]+')
_PROVES_DECIMAL_COMMA = re.compile(r"-0,.*|.*,0[0-9].*|.*,[0-9]+e[+-]?[0-9]+")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a|#\w+/?0?[!?]|null|none")
_NUMBER_START = re.compile(r"['(]?[+-]?\.?[0-9](?!.*[^\W\d]{3})")
DATE_OR_TIME = re.compile(
    r"[0-9]+([-/.:])([0-9]+|[A-Za-z]{3})\1[0-9]+([ T.,].*)?|[0-9]+:[0-9]+|[0-9]+ days .*"
)

_FULL_WIDTH = {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}
_CLEANING = (
    _FULL_WIDTH | {"−": "-", "–": "-", "\xa0": " "} | dict.fromkeys("[]\ufeff\u200b\x1a", "")
)
_UNCLEAN = re.compile(f"[{re.escape(''.join(_CLEANING))}]")
_BRACKETED_UNIT = re.compile(r"\[([^\d\s\[\],;]{1,12})\]")
_PAIR = re.compile(rf"\( *([+-]?{_UNSIGNED}) *, *\+?(-?{_UNSIGNED}) *\)", re.IGNORECASE)
_NOT_BLANK = re.compile(r'[^\s,;|"]|^""$')  # Pandas writes a missing value in a lone column as "".
_TELLING_CHARACTERS = 2000  # of a long line

Lines = list[tuple[int, str]]  # with their numbers in the file


class Dialect(NamedTuple):
    delimiter: str | None = None  # None for runs of white space
    decimal_comma: bool = False

    def cells(self, line: str) -> list[str]:
        """The cells of a line, empty ones included."""
        if self.delimiter is None:
            return [cell.strip('"') for cell in _SPACED_SIGN.sub(r"\1", line).split()]
        cells = line.split(self.delimiter)
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> complex | None:
        """The value of a cell, or None if it holds no number."""
        if self.decimal_comma:
            cell = "" if "." in cell else cell.replace(",", ".")
        cell = cell.lower().lstrip("'")
        if _REAL.fullmatch(cell):
            return float(cell)
        is_enclosed = cell.startswith("(") and cell.endswith(")")
        cell = _SPACED_SIGN.sub(r"\1", cell.strip("() ")).replace("+-", "-").replace("i", "j")
        cell = cell.replace("*j", "j")
        if _REAL.fullmatch(cell):  # half of a tuple; spreadsheets write −1.5 as (1.5)
            return None if is_enclosed else float(cell)
        return complex(cell) if _COMPLEX.fullmatch(cell) and cell != "j" else None


def with_content(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines that hold more than separators, cleaned."""
    return ((number, cleaned) for number, line in lines if (cleaned := _clean(line)))


def _clean(line: str) -> str:
    """A line with plain characters and `(re,im)` as one number; empty if it has no content."""
    if _UNCLEAN.search(line):
        line = _UNCLEAN.sub(lambda found: _CLEANING[found[0]], _BRACKETED_UNIT.sub(r"(\1)", line))
    # A lone "(0, 0.5)" is a printed tuple, whose two columns may as well be time and value.
    if "(" in line and not (", " in line and _PAIR.fullmatch(line.strip())):
        line = _PAIR.sub(r"(\1+\2j)", line)
    line = line.rstrip(" \n\f")
    return line if _NOT_BLANK.search(line) else ""


def looks_numeric(cell: str) -> bool:
    """Tell a number, be it damaged or missing, from text and dates."""
    word = cell[:80].lower().partition(" ")[0]
    if _NUMBER_START.match(word):
        return not DATE_OR_TIME.fullmatch(cell)
    return bool(_MISSING.fullmatch(word)) or Dialect().number(cell) is not None


def is_comment(line: str) -> bool:
    """Tell a comment from a row that starts with a spreadsheet's #N/A."""
    line = line.lstrip()
    return line.startswith(("#", "%", "//")) and not looks_numeric(re.split("[,;\t]", line)[0])


def numeric_words(line: str) -> list[bool]:
    """For each of the first words of a line, whether it is a number in some dialect."""
    words = _WORD.findall(_SPACED_SIGN.sub(r"\1", _start(line)))
    return [Dialect().number(word) is not None for word in words]


def detect_dialect(rows: Lines, commas_separate: bool) -> Dialect:
    """Return the dialect of some typical rows, or raise if they have two readings."""
    rows = [(number, _start(line).strip(" ")) for number, line in rows]
    bare = [re.sub('"[^"]*"', "0", line) for _, line in rows]
    delimiter = next((mark for mark in ";|" if 2 * sum(mark in x for x in bare) >= len(bare)), None)
    text = "\n".join(line.strip() for line in bare)
    is_tabbed = "\t" in text or (any(line.endswith("\t") for line in bare) and " " not in text)
    if delimiter is None and is_tabbed and not re.search(r"[0-9],\s", text):
        delimiter = "\t"
    if delimiter is None and any("," in line for _, line in rows):
        delimiter = "," if _are_commas_delimiters(rows, commas_separate) else None

    split = Dialect(delimiter).cells
    commas = [
        (number, cell)
        for number, line in rows
        for cell in split(line)
        if "," in cell and " " not in cell and looks_numeric(cell)
    ]
    grouped = [each for each in commas if "." in each[1]]
    if delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        grouped = commas
    for number, cell in grouped[:1]:
        raise ValueError(
            f"line {number}: {cell[:40]!r} may have a thousands separator; write plain decimal "
            "numbers"
        )
    return Dialect(delimiter, bool(commas))


def _start(line: str) -> str:
    if len(line) <= _TELLING_CHARACTERS:
        return line
    return re.sub(r"[\s,;|]+[^\s;|]{0,60}$", "", line[:_TELLING_CHARACTERS])


def _are_commas_delimiters(rows: Lines, by_default: bool) -> bool:
    """Tell `0.5,1` from `0,5` and `0,5 -1,25`, where every comma sits inside a number."""
    text, spaced = "\n".join(line for _, line in rows), Dialect(decimal_comma=True)
    words = [word for _, line in rows for word in spaced.cells(line) if re.search("[0-9]", word)]
    if (
        any("," in quoted for quoted in text.split('"')[1::2])
        or re.search(r"(?<![0-9]),|,(?![0-9])", text)
        or any(spaced.number(word) is None for word in words if "," in word or looks_numeric(word))
    ):
        return True
    if len(words) > len(rows) or any(map(_PROVES_DECIMAL_COMMA.fullmatch, words)):
        return False
    if not by_default and all("," in line for _, line in rows):
        raise ValueError(
            f"line {rows[0][0]}: {rows[0][1][:40]!r} may be two columns or a decimal comma; add "
            "the header line I,Q or write the numbers with a decimal point"
        )
    return by_default
