"""How frames take turns in the decoder's lanes. A set of lanes is an integer, lane i in bit i.

Together, each lane holds a frame, and takes the next waiting one as soon as its own is done.
Singly, the lanes hold nodes of one frame, which is slower for each edge but leaves no lane idle.
The last few frames move from the first layout to the second. Both give the same bits and LLRs.
"""

from typing import Any

import numpy as np

from torchep.kernels.lanes import LANES, numbers, store
from torchep.kernels.runtime import inline, uncounted

ALL_LANES = (1 << LANES) - 1
# Up to this many frames are decoded sooner one by one than in a mostly empty tile.
FEW_FRAMES = 5


@inline
def seat(frames: Any, busy: int, waiting: int, stop: int) -> tuple[int, int]:
    """Give idle lanes the frames from `waiting` on. Return those lanes and the next frame."""
    fresh = 0
    for i in range(LANES):
        if not busy >> i & 1 and waiting < stop:
            frames[i], fresh, waiting = waiting, fresh | 1 << i, waiting + 1
    return fresh, waiting


@inline
def members(lanes: int, room: Any) -> Any:
    """The numbers of these lanes, in the start of `room`."""
    count = 0
    for i in range(LANES):
        if lanes >> i & 1:
            room[count], count = i, count + 1
    return room[:count]


@inline
def move_lane(messages: Any, lane: int, check_edges: Any, tiled: Any) -> None:
    """Spread one frame's messages over the lanes of `tiled`."""
    source, target = numbers(messages), numbers(tiled)
    for row in range(len(check_edges)):
        for i in range(LANES):
            target[row, i] = source[check_edges[row, i], np.uint64(lane)]


@uncounted
def write_llrs(results: Any, frame: int, first: int, given: Any, extrinsic: Any) -> None:
    """Set a frame's posterior and extrinsic LLRs, from variable `first` on."""
    store(results[0][frame], first, 0, given + extrinsic)
    store(results[1][frame], first, 0, extrinsic)


@uncounted
def parity(starts: Any, edge_variables: Any, hard: Any, check: int) -> int:
    """The lanes in which this check fails, given the lanes `hard` in which each bit is one."""
    first, last, failing = np.uint64(starts[check]), np.uint64(starts[check + 1]), 0
    if last - first == 6:
        for i in range(6):
            failing ^= hard[edge_variables[first + np.uint64(i)]]
    else:
        for edge in range(first, last):
            failing ^= hard[edge_variables[edge]]
    return failing
