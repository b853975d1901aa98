"""Lines of whole numbers, as the text formats for codes have them."""

import re
from typing import NamedTuple

import numpy as np

from torchep.files.text import StrPath, open_text

_COMMENT = re.compile(r"#|%|//")
_SEPARATORS = str.maketrans({",": " ", ";": " ", '"': " ", "\ufeff": " ", "\x1a": " ", "−": "-"})
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}(\.0*)?")


class Line(NamedTuple):
    """The integers of one line, and its number in the file."""

    number: int
    values: np.ndarray


def read_integer_lines(path: StrPath) -> list[Line]:
    """Read every line of numbers, passing over comments, blank lines and a title."""
    lines: list[Line] = []
    with open_text(path) as stream:
        for number, text in enumerate(stream, 1):
            words = _COMMENT.split(text, 1)[0].translate(_SEPARATORS).split()
            wrong = [word for word in words if not _INTEGER.fullmatch(word)]
            is_title = not lines and any(re.search(r"[^\W\d]{2}", word) for word in wrong)
            if wrong and not is_title:
                raise line_error(path, number, f"expected whole numbers, got {wrong[0][:40]!r}")
            if words and not wrong:
                lines.append(Line(number, np.array([int(word.split(".")[0]) for word in words])))
    if not lines:
        raise ValueError(f"{path}: the file holds no line of numbers")
    return lines


def line_error(path: StrPath, number: int, message: str) -> ValueError:
    """Return the error for a fault on one line of a file."""
    return ValueError(f"{path}, line {number}: {message}")


def check_range(
    path: StrPath, numbers: np.ndarray | int, name: str, values: np.ndarray, low: int, high: int
) -> None:
    """Raise for the first of `values` outside low…high; `numbers` are their line numbers."""
    for index in np.flatnonzero((values < low) | (values > high))[:1]:
        number = np.broadcast_to(numbers, values.shape)[index]
        raise line_error(path, number, f"{name} must be {low} to {high:,}, got {values[index]:,}")
