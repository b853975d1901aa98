"""One checked form for parity-check matrices, whatever they arrive as."""

from typing import Any

import numpy as np
import torch
from scipy import sparse

from torchep.limits import MAX_CODE_EDGES, MAX_CODE_LENGTH


def as_parity_check(matrix: Any) -> sparse.csr_array:
    """Return a new uint8 CSR array with sorted indices from a dense or sparse 0/1 matrix."""
    if isinstance(matrix, torch.Tensor):
        matrix = _from_tensor(matrix.detach().cpu())
    elif not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"parity_check must be a matrix, got shape {tuple(matrix.shape)}")
    if max(matrix.shape) > MAX_CODE_LENGTH:
        raise ValueError(
            f"parity_check may have at most {MAX_CODE_LENGTH:,} rows and columns, "
            f"got shape {tuple(matrix.shape)}"
        )
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"parity_check must hold real numbers, got dtype {matrix.dtype}")
    if sparse.issparse(matrix):
        entries = sparse.coo_array(matrix, copy=True)
        entries.data = entries.data.astype(np.float64)  # Repeated entries must add up.
        entries.sum_duplicates()
        entries.eliminate_zeros()
    ones = entries.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    if not 0 < ones <= MAX_CODE_EDGES:
        raise ValueError(f"parity_check must have 1 to {MAX_CODE_EDGES:,} ones, got {ones:,}")

    if sparse.issparse(matrix):
        rows, columns, values = entries.row, entries.col, entries.data
    else:
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    for index in np.flatnonzero(values != 1)[:1]:
        raise ValueError(
            f"parity_check must hold only 0 and 1, got {values[index]:g} "
            f"at [{rows[index]}, {columns[index]}]"
        )
    places = rows.astype(np.int32), columns.astype(np.int32)
    result = sparse.csr_array((np.ones(len(values), np.uint8), places), shape=matrix.shape)
    result.sort_indices()
    return result


def _from_tensor(matrix: torch.Tensor) -> Any:
    if matrix.dtype == torch.bfloat16:
        matrix = matrix.float()
    if matrix.layout == torch.strided or matrix.ndim != 2:
        return matrix.to_dense().numpy()
    entries = matrix.to_sparse_coo().coalesce()
    values = entries.values() if entries.is_complex() else entries.values().double()
    return sparse.coo_array((values.numpy(), tuple(entries.indices().numpy())), shape=matrix.shape)
