"""List detection, one frame at a time, with a survivor in each lane.

The steps are those of `torchep.detectors.survivors`. Survivors are sorted by their symbols, newest
first, and a step's branches by label and then by survivor. So branches that merge are neighbours,
and the states that they enter are sorted again. Indices are unsigned to spare Numba's wraparound.
"""

from typing import Any

import numpy as np
from numpy import uint64 as index

from torchep.kernels.lanes import LANES, abs2, constant, exp, log, mask_bits, maximum
from torchep.kernels.lanes.across import (
    count_bits,
    lowest_bit,
    max_across,
    midway,
    read,
    spread,
    sum_across,
    write,
)
from torchep.kernels.runtime import inline, kernel

_NOBODY = -1e30
_WORD = 64


@inline
def _padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@inline
def _set_offsets(llr: Any, weight: Any, mean: Any, points: Any, offsets: Any) -> None:
    """What a label scores whatever the survivor: its log prior, less the site that stood for it."""
    offsets[0], filled = 0, 1
    for bit in range(len(llr) - 1, -1, -1):
        value = llr[index(bit)]
        for i in range(filled):
            offsets[index(filled + i)] = offsets[i] + min(value, 0)
            offsets[i] -= max(value, 0)
        filled *= 2
    for label in range(len(points)):
        gap = points[label] - mean
        offsets[label] += weight * (gap.real * gap.real + gap.imag * gap.imag)


@inline
def _score(ahead: Any, points: Any, offsets: Any, state: Any, width: int, scores: Any) -> Any:
    """Set the log weight of every branch, and return the largest."""
    weight, mean, slopes = ahead
    history, log_weights, _ = state
    peak = constant(spread(weight), _NOBODY)
    for first in range(0, width, LANES):
        expected, before = spread(mean), read(log_weights, first)
        for d in range(len(slopes)):
            expected -= spread(slopes[d]) * read(history, d * len(log_weights) + first)
        for label in range(len(points)):
            score = before + offsets[label] - abs2(expected - spread(points[label])) * weight
            write(scores, label * width + first, score)
            peak = maximum(peak, score)
    return max_across(peak)


@inline
def _merge(
    chances: Any, peak: Any, floor: Any, size: int, width: int, groups: Any, live: Any, work: Any
) -> tuple[int, int]:
    """Turn scores into chances, and add up those above the floor by the state that they enter.

    Return the numbers of these branches, which `live` lists, and of the states.
    """
    masks, entered, owners, weights, founders = work
    word = 0
    for label in range(size):
        for first in range(0, width, LANES):
            branch = label * width + first
            chance = exp(read(chances, branch) - peak)
            write(chances, branch, chance)
            write(entered, branch, read(groups, first) + label * width)
            place = branch & (_WORD - 1)
            word = (word if place else 0) | mask_bits(chance > floor) << place
            masks[index(branch >> 6)] = word
    branches = 0
    for i in range((size * width + _WORD - 1) >> 6):
        word = masks[i]
        while word:
            live[index(branches)] = i * _WORD + lowest_bit(word)
            branches, word = branches + 1, word & (word - 1)
    for first in range(0, branches + LANES, LANES):
        write(weights, first, constant(spread(peak), 0.0))
    state, last = -1, chances.dtype.type(-1)
    for i in range(branches):
        branch = live[i]
        state, last = state + (entered[branch] != last), entered[branch]
        weights[index(state)] += chances[branch]
        founders[index(state)], owners[i] = branch, state
    return branches, state + 1


@inline
def _count_above(weights: Any, states: int, level: Any) -> int:
    count = 0
    for first in range(0, states, LANES):
        count += count_bits(mask_bits(read(weights, first) > level))
    return count


@inline
def _select(weights: Any, states: int, most: int, floor: Any, kept: Any, places: Any) -> int:
    """List the heaviest states in `kept`, ties from the first on. `places` is its inverse."""
    low = floor
    high = floor
    above = states
    if states > most:
        high, above = weights.dtype.type(len(places)), 0
    while above != most:
        level = midway(low, high)
        if level == low:
            break
        count = _count_above(weights, states, level)
        low = level if count > most else low
        high = high if count > most else level
        above = above if count > most else count
    if states > most and above < most:
        ties = most - above
        for state in range(states):
            if weights[state] == high and ties:
                ties -= 1
            elif weights[state] <= high:
                weights[state] = 0
        high = floor
    count = 0
    for state in range(states):
        is_kept = weights[state] > high
        kept[index(count)], places[state] = state, (count if is_kept else most)
        count += is_kept
    return count


