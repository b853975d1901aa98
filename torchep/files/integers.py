"""Lines of whole numbers, as the text formats for codes have them."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from torchep.files.errors import line_error
from torchep.files.text import StrPath, open_text

_COMMENT = re.compile(r"#(?!N/A|[A-Z]+(?:/0)?[!?])|%|//")
_SEPARATORS = str.maketrans(dict.fromkeys(',;"[]{}\ufeff\x1a', " ") | dict.fromkeys("−–", "-"))
_ASSIGNMENT = re.compile(r"^[^\[\]{}]*=\s*(?=[\[{])|\.\.\.\s*$")
_DECIMAL_COMMAS = re.compile(r"(\s*[+-]?[0-9]+,0+([eE]\+?0+)?(\s*;|\s|$))+[\s;]*")
_LONE_DASH = re.compile(r"(?<!\S)-(?!\S)")
_PLAIN = re.compile(r"[0-9eE+\-.\s]*")
_BITS = re.compile(r"[01]{4,}")


class Line(NamedTuple):
    """The integers of one line, and its number in the file."""

    number: int
    values: np.ndarray


def read_integer_lines(path: StrPath) -> list[Line]:
    """Read every line of numbers, passing over comments, blank lines and a title.

    A matrix may also be written as source code, with a dash for −1, or as strings of 0 and 1.
    """
    lines: list[Line] = []
    in_brackets = are_strings = False
    with open_text(path) as stream:
        for number, text in enumerate(stream, 1):
            text = text if text.isascii() else unicodedata.normalize("NFKC", text)
            text = _ASSIGNMENT.sub("", _COMMENT.split(text, 1)[0])
            in_brackets |= "[" in text and not re.search(r"[^\W\deE]", text)
            if _DECIMAL_COMMAS.fullmatch(text[:200].rpartition(",")[0] + ",0") and ",0" in text:
                text = (
                    text.replace(",", ".") if re.search(r"[;\s][+-]?[0-9]", text.strip()) else text
                )
            for row in re.split(r";|[\]}]\s*,", text) if in_brackets else [text]:
                row = row.translate(_SEPARATORS)
                # In an alist, 1000 can stand alone on a line, but not before the third.
                is_string = _BITS.fullmatch(row.strip()) and (len(lines) < 2 or are_strings)
                are_strings |= bool(is_string)
                values = _integers(" ".join(row.strip()) if is_string else row)
                if values is not None and values.size:
                    lines.append(Line(number, values))
                elif values is None and (lines or not _is_title(row.split())):
                    wrong = next(word for word in row.split() if _integers(word) is None)
                    raise line_error(path, number, f"expected whole numbers, got {wrong[:40]!r}")
    if not lines:
        raise ValueError(f"{path}: the file holds no line of numbers")
    return lines


def _integers(text: str) -> np.ndarray | None:
    if not _PLAIN.fullmatch(text):
        return None
    try:
        values = np.array(_LONE_DASH.sub("-1", text).split(), np.float64)
    except ValueError:
        return None
    is_whole = (np.abs(values) < 2**53).all() and (values == values.round()).all()
    return values.astype(np.int64) if is_whole else None


def _is_title(words: list[str]) -> bool:
    """A damaged first row of a matrix must not pass for one."""
    numbers = [_integers(word) is not None for word in words]
    has_words = any(re.search(r"[^\W\d]{2}", word) for word in words)
    return not any(numbers) or (has_words and 2 * sum(numbers) <= len(words) + (not numbers[0]))


def check_range(
    path: StrPath, numbers: np.ndarray | int, name: str, values: np.ndarray, low: int, high: int
) -> None:
    """Raise for the first of `values` outside low…high; `numbers` are their line numbers."""
    for index in np.flatnonzero((values < low) | (values > high))[:1]:
        number = np.broadcast_to(numbers, values.shape)[index]
        raise line_error(path, number, f"{name} must be {low} to {high:,}, got {values[index]:,}")
