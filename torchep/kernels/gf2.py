"""Linear algebra over GF(2), 64 bits to a word."""

import numpy as np

from torchep.kernels.runtime import kernel

FRAMES_PER_WORD = 64


@kernel
def row_reduce(rows: np.ndarray, columns: int) -> np.ndarray:
    """Bring uint64 `rows` [R, W] to reduced echelon form in place; return the pivot columns.

    Column c is bit c % 64 of word c // 64. Only the first `columns` may become pivots.
    """
    count = rows.shape[0]
    pivots = np.empty(count, np.int64)
    rank = 0
    for column in range(columns):
        word, mask = column // 64, np.uint64(1) << np.uint64(column % 64)
        found = rank
        while found < count and not rows[found, word] & mask:
            found += 1
        if found == count:
            continue
        pivot, other = rows[rank, word:], rows[found, word:]
        for index in range(pivot.size):
            pivot[index], other[index] = other[index], pivot[index]
        for row in range(count):
            if row != rank and rows[row, word] & mask:
                other = rows[row, word:]
                for index in range(pivot.size):
                    other[index] ^= pivot[index]
        pivots[rank] = column
        rank += 1
    return pivots[:rank]


@kernel
def accumulate(values: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> None:
    """Do `values[target] ^= values[source]` for each pair in turn, on uint64 `values` [S, W]."""
    for pair in range(targets.size):
        target, source = values[targets[pair]], values[sources[pair]]
        for index in range(target.size):
            target[index] ^= source[index]


@kernel
def encode(
    start: int,
    stop: int,
    bits: np.ndarray,
    message_positions: np.ndarray,
    targets: np.ndarray,
    sources: np.ndarray,
    slots: int,
    transmitted_positions: np.ndarray,
    words: np.ndarray,
) -> None:
    """Encode uint8 `bits` [B, k] into `words` [B, sent], one frame on each bit of a uint64."""
    message = np.empty(bits.shape[1], np.uint64)
    values = np.empty(slots, np.uint64)
    sent = np.empty(words.shape[1], np.uint64)
    for first in range(start, stop, FRAMES_PER_WORD):
        lanes = min(FRAMES_PER_WORD, stop - first)
        message[:] = 0
        for lane in range(lanes):
            frame = bits[first + lane]
            for index in range(message.size):
                message[index] |= np.uint64(frame[index]) << np.uint64(lane)
        values[:] = 0
        for index in range(message.size):
            values[message_positions[index]] = message[index]
        for pair in range(targets.size):
            values[np.uint32(targets[pair])] ^= values[np.uint32(sources[pair])]
        for index in range(sent.size):
            sent[index] = values[transmitted_positions[index]]
        for lane in range(lanes):
            word = words[first + lane]
            for index in range(sent.size):
                word[index] = (sent[index] >> np.uint64(lane)) & np.uint64(1)
