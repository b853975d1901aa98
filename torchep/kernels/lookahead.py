"""Each symbol's Gaussian posterior given the later ones: the block equalizer's factor."""

from typing import Any

from torchep.kernels.block import allocate_factor, factorise, set_normal_equations
from torchep.kernels.lanes import LANES, conj, store
from torchep.kernels.runtime import kernel
from torchep.kernels.tiles import allocate_tile, load_tile


@kernel
def look_ahead(start: int, stop: int, channel: Any, site: Any, result: Any) -> None:
    """Set `result`: precisions [B, N], means [B, N] and slopes [B, N·(L − 1)]."""
    symbols = site[0].shape[1]
    tile = y, h, precision, shift = allocate_tile(channel, symbols)
    memory = h.shape[2] - 1
    factor = columns, pivots, targets, inverses = allocate_factor(symbols, memory, y[0, 0])
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        set_normal_equations(y, h, factor)
        factorise(precision, shift, factor)
        for k in range(symbols):
            store(result[0], row, k, pivots[k] + precision[k])
            store(result[1], row, k, (targets[k] + shift[k]) * inverses[k])
            for d in range(memory):
                store(result[2], row, k * memory + d, conj(columns[k, d]) * inverses[k])
