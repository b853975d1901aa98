"""Flooding sum-product decoding, with messages as likelihood ratios P(1)/P(0).

Each lane decodes one frame and takes the next waiting frame as soon as its own is done. An edge
has one slot, which holds the message to its check or from it, in turn.
"""

import math
from typing import Any

import numpy as np

from torchep.kernels.lanes import (
    LANES,
    constant,
    exp,
    lane,
    load,
    log,
    mask_bits,
    mask_of,
    maximum,
    minimum,
    where,
    zeros,
)
from torchep.kernels.runtime import inline, kernel

# No message is surer than this LLR.
MESSAGE_LIMIT = 20.0
_SURE, _UNSURE = math.exp(MESSAGE_LIMIT), math.exp(-MESSAGE_LIMIT)
# Up to these degrees, products of messages fit in float32. Larger checks are rescaled on the way,
# and larger variables keep their channel and extrinsic values as logarithms.
_SMALL_CHECK, _SMALL_VARIABLE = 7, 3
_ALL_LANES = (1 << LANES) - 1


@inline
def _limited(ratio: Any) -> Any:
    return minimum(maximum(ratio, _UNSURE), _SURE)


@inline
def _ratio(llr: Any) -> Any:
    return exp(maximum(llr, -4 * MESSAGE_LIMIT))


@inline
def _add_bit(even: Any, odd: Any, ratio: Any, rescale: bool) -> tuple[Any, Any]:
    """The weights of even and odd parity with one more bit. Unlike tanh, nothing cancels."""
    even, odd = even + ratio * odd, odd + ratio * even
    if rescale:
        scale = 1.0 / (even + odd)
        return even * scale, odd * scale
    return even, odd


@inline
def _update_check(messages: Any, first: int, degree: int, before: Any) -> None:
    start, none = constant(messages[0], _UNSURE), constant(messages[0], 0.0)
    even, odd = start, none
    for i in range(degree):
        before[i, 0], before[i, 1] = even, odd
        even, odd = _add_bit(even, odd, messages[np.uint64(first + i)], degree > _SMALL_CHECK)
    even, odd = start, none
    for step in range(degree):
        place, edge = np.uint64(degree - 1 - step), np.uint64(first + degree - 1 - step)
        ratio, even_before, odd_before = messages[edge], before[place, 0], before[place, 1]
        messages[edge] = (even_before * odd + odd_before * even) / (
            even_before * even + odd_before * odd
        )
        even, odd = _add_bit(even, odd, ratio, degree > _SMALL_CHECK)


@inline
def _two_bits(a: Any, b: Any) -> tuple[Any, Any]:
    return _add_bit(constant(a, _UNSURE), a * _UNSURE, b, False)


@inline
def _answer_pair(messages: Any, edge: Any, a: Any, b: Any, left: Any, right: Any) -> None:
    even = left[0] * right[0] + left[1] * right[1]
    odd = left[0] * right[1] + left[1] * right[0]
    messages[edge] = (odd + b * even) / (even + b * odd)
    messages[edge + np.uint64(1)] = (odd + a * even) / (even + a * odd)


@inline
def _update_check_of_six(messages: Any, first: int) -> None:
    """The commonest check, as three pairs that stay in registers."""
    i, j, k, one = np.uint64(first), np.uint64(first + 2), np.uint64(first + 4), np.uint64(1)
    a, b, c = messages[i], messages[i + one], messages[j]
    d, e, f = messages[j + one], messages[k], messages[k + one]
    low, middle, high = _two_bits(a, b), _two_bits(c, d), _two_bits(e, f)
    _answer_pair(messages, i, a, b, middle, high)
    _answer_pair(messages, j, c, d, low, high)
    _answer_pair(messages, k, e, f, low, middle)


@inline
def _update_checks(starts: Any, messages: Any, before: Any) -> None:
    for check in range(len(starts) - 1):
        first, degree = starts[check], starts[check + 1] - starts[check]
        if degree == 6:
            _update_check_of_six(messages, first)
        elif degree == 1:
            messages[first] = constant(messages[0], _UNSURE)
        else:
            _update_check(messages, first, degree, before)


@inline
def _update_variables(
    starts: Any, edges: Any, channel: Any, messages: Any, extrinsic: Any, hard: Any
) -> int:
    """Also set the extrinsics and hard decisions. Return the lanes in which some bit is a tie."""
    ties, one = mask_of(0), constant(channel[0], 1.0)
    for variable in range(len(channel)):
        first, last, own = starts[variable], starts[variable + 1], channel[variable]
        if last - first == 3:
            i, j = edges[np.uint64(first)], edges[np.uint64(first + 1)]
            k = edges[np.uint64(first + 2)]
            a, b, c = messages[i], messages[j], messages[k]
            messages[i], messages[j] = _limited(b * c * own), _limited(a * c * own)
            messages[k] = _limited(a * b * own)
            extrinsic[variable] = a * b * c
            posterior = a * b * c * own
        else:
            product, total = one, one - 1.0
            for edge in range(first, last):
                product *= messages[edges[np.uint64(edge)]]
                if last - first > _SMALL_VARIABLE and (last - 1 - edge) % 3 == 0:
                    product, total = one, total + log(product)
            if last - first > _SMALL_VARIABLE:
                extrinsic[variable], posterior = total, _ratio(own + total)
            else:
                extrinsic[variable], posterior = product, own * product
            for edge in range(first, last):
                i = edges[np.uint64(edge)]
                messages[i] = _limited(posterior / messages[i])
        hard[variable] = mask_bits(posterior > 1.0)
        ties = ties | (posterior == 1.0)
    return mask_bits(ties)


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
        ratio = _ratio(value)
        own = value if last - first > _SMALL_VARIABLE else ratio
        channel[variable] = where(fresh, own, channel[variable])
        for edge in range(first, last):
            slot = edges[np.uint64(edge)]
            messages[slot] = where(fresh, _limited(ratio), messages[slot])


@inline
def _release(extrinsic_llr: Any, frames: Any, lanes: Any, starts: Any, extrinsic: Any) -> None:
    """Write out the extrinsic LLRs of frame frames[i] for each lane i of `lanes`."""
    for variable in range(len(extrinsic)):
        value = extrinsic[variable]
        if starts[variable + 1] - starts[variable] <= _SMALL_VARIABLE:
            value = log(value)
        for i in lanes:
            extrinsic_llr[np.uint64(frames[i]), variable] = lane(value, i)


@kernel
def decode(
    start: int,
    stop: int,
    llr: Any,
    graph: Any,
    max_iterations: int,
    early_stop: bool,
    extrinsic_llr: Any,
    converged: Any,
    iterations: Any,
) -> None:
    """Decode llr[start:stop] ([frames, n]) into `extrinsic_llr`, `converged` and `iterations`."""
    check_starts, edge_variables, variable_starts, variable_edges, largest_check = graph
    like, length = load(llr, 0, 0), llr.shape[1]
    channel, extrinsic = zeros((length,), like), zeros((length,), like)
    messages, before = zeros((len(edge_variables) + 1,), like), zeros((largest_check, 2), like)
    for edge in range(len(messages)):
        messages[edge] = constant(like, 1.0)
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

        _update_checks(check_starts, messages, before)
        ties = _update_variables(
            variable_starts, variable_edges, channel, messages, extrinsic, hard
        )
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
