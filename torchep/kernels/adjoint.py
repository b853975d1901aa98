"""The backward pass of sum-product decoding.

It decodes a tile of frames again and keeps each iteration's messages to the checks, so a training
step stores nothing but the decoder's input. A deep decoding keeps the state at every `span`-th
iteration instead, and fills in one span at a time.
"""

from typing import Any

import numpy as np

from torchep.kernels.lanes import (
    LANES,
    constant,
    gather,
    load,
    scatter,
    store,
    where,
    zeros,
)
from torchep.kernels.nodes import (
    SURE,
    UNSURE,
    allocate_messages,
    opening,
    update_checks,
    update_variables,
)
from torchep.kernels.runtime import inline, kernel

# The columns of a check's work array.
_SOFT, _SLOPE, _PRODUCT, _REST, _WEIGHT, _SUM, _COLUMNS = range(7)


@inline
def _pull_back_check(ratios: Any, gradients: Any, first: int, degree: int, work: Any) -> None:
    """Turn the gradients of a check's outgoing LLRs into those of its incoming ones, in place.

    With t = tanh(−L/2) and T_j = Π_{k≠j} t_k, the derivative of output j in input i is
    (1 − t_i²)/(1 − T_j²) · Π_{k≠i,j} t_k. Both differences are built up without cancelling.
    """
    zero, one = constant(ratios[0], 0.0), constant(ratios[0], 1.0)
    if degree == 1:
        gradients[first] = zero
        return
    product, rest = one, zero
    for i in range(degree):
        ratio = ratios[np.uint64(first + i)]
        share = 1.0 / (1.0 + ratio)
        soft, slope = (1.0 - ratio) * share, 4.0 * ratio * share * share
        work[i, _SOFT], work[i, _SLOPE] = soft, slope
        work[i, _PRODUCT], work[i, _REST] = product, rest
        product, rest = product * soft, rest + slope * (1.0 - rest)
    # The sums over j run from both ends, like the products.
    product, rest, total = one, zero, zero
    for step in range(degree):
        i, edge = np.uint64(degree - 1 - step), np.uint64(first + degree - 1 - step)
        weight = gradients[edge] / (rest + work[i, _REST] * (1.0 - rest))
        work[i, _WEIGHT], work[i, _SUM], work[i, _REST] = weight, total, product
        total = total * work[i, _SOFT] + weight * product
        product, rest = product * work[i, _SOFT], rest + work[i, _SLOPE] * (1.0 - rest)
    total = zero
    for i in range(degree):
        edge, before, after = np.uint64(first + i), work[i, _PRODUCT], work[i, _REST]
        gradient = work[i, _SLOPE] * (before * work[i, _SUM] + total * after)
        gradients[edge] = where((ratios[edge] > UNSURE) & (ratios[edge] < SURE), gradient, 0.0)
        total = total * work[i, _SOFT] + work[i, _WEIGHT] * before


@inline
def _pull_back_variables(
    starts: Any, edges: Any, seeds: Any, ending: Any, gradients: Any, totals: Any
) -> None:
    """From the gradients of the messages to the checks, to those of the messages from them.

    The extrinsics' gradients `seeds` enter in the lanes `ending`. `totals` gathers the channel's.
    """
    for variable in range(len(totals)):
        total = constant(totals[0], 0.0)
        for edge in range(starts[variable], starts[variable + 1]):
            total += gather(gradients, edges, edge)
        totals[variable] += total
        total += where(ending, seeds[variable], 0.0)
        for edge in range(starts[variable], starts[variable + 1]):
            scatter(gradients, edges, edge, total - gather(gradients, edges, edge))


@inline
def _copy(source: Any, target: Any) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def flood_backward(
    start: int, stop: int, llr: Any, graph: Any, span: int, depths: Any, given: Any, result: Any
) -> None:
    """From the gradient `given` of the extrinsics to that of `llr`, all [frames, n].

    `depths` [frames, 1] are the iterations that each frame took, in the type of `llr`.
    """
    check_starts, _, starts, edges, largest_check = graph
    like, length, count = load(llr, 0, 0), llr.shape[1], check_starts[-1]
    channel, extrinsic = zeros((length,), like), zeros((length,), like)
    seeds, totals = zeros((length,), like), zeros((length,), like)
    gradients, work = zeros((count,), like), zeros((largest_check, _COLUMNS), like)
    messages, hard = allocate_messages(count, like), np.zeros(length, np.uint16)
    deepest = int(depths[start:stop].max())
    tape, saved = zeros((span, count + 1), like), zeros(((deepest - 1) // span, count + 1), like)
    for row in range(start, stop, LANES):
        ends, depth = load(depths, row, 0), int(depths[row : row + LANES].max())
        for variable in range(length):
            first, last = starts[variable], starts[variable + 1]
            channel[variable], message = opening(load(llr, row, variable), last - first)
            seeds[variable], totals[variable] = load(given, row, variable), constant(like, 0.0)
            for edge in range(first, last):
                scatter(messages, edges, edge, message)
                scatter(gradients, edges, edge, constant(like, 0.0))
        reached = 0
        for first in range((depth - 1) // span * span, -1, -span):
            last = min(first + span, depth)
            if reached > first:
                reached = first
                _copy(saved[first // span], messages)
            while True:
                if reached >= first:
                    _copy(messages, tape[reached - first])
                elif reached % span == 0:
                    _copy(messages, saved[reached // span])
                reached += 1
                if reached == last:
                    break
                update_checks(check_starts, messages, work)
                update_variables(starts, edges, channel, messages, extrinsic, hard)
            for iteration in range(last, first, -1):
                _pull_back_variables(starts, edges, seeds, ends == iteration, gradients, totals)
                ratios = tape[iteration - 1 - first]
                for check in range(len(check_starts) - 1):
                    edge = check_starts[check]
                    _pull_back_check(ratios, gradients, edge, check_starts[check + 1] - edge, work)
        _pull_back_variables(starts, edges, seeds, ends == 0, gradients, totals)
        for variable in range(length):
            store(result, row, variable, totals[variable])
