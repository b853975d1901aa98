"""Approximate triangulation of a sparse parity-check matrix (Richardson and Urbanke, 2001).

Most unknown bits follow from one check each, by back substitution. A few, the gap, have to be
treated as known; the checks left over, the core, then form a small dense system for them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from torchep.kernels import gf2
from torchep.limits import MAX_ENCODER_CORE


@dataclass(frozen=True)
class Triangulation:
    """Back substitution as pairs: in turn, bit `targets[i]` is XORed with bit `sources[i]`."""

    targets: np.ndarray
    sources: np.ndarray
    depths: np.ndarray  # of each pair, ascending; pairs of equal depth are independent
    solved: np.ndarray  # the columns that back substitution gives
    gap: np.ndarray
    core: csr_array

    def reduced_core(self) -> np.ndarray:
        """Return the core with the solved columns eliminated: packed columns, uint64 [n, W]."""
        entries = self.core.tocoo()
        columns = pack_entries(entries.col, entries.row, self.core.shape[::-1])
        # The transpose of a sequence of XORs is the reversed sequence with its ends swapped.
        gf2.accumulate(columns, self.sources[::-1].copy(), self.targets[::-1].copy())
        return columns


def triangulate(matrix: csr_array, unknown: np.ndarray) -> Triangulation:
    """Order the checks of `matrix` so that they solve as many `unknown` columns as possible."""
    by_column = matrix.tocsc()
    is_open = np.zeros(matrix.shape[1], bool)
    is_open[unknown] = True
    open_count = matrix @ is_open.astype(np.int64)
    depth = np.zeros(matrix.shape[1], np.int64)
    ready = np.flatnonzero(open_count == 1).tolist()
    used_rows, solved = [], []

    def close(column: int) -> None:
        is_open[column] = False
        rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]
        open_count[rows] -= 1
        ready.extend(rows[open_count[rows] == 1].tolist())

    while ready or open_count.any():
        row = ready.pop() if ready else np.where(open_count, open_count, matrix.nnz + 1).argmin()
        columns = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        waiting = columns[is_open[columns]]
        if waiting.size:
            depth[waiting[-1]] = depth[columns].max() + 1
            used_rows.append(row)
            solved.append(waiting[-1])
            for column in waiting:
                close(column)

    core_rows = np.setdiff1d(np.flatnonzero(np.diff(matrix.indptr)), used_rows)
    if core_rows.size > MAX_ENCODER_CORE:
        raise ValueError(
            f"parity_check is too dense to encode: {core_rows.size:,} checks need a dense solve; "
            f"the limit is {MAX_ENCODER_CORE:,}"
        )
    solved_columns = np.array(solved, np.int64)
    order = np.argsort(depth[solved_columns], kind="stable")
    entries = matrix[np.array(used_rows, np.int64)[order]].tocoo()
    targets = solved_columns[order][entries.row]
    others = entries.col != targets
    return Triangulation(
        targets=targets[others].astype(np.int32),
        sources=entries.col[others].astype(np.int32),
        depths=depth[targets[others]],
        solved=solved_columns,
        gap=np.setdiff1d(unknown, solved_columns),
        core=matrix[core_rows],
    )


def pack_entries(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the matrix of `shape` with ones at (rows, columns), packed as uint64 [R, W]."""
    packed = np.zeros((shape[0], -(-shape[1] // 64)), np.uint64)
    bits = np.uint64(1) << (columns % 64).astype(np.uint64)
    np.bitwise_or.at(packed, (rows, columns // 64), bits)
    return packed


def unpack(packed: np.ndarray, columns: int) -> np.ndarray:
    """Return the first `columns` bits of each row of uint64 `packed` [R, W], as uint8."""
    octets = np.ascontiguousarray(packed, "<u8").view(np.uint8)
    return np.unpackbits(octets, axis=1, count=columns, bitorder="little")


def transpose(packed: np.ndarray, columns: int) -> np.ndarray:
    """Transpose a packed matrix of `columns` columns, without unpacking all of it at once."""
    result = np.zeros((columns, -(-len(packed) // 64)), "<u8")
    for first in range(0, len(packed), 1024):
        bits = np.ascontiguousarray(unpack(packed[first : first + 1024], columns).T)
        octets = np.packbits(bits, axis=1, bitorder="little")
        result.view(np.uint8)[:, first // 8 : first // 8 + octets.shape[1]] = octets
    return result.astype(np.uint64, copy=False)
