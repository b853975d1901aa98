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
    mask_bits,
    mask_of,
    scatter,
    store,
    where,
    zeros,
)
from torchep.kernels.layers import (
    HIGHEST,
    LOWEST,
    allocate_work,
    first_posterior,
    limited_channel,
    sweep,
    visit,
)
from torchep.kernels.nodes import SURE, UNSURE, limited, opening, update_checks, update_variables
from torchep.kernels.runtime import inline, kernel, uncounted

# The columns of a check's work array.
_SOFT, _SLOPE, _PRODUCT, _REST, _WEIGHT, _SUM, _COLUMNS = range(7)


@uncounted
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
    i: Any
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


@uncounted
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


@uncounted
def _pull_back_flood(graph: Any, state: Any, seeds: Any, ending: Any, sums: Any, work: Any) -> None:
    """Undo the iteration that began with `state`. `sums` are the gradients of edges and inputs."""
    (starts, _, variable_starts, edges, _), (gradients, totals) = graph, sums
    _pull_back_variables(variable_starts, edges, seeds, ending, gradients, totals)
    for check in range(len(starts) - 1):
        first, last = starts[check], starts[check + 1]
        _pull_back_check(state, gradients, first, last - first, work)


@uncounted
def _pull_back_layers(
    graph: Any, state: Any, seeds: Any, ending: Any, sums: Any, work: Any, room: Any
) -> None:
    """Likewise, with the posteriors' gradients for those of the inputs. This uses up `state`."""
    (starts, variables, _, _, _), (gradients, totals), (visiting, free) = graph, sums, room
    posteriors = state[starts[-1] :]
    edge: Any
    # Each edge's slot takes the message to its check.
    for check in range(len(starts) - 1):
        first, degree = starts[check], starts[check + 1] - starts[check]
        visit(variables, posteriors, state, first, degree, mask_of(0), visiting)
        for i in range(degree):
            posterior, state[first + i] = posteriors[variables[first + i]], limited(visiting[0][i])
            free[first + i] = mask_bits((posterior > LOWEST) & (posterior < HIGHEST))
    for variable in range(len(totals)):
        totals[variable] += where(ending, seeds[variable], 0.0)
    for check in range(len(starts) - 2, -1, -1):
        first, degree = starts[check], starts[check + 1] - starts[check]
        for i in range(degree):
            edge, variable = np.uint64(first + i), variables[np.uint64(first + i)]
            pulled = where(mask_of(free[edge]), totals[variable] + gradients[edge], 0.0)
            totals[variable], gradients[edge] = pulled - gradients[edge], pulled
        _pull_back_check(state, gradients, first, degree, work)
        for edge in range(first, first + degree):
            totals[variables[edge]] += gradients[edge]
            gradients[edge] = -totals[variables[edge]]


@inline
def _copy(source: Any, target: Any) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def pull_back(
    start: int,
    stop: int,
    llr: Any,
    graph: Any,
    flooding: bool | None,
    layered: bool | None,
    span: int,
    depths: Any,
    given: Any,
    result: Any,
) -> None:
    """From the gradient `given` of the extrinsics to that of `llr`, all [frames, n].

    Of `flooding` and `layered` one is None, so that only the other is compiled. `depths` [frames]
    are the iterations that each frame took, in the type of `llr`.
    """
    check_starts, variables, starts, edges, largest_check = graph
    zero, length, count = constant(load(llr, 0, 0), 0.0), llr.shape[1], check_starts[-1]
    # The state is a slot for each edge, then the channel's value or the posterior of each variable.
    state, seeds = zeros((count + length,), zero), zeros((length,), zero)
    sums = gradients, totals = zeros((count,), zero), zeros((length,), zero)
    work, nodes = zeros((largest_check, _COLUMNS), zero), state[count:]
    if flooding is not None:
        extrinsic, hard = zeros((length,), zero), np.zeros(length, np.uint16)
    if layered is not None:
        room = allocate_work(largest_check, zero), np.zeros(count, np.uint16)
    tape = zeros((span, len(state)), zero)
    saved = zeros(((int(depths[start:stop].max()) - 1) // span, len(state)), zero)
    for row in range(start, stop, LANES):
        ends, depth = load(depths, row, 0), int(depths[row : row + LANES].max())
        for variable in range(length):
            first, last, value = starts[variable], starts[variable + 1], load(llr, row, variable)
            if flooding is not None:
                nodes[variable], message = opening(value, last - first)
            if layered is not None:
                nodes[variable], message = first_posterior(value), zero + 1.0
            seeds[variable], totals[variable] = load(given, row, variable), zero
            for edge in range(first, last):
                state[edges[edge]], gradients[edge] = message, zero
        reached = 0
        for first in range((depth - 1) // span * span, -1, -span):
            last = min(first + span, depth)
            if reached > first:
                reached = first
                _copy(saved[first // span], state)
            while True:
                if reached >= first:
                    _copy(state, tape[reached - first])
                elif reached % span == 0:
                    _copy(state, saved[reached // span])
                reached += 1
                if reached == last:
                    break
                if flooding is not None:
                    update_checks(check_starts, state, work)
                    update_variables(starts, edges, nodes, state, extrinsic, hard, 0)
                if layered is not None:
                    sweep(check_starts, variables, nodes, state, mask_of(0), room[0])
            for iteration in range(last, first, -1):
                before, ending = tape[iteration - 1 - first], ends == iteration
                if flooding is not None:
                    _pull_back_flood(graph, before, seeds, ending, sums, work)
                if layered is not None:
                    _pull_back_layers(graph, before, seeds, ending, sums, work, room)
        if flooding is not None:
            _pull_back_variables(starts, edges, seeds, mask_of(0), gradients, totals)
        for variable in range(length):
            total = totals[variable]
            if layered is not None:
                value = load(llr, row, variable)
                total = where(limited_channel(value) == value, total - seeds[variable], 0.0)
            store(result, row, variable, total)
