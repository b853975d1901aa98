"""MacKay's alist format: a sparse binary matrix, listed by columns and then again by rows."""

import numpy as np
from scipy.sparse import coo_array

from torchep.files.errors import line_error
from torchep.files.integers import Line, check_range
from torchep.files.text import StrPath
from torchep.limits import MAX_CODE_EDGES, MAX_CODE_LENGTH


def parse_alist(path: StrPath, lines: list[Line]) -> coo_array:
    """Return the matrix as the file has it. Lists may be padded with zeros, or wrapped."""
    header = lines[0]
    if header.values.size != 2:
        raise line_error(
            path,
            header.number,
            "an alist file starts with 2 numbers (columns and rows) and a .qc file with 3, "
            f"got {header.values.size}",
        )
    check_range(path, header.number, "each size", header.values, 1, MAX_CODE_LENGTH)
    columns, rows = header.values.tolist()
    values = np.concatenate([line.values for line in lines])
    numbers = np.repeat([line.number for line in lines], [line.values.size for line in lines])

    middle, end = 4 + columns, 4 + columns + rows
    if values.size < end:
        raise line_error(
            path, numbers[-1], f"the file ends within the {columns + rows:,} degrees; truncated?"
        )
    column_degrees, row_degrees = values[4:middle], values[middle:end]
    check_range(path, numbers[4:middle], "a column's degree", column_degrees, 0, rows)
    check_range(path, numbers[middle:end], "a row's degree", row_degrees, 0, columns)
    edges = int(column_degrees.sum())
    check_range(path, numbers[4], "the sum of the degrees", np.array([edges]), 1, MAX_CODE_EDGES)
    if row_degrees.sum() != edges:
        raise line_error(
            path,
            numbers[middle],
            f"the row degrees add up to {row_degrees.sum():,}, the column degrees to {edges:,}",
        )

    listed = end + np.flatnonzero(values[end:])
    degrees, values, numbers = values[4:end], values[listed], numbers[listed]
    _check_lengths(path, degrees, numbers, lines[-1].number)
    check_range(path, numbers[:edges], "a row index", values[:edges], 1, rows)
    check_range(path, numbers[edges:], "a column index", values[edges:], 1, columns)
    by_column = (values[:edges] - 1) * columns + np.repeat(np.arange(columns), column_degrees)
    by_row = np.repeat(np.arange(rows), row_degrees) * columns + values[edges:] - 1
    _check_halves(path, np.concatenate([by_column, by_row]), numbers, columns)
    return coo_array((np.ones(edges, np.uint8), np.divmod(by_row, columns)), shape=(rows, columns))


def _check_lengths(path: StrPath, degrees: np.ndarray, numbers: np.ndarray, last: int) -> None:
    """Compare the entries found, whose line numbers are `numbers`, with the declared degrees."""
    lines, found = np.unique(numbers, return_counts=True)
    declared, total = degrees[degrees > 0], degrees.sum()
    if found.size == declared.size:  # One list a line, so the line at fault can be named.
        for index in np.flatnonzero(found != declared)[:1]:
            raise line_error(
                path,
                lines[index],
                f"expected {declared[index]} indices, counted from 1, got {found[index]}",
            )
    if numbers.size < total:
        raise line_error(
            path, last, f"the file ends after {numbers.size:,} of {total:,} indices; truncated?"
        )
    if numbers.size > total:
        raise line_error(path, numbers[total], f"expected {total:,} indices, but more follow")


def _check_halves(path: StrPath, places: np.ndarray, numbers: np.ndarray, columns: int) -> None:
    """Check that both halves list the same flat `places`, each once."""

    def fail(index: int, message: str) -> ValueError:
        row, column = divmod(places[index], columns)
        return line_error(path, numbers[index], f"row {row + 1}, column {column + 1} {message}")

    by_column, by_row = np.split(places, 2)
    for offset, half in ((0, by_column), (by_column.size, by_row)):
        order = np.argsort(half, kind="stable")
        for index in order[1:][np.diff(half[order]) == 0][:1]:
            raise fail(offset + index, "is listed twice")
    for index in np.flatnonzero(~np.isin(by_column, by_row))[:1]:
        other = numbers[by_column.size + np.flatnonzero(~np.isin(by_row, by_column))[0]]
        raise fail(index, f"is not in the lists by row: the halves disagree (see line {other})")
