"""Layered sum-product decoding, in the two layouts of `torchep.kernels.seats`."""

from typing import Any

import numpy as np

from torchep.kernels.lanes import (
    LANES,
    constant,
    gather,
    lane,
    load,
    log,
    mask_bits,
    mask_of,
    numbers,
    store,
    where,
    zeros,
)
from torchep.kernels.layers import allocate_work, first_posterior, limited_channel, sweep
from torchep.kernels.nodes import allocate_messages
from torchep.kernels.runtime import inline, kernel, uncounted
from torchep.kernels.seats import FEW_FRAMES, members, move_lane, parity, seat, write_llrs


@uncounted
def _tally(syndrome: Any, check: int, failing: int, counts: Any) -> tuple[Any, Any]:
    """Store the lanes in which a check fails. Count them, and those in which it has changed."""
    (weight, changes), changed = counts, failing ^ syndrome[check]
    syndrome[check] = failing
    return where(mask_of(failing), weight + 1.0, weight), where(
        mask_of(changed), changes + 1.0, changes
    )


@inline
def _stops(frame: int, tie: bool, counts: Any, before: float, rule: Any, results: Any) -> bool:
    """Count an iteration, after which `counts` checks fail and have changed."""
    (max_iterations, early_stop, factor, margin), (_, _, converged, iterations) = rule, results
    weight, changes = counts
    iterations[frame] += 1
    converged[frame] = weight == 0 and not tie
    stalled = weight >= before and weight >= factor * changes + margin
    return iterations[frame] == max_iterations or (early_stop and (converged[frame] or stalled))


@uncounted
def _write(llr: Any, frame: int, first: int, posterior: Any, results: Any) -> None:
    """Set a frame's LLRs from variable `first` on."""
    given = load(llr[frame], first, 0)
    extrinsic = log(posterior) - limited_channel(given)
    write_llrs(results, frame, first, given, extrinsic)
    if mask_bits((given + extrinsic > 0.0) ^ (posterior > 1.0)):
        results[2][frame] = False


@uncounted
def _admit(llr: Any, frames: Any, lanes: Any, columns: Any) -> None:
    """Start frame frames[i] in each lane i of `lanes`."""
    for first in range(0, len(columns), LANES):
        for i in lanes:
            store(columns, first, i, first_posterior(load(llr[frames[i]], first, 0)))


@uncounted
def _release(llr: Any, frames: Any, lanes: Any, columns: Any, results: Any) -> None:
    for first in range(0, len(columns), LANES):
        for i in lanes:
            _write(llr, frames[i], first, load(columns, first, i), results)


@uncounted
def _syndrome_together(graph: Any, posteriors: Any, hard: Any, syndrome: Any) -> tuple[int, Any]:
    """Return the lanes in which some bit is a tie, and the counts of `_tally`."""
    ties, zero = mask_of(0), constant(posteriors[0], 0.0)
    for variable in range(len(hard)):
        hard[variable] = mask_bits(posteriors[variable] > 1.0)
        ties = ties | (posteriors[variable] == 1.0)
    counts = zero, zero
    for check in range(len(syndrome)):
        counts = _tally(syndrome, check, parity(graph[0], graph[1], hard, check), counts)
    return mask_bits(ties), counts


@inline
def _decode_together(
    start: int, stop: int, llr: Any, graph: Any, rule: Any, results: Any, state: Any
) -> tuple[Any, Any]:
    """Decode all but the last few frames. Return the lanes of those, and each lane's frame."""
    (starts, variables, _, _, largest_check), (posteriors, inverses) = graph, state
    zero, length = constant(inverses[0], 0.0), llr.shape[1]
    work, columns = allocate_work(largest_check, zero), numbers(posteriors)[:length]
    hard, syndrome = np.zeros(length, np.uint16), np.zeros(len(starts) - 1, np.uint16)
    frames, room = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
    waiting, busy, weights = start, 0, zero
    while waiting < stop or len(members(busy, room)) > FEW_FRAMES:
        fresh, waiting = seat(frames, busy, waiting, stop)
        if fresh:
            _admit(llr, frames, members(fresh, room), columns)
        sweep(starts, variables, posteriors, inverses, mask_of(fresh), work)
        before = where(mask_of(fresh), np.inf, weights)
        ties, (weights, changes) = _syndrome_together(graph, posteriors, hard, syndrome)
        busy, done = busy | fresh, 0
        for i in members(busy, room):
            counts = lane(weights, i), lane(changes, i)
            if _stops(frames[i], ties >> i & 1, counts, lane(before, i), rule, results):
                done |= 1 << i
        if done:
            _release(llr, frames, members(done, room), columns, results)
        busy &= ~done
    return members(busy, room), frames


@uncounted
def _syndrome_singly(graph: Any, posterior: Any, syndrome: Any) -> tuple[float, float]:
    starts, _, variables, filled = graph
    zero = constant(load(posterior, 0, 0), 0.0)
    counts = zero, zero
    for tile in range(len(syndrome)):
        failing = mask_of(0)
        for row in range(starts[tile], starts[tile + 1]):
            failing = failing ^ (gather(posterior, variables, row) > 1.0)
        counts = _tally(syndrome, tile, mask_bits(failing) & filled[tile], counts)
    weight, changes = 0.0, 0.0
    for i in range(LANES):
        weight, changes = weight + lane(counts[0], i), changes + lane(counts[1], i)
    return weight, changes


@inline
def _decode_singly(
    lanes: Any, frames: Any, llr: Any, graphs: Any, rule: Any, results: Any, begun: Any
) -> None:
    """Finish frame frames[i] for each i of `lanes`, from lane i of `begun` if it has begun."""
    starts, check_edges, variables, filled = graphs[1]
    like, length = begun[1][0], llr.shape[1]
    inverses, work = zeros((starts[-1],), like), allocate_work(graphs[0][4], like)
    posterior, syndrome = np.empty(length, llr.dtype), np.zeros(len(filled), np.uint16)
    for i in lanes:
        frame, before = frames[i], np.inf
        if results[3][frame]:
            for first in range(0, length, LANES):
                store(posterior, first, 0, load(numbers(begun[0])[:length], first, i))
            move_lane(begun[1], i, check_edges, inverses)
            before = _syndrome_singly(graphs[1], posterior, syndrome)[0]
        else:
            for first in range(0, length, LANES):
                store(posterior, first, 0, first_posterior(load(llr[frame], first, 0)))
            for row in range(len(inverses)):
                inverses[row] = constant(like, 1.0)
        while True:
            sweep(starts, variables, posterior, inverses, mask_of(0), work)
            counts, ties = _syndrome_singly(graphs[1], posterior, syndrome), mask_of(0)
            for first in range(0, length, LANES):
                ties = ties | (load(posterior, first, 0) == 1.0)
            if _stops(frame, mask_bits(ties), counts, before, rule, results):
                break
            before = counts[0]
        for first in range(0, length, LANES):
            _write(llr, frame, first, load(posterior, first, 0), results)


@kernel
def decode_layered(start: int, stop: int, llr: Any, graphs: Any, rule: Any, results: Any) -> None:
    """The arguments are those of `sum_product.decode`."""
    together, like = stop - start > FEW_FRAMES, load(llr, 0, 0)
    state = (
        allocate_messages(llr.shape[1] * together, like),
        allocate_messages(graphs[0][0][-1] * together, like),
    )
    if together:
        lanes, frames = _decode_together(start, stop, llr, graphs[0], rule, results, state)
    else:
        lanes, frames = np.arange(stop - start), np.arange(start, stop)
    if len(lanes):
        _decode_singly(lanes, frames, llr, graphs, rule, results, state)
