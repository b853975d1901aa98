"""Radford Neal's `.pchk`: 32-bit integers, with each row's number negated before its columns."""

from pathlib import Path

import numpy as np

from torchep.files.blocks import from_entries
from torchep.files.text import file_size
from torchep.files.variables import Variable
from torchep.limits import MAX_TEXT_BYTES

PCHK_MARK = b"\x80P\0\0"


def pchk_variables(path: Path) -> list[Variable]:
    """Describe the one matrix of the file."""
    numbers = np.fromfile(path, "<i4", file_size(path, MAX_TEXT_BYTES) // 4).astype(np.int64)
    shape, body = tuple(numbers[1:3].tolist()), numbers[3:-1]
    if numbers[-1] != 0:
        raise ValueError("the .pchk file lacks its closing 0; truncated?")
    rows = -body[body < 0][np.cumsum(body < 0) - 1]
    entries = np.column_stack([rows, body])[body >= 0]
    return [Variable("matrix", shape, lambda: from_entries(entries, shape))]
