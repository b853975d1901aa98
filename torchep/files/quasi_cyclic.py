"""AFF3CT's `.qc` format: a table of cyclic shifts, and optionally a puncturing line."""

import numpy as np
from scipy.sparse import coo_array

from torchep.files.integers import Line, check_range, line_error
from torchep.files.text import StrPath
from torchep.limits import MAX_CODE_EDGES, MAX_CODE_LENGTH


def parse_quasi_cyclic(path: StrPath, lines: list[Line]) -> tuple[coo_array, np.ndarray]:
    """Return the matrix and the punctured positions."""
    header, *body = lines
    if header.values.size != 3:
        raise line_error(
            path,
            header.number,
            f"expected 3 numbers (block columns, block rows, block size), got {header.values.size}",
        )
    check_range(path, header.number, "each size", header.values, 1, MAX_CODE_LENGTH)
    block_columns, block_rows, size = header.values.tolist()
    shape = block_rows * size, block_columns * size
    check_range(path, header.number, "blocks × block size", np.array(shape), 1, MAX_CODE_LENGTH)

    for line in body[: block_rows + 1]:
        if line.values.size != block_columns:
            message = f"expected {block_columns} numbers, got {line.values.size}"
            raise line_error(path, line.number, message)
    if len(body) < block_rows:
        message = f"the file ends after {len(body)} of {block_rows} rows of shifts; truncated?"
        raise line_error(path, lines[-1].number, message)
    table, rest = body[:block_rows], body[block_rows:]
    for line in table:
        check_range(path, line.number, "a shift", line.values, -1, size - 1)
    punctured = np.empty(0, np.int64)
    if rest:
        check_range(path, rest[0].number, "a puncturing flag", rest[0].values, 0, 1)
        punctured = np.flatnonzero(np.repeat(rest[0].values == 0, size))
    if rest[1:]:
        raise line_error(path, rest[1].number, "expected nothing after the puncturing flags")

    shifts = np.stack([line.values for line in table])
    row, column = np.nonzero(shifts >= 0)
    edges = row.size * size
    check_range(path, header.number, "the number of ones", np.array([edges]), 1, MAX_CODE_EDGES)
    within = np.arange(size)
    rows = row[:, None] * size + within
    columns = column[:, None] * size + (within + shifts[row, column][:, None]) % size
    places = rows.ravel(), columns.ravel()
    return coo_array((np.ones(edges, np.uint8), places), shape=shape), punctured
