"""Flooding sum-product decoding, in the two layouts of `torchep.kernels.seats`."""

from typing import Any

import numpy as np

from torchep.kernels.lanes import (
    LANES,
    gather,
    load,
    mask_of,
    numbers,
    scatter,
    store,
    where,
    zeros,
)
from torchep.kernels.nodes import (
    SMALL_VARIABLE,
    allocate_messages,
    as_llr,
    opening,
    update_checks,
    update_variables,
)
from torchep.kernels.runtime import inline, kernel, uncounted
from torchep.kernels.seats import (
    ALL_LANES,
    FEW_FRAMES,
    members,
    move_lane,
    parity,
    seat,
    write_llrs,
)


@uncounted
def _unsatisfied(starts: Any, edge_variables: Any, hard: Any, failing: int) -> int:
    """Add to `failing` the lanes with a non-zero syndrome."""
    for check in range(len(starts) - 1):
        if failing == ALL_LANES:
            break
        failing |= parity(starts, edge_variables, hard, check)
    return failing


@uncounted
def _admit(llr: Any, frames: Any, lanes: Any, large: Any, channel: Any) -> None:
    """Start frame frames[i] in each lane i of `lanes`."""
    for first in range(0, len(channel), LANES):
        for i in lanes:
            value = load(llr[frames[i]], first, 0)
            own = where(mask_of(large[first // LANES]), value, opening(value, 1)[0])
            store(channel, first, i, own)


@uncounted
def _release(llr: Any, frames: Any, lanes: Any, large: Any, extrinsic: Any, results: Any) -> None:
    """Write out the LLRs of frame frames[i] for each lane i of `lanes`."""
    for first in range(0, len(extrinsic), LANES):
        for i in lanes:
            value = load(extrinsic, first, i)
            value = where(mask_of(large[first // LANES]), value, as_llr(value, 1))
            write_llrs(results, frames[i], first, load(llr[frames[i]], first, 0), value)


@inline
def _decode_together(
    start: int, stop: int, llr: Any, graph: Any, rule: Any, results: Any, messages: Any
) -> tuple[Any, Any]:
    """Decode all but the last few frames. Return the lanes of those, and each lane's frame."""
    (max_iterations, early_stop, _, _), (_, _, converged, iterations) = rule, results
    check_starts, edge_variables, starts, edges, largest_check = graph
    like, length = messages[0], llr.shape[1]
    channel, extrinsic = zeros((length,), like), zeros((length,), like)
    before, hard = zeros((largest_check, 2), like), np.zeros(length, np.uint16)
    for variable in range(length):
        channel[variable] = like
    # Which of each 16 variables keep logarithms. As in `load`, the last one fills the last run.
    large = np.zeros(length // LANES + 1, np.uint16)
    for place in range(len(large) * LANES):
        variable = min(place, length - 1)
        if starts[variable + 1] - starts[variable] > SMALL_VARIABLE:
            large[place // LANES] |= 1 << place % LANES
    frames, room = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
    waiting, busy = start, 0
    while waiting < stop or len(members(busy, room)) > FEW_FRAMES:
        if busy:
            update_checks(check_starts, messages, before)
        # A fresh lane hears no check, so this turn gives it its opening messages.
        fresh, waiting = seat(frames, busy, waiting, stop)
        if fresh:
            _admit(llr, frames, members(fresh, room), large, numbers(channel))
        ties = update_variables(starts, edges, channel, messages, extrinsic, hard, fresh)
        failing = _unsatisfied(check_starts, edge_variables, hard, ties | ALL_LANES & ~busy)
        done = 0
        for i in members(busy, room):
            frame = frames[i]
            iterations[frame] += 1
            converged[frame] = not failing >> i & 1
            if iterations[frame] == max_iterations or (early_stop and converged[frame]):
                done |= 1 << i
        if done:
            _release(llr, frames, members(done, room), large, numbers(extrinsic), results)
        busy = busy & ~done | fresh
    return members(busy, room), frames


@uncounted
def _is_codeword(starts: Any, edge_places: Any, hard: Any) -> bool:
    for check in range(len(starts) - 1):
        failing = 0
        for edge in range(starts[check], starts[check + 1]):
            place = np.int64(edge_places[np.uint64(edge)])
            failing ^= hard[np.uint64(place // LANES)] >> place % LANES
        if failing & 1:
            return False
    return True


@inline
def _decode_singly(
    lanes: Any, frames: Any, llr: Any, graphs: Any, rule: Any, results: Any, begun: Any
) -> None:
    """Finish frame frames[i] for each i of `lanes`, from lane i of `begun` if it has begun."""
    (max_iterations, early_stop, _, _), (_, extrinsic_llr, converged, iterations) = rule, results
    plain_starts, _, _, _, largest_check = graphs[0]
    check_starts, check_edges, starts, edges, variables, edge_places = graphs[1]
    like, tiles = begun[0], len(variables)
    channel, extrinsic = zeros((tiles,), like), zeros((tiles,), like)
    messages, before = allocate_messages(check_starts[-1], like), zeros((largest_check, 2), like)
    hard = np.zeros(tiles, np.uint16)
    for i in lanes:
        frame = frames[i]
        for tile in range(tiles):
            degree = starts[tile + 1] - starts[tile]
            channel[tile], message = opening(gather(llr[frame], variables, tile), degree)
            for row in range(starts[tile], starts[tile + 1]):
                scatter(messages, edges, row, message)
        if iterations[frame]:
            move_lane(begun, i, check_edges, messages)
        while iterations[frame] < max_iterations:
            update_checks(check_starts, messages, before)
            ties = update_variables(starts, edges, channel, messages, extrinsic, hard, 0)
            iterations[frame] += 1
            converged[frame] = ties == 0 and _is_codeword(plain_starts, edge_places, hard)
            if early_stop and converged[frame]:
                break
        for tile in range(tiles):
            value = as_llr(extrinsic[tile], starts[tile + 1] - starts[tile])
            scatter(extrinsic_llr[frame], variables, tile, value)
        for variable in range(llr.shape[1]):
            results[0][frame, variable] = llr[frame, variable] + extrinsic_llr[frame, variable]


@kernel
def decode(start: int, stop: int, llr: Any, graphs: Any, rule: Any, results: Any) -> None:
    """Decode llr[start:stop] ([frames, n]), given the plain graph and the tiled one.

    `rule` is a `Rule`. `results` is (posterior LLRs, extrinsic LLRs, converged, iterations), the
    last at zero.
    """
    together = stop - start > FEW_FRAMES
    messages = allocate_messages(graphs[0][0][-1] * together, load(llr, 0, 0))
    if together:
        lanes, frames = _decode_together(start, stop, llr, graphs[0], rule, results, messages)
    else:
        lanes, frames = np.arange(stop - start), np.arange(start, stop)
    if len(lanes):
        _decode_singly(lanes, frames, llr, graphs, rule, results, messages)
