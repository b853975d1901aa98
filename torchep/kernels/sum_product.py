"""Flooding sum-product decoding, in two layouts that give the same bits and LLRs.

Together, each lane holds a frame, and takes the next waiting one as soon as its own is done.
Singly, the lanes hold nodes of one frame, which is slower for each edge but leaves no lane idle.
"""

from typing import Any

import numpy as np

from torchep.kernels.lanes import (
    LANES,
    constant,
    gather,
    lane,
    load,
    mask_of,
    scatter,
    where,
    zeros,
)
from torchep.kernels.nodes import (
    allocate_messages,
    as_llr,
    opening,
    update_checks,
    update_variables,
)
from torchep.kernels.runtime import inline, kernel

_ALL_LANES = (1 << LANES) - 1


@inline
def _unsatisfied(starts: Any, edge_variables: Any, hard: Any, failing: int) -> int:
    """Add to `failing` the lanes with a non-zero syndrome."""
    for check in range(len(starts) - 1):
        if failing == _ALL_LANES:
            break
        parity = 0
        for edge in range(starts[check], starts[check + 1]):
            parity ^= hard[edge_variables[np.uint64(edge)]]
        failing |= parity
    return failing


@inline
def _admit(
    llr: Any, frames: Any, lanes: Any, starts: Any, edges: Any, channel: Any, messages: Any
) -> None:
    """Start frame frames[i] in each lane i of `lanes`."""
    fresh = mask_of(0)
    for i in lanes:
        fresh = fresh | mask_of(1 << i)
    for variable in range(len(channel)):
        first, last, value = starts[variable], starts[variable + 1], constant(channel[0], 0.0)
        for i in lanes:
            value = where(mask_of(1 << i), llr[np.uint64(frames[i]), variable], value)
        own, message = opening(value, last - first)
        channel[variable] = where(fresh, own, channel[variable])
        for edge in range(first, last):
            scatter(messages, edges, edge, where(fresh, message, gather(messages, edges, edge)))


@inline
def _release(extrinsic_llr: Any, frames: Any, lanes: Any, starts: Any, extrinsic: Any) -> None:
    """Write out the extrinsic LLRs of frame frames[i] for each lane i of `lanes`."""
    for variable in range(len(extrinsic)):
        value = as_llr(extrinsic[variable], starts[variable + 1] - starts[variable])
        for i in lanes:
            extrinsic_llr[np.uint64(frames[i]), variable] = lane(value, i)


@inline
def _decode_together(start: int, stop: int, llr: Any, graph: Any, rule: Any, results: Any) -> None:
    (max_iterations, early_stop), (extrinsic_llr, converged, iterations) = rule, results
    check_starts, edge_variables, variable_starts, variable_edges, largest_check = graph
    like, length = load(llr, 0, 0), llr.shape[1]
    channel, extrinsic = zeros((length,), like), zeros((length,), like)
    messages, before = allocate_messages(check_starts[-1], like), zeros((largest_check, 2), like)
    hard = np.zeros(length, np.uint16)
    frames, changing = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
    waiting, idle = start, _ALL_LANES
    while waiting < stop or idle != _ALL_LANES:
        count = 0
        for i in range(LANES):
            if idle >> i & 1 and waiting < stop:
                frames[i], iterations[waiting], changing[count] = waiting, 0, i
                idle, waiting, count = idle & ~(1 << i), waiting + 1, count + 1
        if count:
            _admit(
                llr, frames, changing[:count], variable_starts, variable_edges, channel, messages
            )

        update_checks(check_starts, messages, before)
        ties = update_variables(variable_starts, variable_edges, channel, messages, extrinsic, hard)
        failing = _unsatisfied(check_starts, edge_variables, hard, ties | idle)

        count = 0
        for i in range(LANES):
            if idle >> i & 1:
                continue
            frame = frames[i]
            iterations[frame] += 1
            converged[frame] = not failing >> i & 1
            if iterations[frame] == max_iterations or (early_stop and converged[frame]):
                changing[count], idle, count = i, idle | 1 << i, count + 1
        if count:
            _release(extrinsic_llr, frames, changing[:count], variable_starts, extrinsic)


@inline
def _is_codeword(starts: Any, edge_places: Any, hard: Any) -> bool:
    for check in range(len(starts) - 1):
        parity = 0
        for edge in range(starts[check], starts[check + 1]):
            place = np.int64(edge_places[np.uint64(edge)])
            parity ^= hard[np.uint64(place // LANES)] >> place % LANES
        if parity & 1:
            return False
    return True


@inline
def _decode_singly(start: int, stop: int, llr: Any, graphs: Any, rule: Any, results: Any) -> None:
    (max_iterations, early_stop), (extrinsic_llr, converged, iterations) = rule, results
    plain_starts, _, _, _, largest_check = graphs[0]
    check_starts, starts, edges, variables, edge_places = graphs[1]
    like, tiles = load(llr, 0, 0), len(variables)
    channel, extrinsic = zeros((tiles,), like), zeros((tiles,), like)
    messages, before = allocate_messages(check_starts[-1], like), zeros((largest_check, 2), like)
    hard = np.zeros(tiles, np.uint16)
    for frame in range(start, stop):
        for tile in range(tiles):
            degree = starts[tile + 1] - starts[tile]
            channel[tile], message = opening(gather(llr[frame], variables, tile), degree)
            for row in range(starts[tile], starts[tile + 1]):
                scatter(messages, edges, row, message)
        for iteration in range(max_iterations):
            update_checks(check_starts, messages, before)
            ties = update_variables(starts, edges, channel, messages, extrinsic, hard)
            iterations[frame] = iteration + 1
            converged[frame] = ties == 0 and _is_codeword(plain_starts, edge_places, hard)
            if early_stop and converged[frame]:
                break
        for tile in range(tiles):
            value = as_llr(extrinsic[tile], starts[tile + 1] - starts[tile])
            scatter(extrinsic_llr[frame], variables, tile, value)


@kernel
def decode(
    start: int, stop: int, llr: Any, graphs: Any, singly: bool, rule: Any, results: Any
) -> None:
    """Decode llr[start:stop] ([frames, n]), given the plain graph and the tiled one.

    `rule` is (max_iterations, early_stop) and `results` is (extrinsic LLRs, converged, iterations).
    Both layouts are in one kernel, so that no batch size meets the compiler after the first call.
    """
    if singly:
        _decode_singly(start, stop, llr, graphs, rule, results)
    else:
        _decode_together(start, stop, llr, graphs[0], rule, results)
