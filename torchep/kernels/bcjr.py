"""The forward-backward algorithm in the log domain, with a frame in each lane.

Branch b = state·M + symbol leads to state b mod S, as in `torchep.detectors.trellis`.
"""

from typing import Any

import numpy as np

from torchep.kernels.lanes import (
    LANES,
    abs2,
    constant,
    exp,
    load,
    log,
    maximum,
    store,
    zeros,
)
from torchep.kernels.runtime import inline, kernel

_LOWEST = -3e38


@inline
def _set_outputs(h: Any, row: int, n: int, symbols: int, points: Any, outputs: Any) -> None:
    """The noiseless sample n [R, S·M] of every branch; `h` is (taps, T, L)."""
    taps, times, length = h
    for receiver in range(len(outputs)):
        table, filled = outputs[receiver], 1
        table[0] = constant(table[0], 0.0)
        for lag in range(length):
            tap = load(taps, row, (receiver * times + min(n, times - 1)) * length + lag)
            tap *= 1.0 if 0 <= n - lag < symbols else 0.0
            for label in range(len(points) - 1, -1, -1):
                term = tap * points[label]
                for i in range(filled):
                    table[label * filled + i] = table[i] + term
            filled *= len(points)


@inline
def _set_scores(y: Any, h: Any, row: int, n: int, symbols: int, work: Any) -> None:
    """The log-likelihood of sample n on every branch."""
    points, outputs, scores = work
    _, times, length = h
    if times > 1 or n < length or n >= symbols - 1:
        _set_outputs(h, row, n, symbols, points, outputs)
    for receiver in range(len(outputs)):
        sample = load(y, row, receiver * (symbols + length - 1) + n)
        for branch in range(len(scores)):
            score = -abs2(sample - outputs[receiver, branch])
            scores[branch] = scores[branch] + score if receiver else score


@inline
def _log_sums(terms: Any, count: int, stride: int, gap: int, result: Any) -> None:
    """result[i] is the log-sum-exp of terms[i·gap + j·stride] over j < count, less the largest."""
    peak = constant(terms[0], _LOWEST)
    for i in range(len(result)):
        largest, total = constant(peak, _LOWEST), constant(peak, 0.0)
        for j in range(count):
            largest = maximum(largest, terms[np.uint64(i * gap + j * stride)])
        for j in range(count):
            total += exp(terms[np.uint64(i * gap + j * stride)] - largest)
        result[i] = largest + log(total)
        peak = maximum(peak, result[i])
    for i in range(len(result)):
        result[i] -= peak


@kernel
def symbol_extrinsics(
    start: int, stop: int, y: Any, h: Any, alphabet: Any, log_prior: Any, result: Any
) -> None:
    """Set `result` [B, N·M] from y [B, R·(N + L − 1)], scaled so that the score is −|error|²."""
    size, length, like = alphabet.shape[1], h[2], load(y, 0, 0)
    symbols, states, zero = result.shape[1] // size, size ** (length - 1), constant(abs2(like), 0.0)
    samples = symbols + length - 1
    points, scores = zeros((size,), like), zeros((states * size,), zero)
    work = points, zeros((y.shape[1] // samples, states * size), like), scores
    forward, backward = zeros((symbols, states), zero), zeros((states,), zero)
    prior, extrinsic, terms = zeros((size,), zero), zeros((size,), zero), zeros(scores.shape, zero)
    for label in range(size):
        points[label] = load(alphabet, 0, label)
    for row in range(start, stop, LANES):
        for n in range(symbols - 1):
            _set_scores(y, h, row, n, symbols, work)
            for label in range(size):
                weight = load(log_prior, row, n * size + label)
                for state in range(states):
                    path = np.uint64(state * size + label)
                    terms[path] = scores[path] + forward[n, state] + weight
            _log_sums(terms, size, states, 1, forward[n + 1])
        for state in range(states):
            backward[state] = zero
        for n in range(samples - 1, -1, -1):
            _set_scores(y, h, row, n, symbols, work)
            for branch in range(len(scores)):
                scores[branch] += backward[np.uint64(branch & (states - 1))]
            for label in range(size):
                prior[label] = load(log_prior, row, n * size + label) if n < symbols else zero
            if n < symbols:
                for state in range(states):
                    for branch in range(state * size, state * size + size):
                        terms[np.uint64(branch)] = scores[np.uint64(branch)] + forward[n, state]
                _log_sums(terms, states, size, 1, extrinsic)
                for label in range(size):
                    store(result, row, n * size + label, extrinsic[label])
            for branch in range(len(scores)):
                scores[branch] += prior[np.uint64(branch & (size - 1))]
            _log_sums(scores, size, 1, size, backward)
