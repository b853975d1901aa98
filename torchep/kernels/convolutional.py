"""The BCJR decoder of a convolutional code, in the log domain, with a frame in each lane.

Branch b leaves state b mod S and enters state b // 2, as in `torchep.codes.register`.
"""

from typing import Any

import numpy as np

from torchep.kernels.lanes import LANES, constant, exp, load, log, maximum, minimum, store, zeros
from torchep.kernels.runtime import inline, kernel

_IMPOSSIBLE = -1e30


@inline
def _log_add(a: Any, b: Any) -> Any:
    larger = maximum(a, b)
    return larger + log(1.0 + exp(minimum(a, b) - larger))


@inline
def _normalise(weights: Any) -> None:
    peak = weights[0]
    for state in range(1, len(weights)):
        peak = maximum(peak, weights[state])
    for state in range(len(weights)):
        weights[state] -= peak


@inline
def _set_terms(llr: Any, row: int, step: int, terms: Any) -> None:
    """terms[output, bit] is zero for the likelier bit."""
    for output in range(len(terms)):
        value = load(llr, row, step * len(terms) + output)
        terms[output, 0], terms[output, 1] = minimum(-value, 0.0), minimum(value, 0.0)


@inline
def _scored(total: Any, terms: Any, bits: Any, branch: int, left_out: int) -> Any:
    for output in range(len(terms)):
        if output != left_out:
            total += terms[output, np.uint64(bits[np.uint64(branch), output])]
    return total


@inline
def _log_sum(paths: Any, first: int, count: int) -> Any:
    peak, total = paths[first], constant(paths[0], 0.0)
    for i in range(first + 1, first + count):
        peak = maximum(peak, paths[np.uint64(i)])
    for i in range(first, first + count):
        total += exp(paths[np.uint64(i)] - peak)
    return peak + log(total)


@kernel
def decode(start: int, stop: int, llr: Any, trellis: Any, extrinsic: Any, message: Any) -> None:
    """Set `extrinsic` [B, T·n] and `message` [B, T] from `llr` [B, T·n].

    `trellis` has each branch's bits [2S, n + 1], the branches sorted by each bit [n + 1, 2S], and
    whether the last state is zero.
    """
    bits, by_bit, ends_at_zero = trellis
    steps, states, outputs = message.shape[1], len(bits) // 2, len(by_bit) - 1
    zero = constant(load(llr, 0, 0), 0.0)
    forward, backward = zeros((steps, states), zero), zeros((states,), zero)
    terms, paths = zeros((outputs, 2), zero), zeros((2 * states,), zero)
    for state in range(1, states):
        forward[0, state] = zero + _IMPOSSIBLE
    for row in range(start, stop, LANES):
        for step in range(steps - 1):
            _set_terms(llr, row, step, terms)
            for branch in range(2 * states):
                before = forward[step, np.uint64(branch & (states - 1))]
                paths[branch] = _scored(before, terms, bits, branch, -1)
            for state in range(states):
                forward[step + 1, state] = _log_add(paths[2 * state], paths[2 * state + 1])
            _normalise(forward[step + 1])
        for state in range(states):
            backward[state] = forward[0, state] if ends_at_zero else zero
        for step in range(steps - 1, -1, -1):
            _set_terms(llr, row, step, terms)
            for own in range(outputs + 1):
                for i in range(2 * states):
                    branch = by_bit[own, i]
                    ends = forward[step, np.uint64(branch & (states - 1))]
                    ends += backward[np.uint64(branch >> 1)]
                    paths[i] = _scored(ends, terms, bits, branch, own)
                ratio = _log_sum(paths, states, states) - _log_sum(paths, 0, states)
                if own < outputs:
                    store(extrinsic, row, step * outputs + own, ratio)
                else:
                    store(message, row, step, ratio)
            for branch in range(2 * states):
                paths[branch] = _scored(backward[branch >> 1], terms, bits, branch, -1)
            for state in range(states):
                backward[state] = _log_add(paths[state], paths[state + states])
            _normalise(backward)
