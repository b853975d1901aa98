"""MatrixMarket, dense and sparse.

`scipy.io.mmread` is not used: it reads `0,5` as 0 and `1x` as 1, and only UTF-8.
"""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from torchep.files.blocks import from_entries, parse_numbers
from torchep.files.text import open_text
from torchep.files.variables import Variable
from torchep.limits import MAX_TABLE_BYTES

BANNER = re.compile(
    r"^[^\S\n]*%(?:%MatrixMarket| ?MatrixMarket(?=\s+matrix\s+(?:array|coord)))(.*)",
    re.IGNORECASE | re.MULTILINE,
)
_SIZES = re.compile(r"^[^\S\n]*[^%\s].*", re.MULTILINE)
_PARTS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_MIRRORS: dict[str, Any] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}


def matrix_market_variables(path: Path) -> list[Variable]:
    """Describe the one matrix of the file."""
    with open_text(path, limit=MAX_TABLE_BYTES) as stream:
        text = stream.read()
    banner = BANNER.search(text)
    assert banner is not None
    words = banner[1].lower().split()
    _, form, field, symmetry = [*words, "", "", "", ""][:4]
    if form not in ("array", "coordinate") or field not in _PARTS or symmetry not in _MIRRORS:
        raise ValueError(f"the MatrixMarket type {' '.join(words)[:60]!r} is not known")
    line = _SIZES.search(text, banner.end())
    sizes = line[0].split() if line else []
    if not line or len(sizes) != 2 + (form == "coordinate") or not "".join(sizes).isdecimal():
        raise ValueError(
            f"expected the sizes of a MatrixMarket {form}, got {' '.join(sizes)[:40]!r}"
        )
    rows, columns, *count = map(int, sizes)
    if symmetry != "general" and rows != columns:
        raise ValueError(f"a {symmetry} matrix must be square, got {rows:,} × {columns:,}")
    load = partial(_load, text[line.end() :], (rows, columns), count, _PARTS[field], symmetry)
    return [Variable("matrix", (rows, columns), load)]


def _load(text: str, shape: tuple[int, int], count: list[int], parts: int, symmetry: str) -> Any:
    mirror, skew = _MIRRORS[symmetry], int(symmetry == "skew-symmetric")
    if count:
        entries = parse_numbers(text, count[0] * (2 + parts), "the matrix").reshape(-1, 2 + parts)
    else:  # column by column, and of a symmetric matrix only the lower half
        size = shape[0] * (shape[0] + 1 - 2 * skew) // 2 if mirror else shape[0] * shape[1]
        values = parse_numbers(text, size * parts, "the matrix")
        if not mirror:
            return (values.view(complex) if parts == 2 else values).reshape(shape, order="F")
        columns, rows = np.triu_indices(shape[0], skew)
        entries = np.column_stack([rows + 1, columns + 1, values.reshape(-1, parts)])
    matrix = from_entries(entries, shape)
    if mirror:
        other = sparse.tril(matrix, -1).T + sparse.triu(matrix, 1).T
        other.data = mirror(other.data)
        matrix = sparse.coo_array(matrix + other)
    return matrix
