"""The block equalizer's pass: elimination from the first symbol on, then absorption from the last.

A long frame's factor would lie far beyond the cache. It is made a segment at a time instead, and
made again on the way back from the few rows saved at each border, with the same result bit for bit.
Segment j holds symbol j·span + k in row k. The rows before `lead` belong to the first alone.
"""

from typing import Any

from torchep.kernels.block import absorb, allocate_factor, allocate_window, eliminate, set_equation
from torchep.kernels.lanes import LANES, prefetch
from torchep.kernels.runtime import inline, kernel, uncounted
from torchep.kernels.tiles import allocate_square, allocate_tile, load_tile, store_columns

# Frames longer than this are cut. With more taps than this, arithmetic costs more than memory.
LONG_FRAME, FEW_TAPS = 2048, 9
# A multiple of every such window's ring, so that a symbol has the same slot in any segment.
SPAN = 128
# Symbols are fetched into the cache this many steps early.
_AHEAD = 4


@uncounted
def _prefetch_symbol(k: int, precision: Any, shift: Any, factor: Any) -> None:
    """The factor is swept in too many streams for the processor to foresee."""
    columns, pivots, targets, inverses = factor
    for d in range(columns.shape[1]):
        prefetch(columns, k * columns.shape[1] + d)
    prefetch(pivots, k)
    prefetch(targets, k)
    prefetch(inverses, k)
    prefetch(precision, k)
    prefetch(shift, k)


@uncounted
def _copy_rows(source: Any, first: int, target: Any, place: int) -> None:
    """Copy the equations that elimination has begun to change, one for each symbol of memory."""
    memory = source[0].shape[1]
    for k in range(min(memory, len(source[0]) - first, len(target[0]) - place)):
        for d in range(memory):
            target[0][place + k, d] = source[0][first + k, d]
        target[1][place + k], target[2][place + k] = source[1][first + k], source[2][first + k]


@inline
def _solve(tile: Any, span: int, room: Any, borders: Any, window: Any) -> None:
    """Replace the tile's precisions and shifts with the extrinsic variances and means."""
    y, h, symbols, memory, lead = tile[0], tile[1], len(tile[2]), room[0].shape[1], len(window[1])
    last = max(symbols - lead - 1, 0) // span
    for turn in range(2 * last + 1):
        segment = min(turn, 2 * last - turn)
        first, rows = segment * span, symbols - segment * span
        factor = room[0][:rows], room[1][:rows], room[2][:rows], room[3][:rows]
        precision, shift = tile[2][first:], tile[3][first:]
        low, high = lead if segment else 0, min(lead + span, rows)
        if segment:
            _copy_rows(borders, (segment - 1) * memory, factor, low)
        # Each equation is set just before elimination reaches it, which saves a pass over memory.
        for k in range(low + memory if segment else 0, high + memory):
            _prefetch_symbol(k + _AHEAD, precision, shift, factor)
            if k < rows:
                set_equation(k, first + k, y, h, factor)
            if k >= memory:
                eliminate(k - memory, precision, shift, factor)
        if turn < last:
            _copy_rows(factor, high, borders, segment * memory)
            continue
        for k in range(high - 1, low - 1, -1):
            _prefetch_symbol(k - _AHEAD, precision, shift, factor)
            shift[k], precision[k] = absorb(k, precision[k], shift[k], factor, window)


@kernel
def equalize(start: int, stop: int, channel: Any, site: Any, mean: Any, var: Any) -> None:
    """Set `mean` and `var` [B, N] to the extrinsics given `site` (precision, shift)."""
    symbols = mean.shape[1]
    tile = y, h, variances, means = allocate_tile(channel, symbols)
    memory, like = h.shape[2] - 1, y[0, 0]
    span = SPAN if symbols > LONG_FRAME and memory < FEW_TAPS else symbols
    window = allocate_window(memory, like)
    room = allocate_factor(min(len(window[1]) + span + 2 * memory, symbols), memory, like)
    borders = allocate_factor((symbols - 1) // span * memory, memory, like)
    for row in range(start, stop, LANES):
        load_tile(channel, site, row, tile)
        _solve(tile, span, room, borders, window)
        store_columns(mean, row, means, allocate_square(mean))
        store_columns(var, row, variances, allocate_square(var))