@inline
def _advance(
    count: int, width: int, points: Any, chosen: Any, old: Any, state: Any, inverses: Any
) -> None:
    """Make survivors of the states that were kept. `inverses` is 1 / their share of the weight."""
    kept, weights, founders, parents = chosen
    history, log_weights, groups = state
    room = len(log_weights)
    write(inverses, _padded(count) - LANES, constant(read(inverses, 0), 1e-30))
    for i in range(count):
        label, parents[i] = divmod(np.uint32(founders[kept[i]]), np.uint32(width))
        history[i], inverses[i] = points[label], weights[kept[i]]
    for start in range(room, len(history), room):
        for i in range(count):
            history[index(start + i)] = old[index(start - room) + parents[i]]

    mass = constant(read(inverses, 0), 0.0)
    for first in range(0, count, LANES):
        mass += read(inverses, first)
    total, group = sum_across(mass), 0
    for first in range(0, count, LANES):
        weight = read(inverses, first)
        write(log_weights, first, log(weight))
        write(inverses, first, total / weight)
        differs = 0
        for start in range(first, len(history) - room, room):
            differs |= mask_bits(abs2(read(history, start + 1) - read(history, start)) > 0.0)
        for i in range(LANES):
            groups[index(first + i)] = group
            group += differs >> i & 1
    for i in range(count, _padded(count)):
        log_weights[index(i)] = _NOBODY


@inline
def _share_out(
    chances: Any, width: int, size: int, least: Any, sums: Any, odds: Any, result: Any
) -> Any:
    """From the posteriors of a step's branches, set the bits' odds and the survivors' sums."""
    bits, zero = len(odds), constant(read(chances, 0), 0.0)
    for i in range(2 * bits):
        write(sums, i * LANES, zero)
    for first in range(0, width, LANES):
        write(result, first, zero)
    for label in range(size):
        total = zero
        for first in range(0, width, LANES):
            chance = read(chances, label * width + first)
            write(result, first, read(result, first) + chance)
            total += chance
        for bit in range(bits):
            place = (2 * bit + (label >> (bits - 1 - bit) & 1)) * LANES
            write(sums, place, read(sums, place) + total)
    for bit in range(bits):
        clear, set_ = (
            sum_across(read(sums, 2 * bit * LANES)),
            sum_across(read(sums, (2 * bit + 1) * LANES)),
        )
        whole = clear + set_
        odds[bit] = (set_ + least * whole) / (clear + least * whole)
    return whole


@kernel
def search(
    start: int, stop: int, ahead: Any, site: Any, llr: Any, points: Any, rule: Any, odds: Any
) -> None:
    """Set the posterior `odds` [B, N, Q]. `rule` is (survivors, floor, least probability)."""
    symbols, memory, size = llr.shape[1], ahead[2].shape[2], len(points)
    real, most = llr.dtype, rule[0]
    floor, least, room = real.type(rule[1]), real.type(rule[2]), _padded(most) + LANES
    span = size * _padded(most) + LANES

    history, old = np.zeros(memory * room, points.dtype), np.zeros(memory * room, points.dtype)
    log_weights, groups = np.zeros(room, real), np.zeros(room, real)
    offsets, weights = np.zeros(size, real), np.zeros(span, real)
    owners, founders = np.zeros(span, np.uint32), np.zeros(span, np.uint32)
    work = np.zeros(span, np.int64), np.zeros(span, real), owners, weights, founders
    kept, places = np.zeros(room, np.uint32), np.zeros(span, np.uint16)
    chosen = kept, weights, founders, np.zeros(room, np.uint32)
    # The lattice, step after step: every chance, and each live branch with the survivor it makes.
    chances = np.empty(symbols * span, real)
    live, children = np.empty(symbols * span, np.uint32), np.empty(symbols * span, np.uint16)
    inverses, widths = np.ones((symbols + 1, room), real), np.zeros(symbols, np.int64)
    marks = np.zeros(symbols + 1, np.int64)
    gains, sums = np.ones(room, real), np.zeros(2 * llr.shape[2] * LANES, real)

    for row in range(start, stop):
        history[:], groups[:], log_weights[:] = 0, 0, _NOBODY
        log_weights[0], count, used = 0, 1, 0
        for step in range(symbols):
            k = symbols - 1 - step
            width = widths[step] = _padded(count)
            own, listed = chances[used:], live[marks[step] :]
            _set_offsets(llr[row, k], site[0][row, k], site[1][row, k], points, offsets)
            given = ahead[0][row, k], ahead[1][row, k], ahead[2][row, k]
            peak = _score(given, points, offsets, (history, log_weights, groups), width, own)
            branches, states = _merge(own, peak, floor, size, width, groups, listed, work)
            count = _select(weights, states, most, floor, kept, places)
            for i in range(branches):
                children[index(marks[step] + i)] = places[owners[i]]
            history, old = old, history
            _advance(
                count,
                width,
                points,
                chosen,
                old,
                (history, log_weights, groups),
                inverses[step + 1],
            )
            used, marks[step + 1] = used + size * width, marks[step] + branches

        gains[:] = 1
        for step in range(symbols - 1, -1, -1):
            width = widths[step]
            used -= size * width
            own, gains[most] = chances[used:], 1
            for i in range(marks[step], marks[step + 1]):
                own[live[index(i)]] *= gains[children[index(i)]]
            whole = _share_out(own, width, size, least, sums, odds[row, symbols - 1 - step], gains)
            for first in range(0, width, LANES):
                write(gains, first, read(gains, first) * read(inverses[step], first) / whole)
