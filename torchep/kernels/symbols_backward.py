"""The gradients of moment matching and demapping. Each computes its forward pass again.

The gradient in the coordinates has LANES rows for each GRAIN of symbols, for the caller to add up.
"""

from typing import Any

from torchep.kernels.adjoints import dot, offer
from torchep.kernels.lanes import (
    LANES,
    constant,
    exp,
    load,
    maximum,
    zeros,
)
from torchep.kernels.moments_backward import (
    allocate_work,
    floored_backward,
    likelihood_backward,
    live_lanes,
    moments_backward,
    refined_backward,
    store_row,
)
from torchep.kernels.runtime import kernel, uncounted
from torchep.kernels.symbols import (
    GRAIN,
    add_log_likelihood,
    floored,
    load_llrs,
    load_rule,
    load_setting,
    moments,
)


@kernel
def posterior_backward(
    start: int, stop: int, alphabet: Any, prior_llr: Any, given: Any, d_result: Any, found: Any
) -> None:
    """`found` gets the gradients in the coordinates, the LLRs, and the given mean and var."""
    work, sums = allocate_work(alphabet, found[0], load(prior_llr, 0, 0))
    for row in range(start, stop, LANES):
        load_llrs(prior_llr, row, 0, work[0])
        mean, precision = load(given[0], row, 0), 1.0 / load(given[1], row, 0)
        d_moments = load(d_result[0], row, 0), load(d_result[1], row, 0)
        d_mean, d_precision = moments_backward(
            alphabet, (mean, precision), work, d_moments, (sums, live_lanes(row, stop, precision))
        )
        store_row(found[1], row, 0, work[2])
        offer(found[2], row, 0, d_mean)
        offer(found[3], row, 0, -d_precision * precision * precision)
    store_row(found[0], start // GRAIN * LANES, 0, sums)


@kernel
def project_backward(
    start: int,
    stop: int,
    alphabet: Any,
    prior_llr: Any,
    floor: Any,
    scale: float,
    d_site: Any,
    found: Any,
) -> None:
    """`found` gets the gradients in the coordinates, the LLRs and the floor."""
    zero, origin = constant(load(d_site[0], 0, 0), 0.0), constant(load(d_site[1], 0, 0), 0.0)
    work, sums = allocate_work(alphabet, found[0], zero)
    for row in range(start, stop, LANES):
        load_llrs(prior_llr, row, 0, work[0])
        mean, var = moments(alphabet, origin, zero, work[0], work[1])
        least, d_shift = load_setting(floor[0], row, 0, zero), load(d_site[1], row, 0)
        inverse = 1.0 / floored(var * scale, least, floor[1])
        d_floored = -(load(d_site[0], row, 0) + dot(d_shift, mean)) * inverse * inverse
        d_var, d_floor = floored_backward(var * scale, least, floor[1], d_floored)
        d_moments, d_points = (
            (d_shift * inverse, d_var * scale),
            (sums, live_lanes(row, stop, zero)),
        )
        moments_backward(alphabet, (origin, zero), work, d_moments, d_points)
        store_row(found[1], row, 0, work[2])
        offer(found[2], row, 0, d_floor)
    store_row(found[0], start // GRAIN * LANES, 0, sums)


@kernel
def refine_backward(
    start: int,
    stop: int,
    alphabet: Any,
    rule: Any,
    prior_llr: Any,
    given: Any,
    d_result: Any,
    found: Any,
) -> None:
    """`found` gets the gradients in the coordinates, the LLRs, `given`, the damping and floor."""
    work, sums = allocate_work(alphabet, found[0], load(prior_llr, 0, 0))
    for row in range(start, stop, LANES):
        load_llrs(prior_llr, row, 0, work[0])
        mean, var = load(given[0], row, 0), load(given[1], row, 0)
        d_mean, d_var, d_precision, d_shift, d_damping, d_floor = refined_backward(
            alphabet,
            load_rule(rule, row, 0, var),
            (mean, var, load(given[2], row, 0), load(given[3], row, 0)),
            work,
            (load(d_result[0], row, 0), load(d_result[1], row, 0)),
            (sums, live_lanes(row, stop, var)),
        )
        store_row(found[1], row, 0, work[2])
        offer(found[2], row, 0, d_mean)
        offer(found[3], row, 0, d_var)
        offer(found[4], row, 0, d_precision)
        offer(found[5], row, 0, d_shift)
        offer(found[6], row, 0, d_damping)
        offer(found[7], row, 0, d_floor)
    store_row(found[0], start // GRAIN * LANES, 0, sums)


@uncounted
def _add_softmax(logs: Any, mask: int, value: int, scale: Any, work: Any, d_logs: Any) -> None:
    """Add `scale` times the softmax over the labels with label & mask == value."""
    largest, total = logs[value], constant(scale, 0.0)
    for i in range(len(logs)):
        if i & mask == value:
            largest = maximum(largest, logs[i])
    for i in range(len(logs)):
        if i & mask == value:
            work[i] = exp(logs[i] - largest)
            total += work[i]
    scale /= total
    for i in range(len(logs)):
        if i & mask == value:
            d_logs[i] += work[i] * scale


@kernel
def demap_backward(
    start: int, stop: int, alphabet: Any, message: Any, d_llr: Any, found: Any
) -> None:
    """`found` gets the gradients in the coordinates, the mean and the variance."""
    (points, positions), zero = alphabet, constant(load(d_llr, 0, 0), 0.0)
    (_, weights, _), sums = allocate_work(alphabet, found[0], zero)
    logs, d_logs = zeros(weights.shape, zero), zeros(weights.shape, zero)
    for row in range(start, stop, LANES):
        mean, precision = load(message[0], row, 0), 1.0 / load(message[1], row, 0)
        d_mean, d_precision = constant(mean, 0.0), zero
        d_points = sums, live_lanes(row, stop, zero)
        for component in range(len(positions)):
            for i in range(len(logs)):
                logs[i] = d_logs[i] = zero
            add_log_likelihood(alphabet, component, mean, precision, logs)
            for bit in range(positions.shape[1]):
                mask, d_bit = len(logs) >> (bit + 1), load(d_llr, row, positions[component, bit])
                for value in range(0, 2 * mask, mask):
                    _add_softmax(logs, mask, value, d_bit if value else -d_bit, weights, d_logs)
            part = likelihood_backward(
                points, component, (mean, precision), (zero, zero), d_logs, d_points
            )
            d_mean, d_precision = d_mean + part[0], d_precision + part[1]
        offer(found[1], row, 0, d_mean)
        offer(found[2], row, 0, -d_precision * precision * precision)
    store_row(found[0], start // GRAIN * LANES, 0, sums)
