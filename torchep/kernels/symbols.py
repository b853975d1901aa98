"""Moment matching and demapping, with a symbol in each lane.

`alphabet` is (coordinates [F, K, D], positions [F, q]), as in `torchep.modulation.alphabet`.
Values of symbols are columns [S, 1]. Prior LLRs are [S, Q], or a single row for all symbols.
`rule` is (damping, floor, whether it is added, whether a negative precision turns positive,
whether its shift turns with it). Damping and floor have a value for each symbol, or just one.
"""

from typing import Any

from torchep.kernels.lanes import (
    LANES,
    constant,
    exp,
    imag,
    join,
    load,
    log,
    mask_bits,
    maximum,
    minimum,
    real,
    store,
    where,
    zeros,
)
from torchep.kernels.runtime import inline, kernel, uncounted

# Fewer symbols than this are done before another thread has woken.
GRAIN = 256 * LANES

_CERTAIN = 1e30
# A sum of weights below this has lost terms to underflow.
_FAINT = 1e-17


@uncounted
def load_setting(values: Any, row: int, column: int, like: Any) -> Any:
    """`load`, for values of which one may stand for all."""
    return constant(like, values[0, 0]) if values.size == 1 else load(values, row, column)


@uncounted
def load_rule(rule: Any, row: int, column: int, like: Any) -> Any:
    damping, floor, added, turns, shift_turns = rule
    damping_here = load_setting(damping, row, column, like)
    return damping_here, load_setting(floor, row, column, like), added, turns, shift_turns


@uncounted
def load_llrs(prior_llr: Any, row: int, symbol: int, llr: Any) -> None:
    for bit in range(len(llr)):
        llr[bit] = load(prior_llr, row, symbol * len(llr) + bit)


@uncounted
def _set_log_prior(alphabet: Any, component: int, llr: Any, weights: Any) -> None:
    positions = alphabet[1]
    weights[0] = constant(weights[0], 0.0)
    for bit in range(positions.shape[1]):
        # The likelier value costs nothing, so a huge LLR rounds no other term away.
        value = minimum(maximum(llr[positions[component, bit]], -_CERTAIN), _CERTAIN)
        clear, set_ = minimum(-value, 0.0), minimum(value, 0.0)
        for i in range((1 << bit) - 1, -1, -1):
            weights[2 * i], weights[2 * i + 1] = weights[i] + clear, weights[i] + set_


@uncounted
def add_log_likelihood(
    alphabet: Any, component: int, mean: Any, precision: Any, weights: Any
) -> Any:
    """Return the largest log weight."""
    points = alphabet[0]
    is_real = points.shape[0] * points.shape[2] == 1
    sharpness = precision * (0.5 if is_real else 1.0)
    first = imag(mean) if component else real(mean)
    largest = constant(precision, -3e38)
    for i in range(points.shape[1]):
        offset = first - points[component, i, 0]
        distance = offset * offset
        if points.shape[2] == 2:
            offset = imag(mean) - points[component, i, 1]
            distance += offset * offset
        weights[i] -= distance * sharpness
        largest = maximum(largest, weights[i])
    return largest


@uncounted
def component_moments(
    alphabet: Any, component: int, mean: Any, precision: Any, llr: Any, weights: Any
) -> tuple[Any, Any, Any, Any]:
    """Set the weights of a component's points. Return their mean (x, y), variance and total."""
    points, zero = alphabet[0], constant(precision, 0.0)
    planar = points.shape[2] == 2
    _set_log_prior(alphabet, component, llr, weights)
    largest = add_log_likelihood(alphabet, component, mean, precision, weights)
    total, x, y, spread = zero, zero, zero, zero
    for i in range(points.shape[1]):
        weight = weights[i] = exp(weights[i] - largest)
        total, x = total + weight, x + weight * points[component, i, 0]
        if planar:
            y += weight * points[component, i, 1]
    x, y = x / total, y / total
    for i in range(points.shape[1]):
        offset = x - points[component, i, 0]
        distance = offset * offset
        if planar:
            offset = y - points[component, i, 1]
            distance += offset * offset
        spread += weights[i] * distance
    return x, y, spread / total, total


@uncounted
def moments(alphabet: Any, mean: Any, precision: Any, llr: Any, weights: Any) -> tuple[Any, Any]:
    """The mean and variance of the points, weighted by a Gaussian and by the prior `llr` [Q]."""
    real_part = imaginary_part = var = constant(precision, 0.0)
    for component in range(len(alphabet[0])):
        x, y, spread, _ = component_moments(alphabet, component, mean, precision, llr, weights)
        var += spread
        real_part, imaginary_part = (real_part, x) if component else (x, y)
    return join(real_part, imaginary_part, mean), var


@inline
def floored(var: Any, floor: Any, added: bool) -> Any:
    return var + floor if added else maximum(var, floor)


@uncounted
def refined(
    alphabet: Any, rule: Any, mean: Any, var: Any, llr: Any, precision: Any, shift: Any, work: Any
) -> tuple[Any, Any]:
    """The site after one damped step."""
    damping, floor, added, turns, shift_turns = rule
    sharpness = 1.0 / var
    matched_mean, matched_var = moments(alphabet, mean, sharpness, llr, work)
    matched = 1.0 / floored(matched_var, floor, added)
    new_precision = damping * (matched - sharpness) + (1 - damping) * precision
    new_shift = damping * (matched_mean * matched - mean * sharpness) + (1 - damping) * shift
    if shift_turns:
        new_shift = where(new_precision < 0.0, -new_shift, new_shift)
    if turns:
        new_precision = maximum(new_precision, -new_precision)
    valid = new_precision > 0.0
    return where(valid, new_precision, precision), where(valid, new_shift, shift)


@inline
def allocate_sums(alphabet: Any, like: Any) -> tuple[Any, Any]:
    """Room for the prior LLRs of a symbol, and for the weights of a component's points."""
    return zeros((alphabet[1].size,), like), zeros((alphabet[0].shape[1],), like)


@kernel
def posterior(
    start: int, stop: int, alphabet: Any, prior_llr: Any, given: Any, result: Any
) -> None:
    """From the Gaussian `given` (mean, var) to the moments `result` (mean, var)."""
    llr, weights = allocate_sums(alphabet, load(prior_llr, 0, 0))
    for row in range(start, stop, LANES):
        load_llrs(prior_llr, row, 0, llr)
        precision = 1.0 / load(given[1], row, 0)
        mean, var = moments(alphabet, load(given[0], row, 0), precision, llr, weights)
        store(result[0], row, 0, mean)
        store(result[1], row, 0, var)


@kernel
def project(
    start: int, stop: int, alphabet: Any, prior_llr: Any, floor: Any, scale: float, site: Any
) -> None:
    """Set `site` to the priors' mean and floored variance. `floor` is (values, added)."""
    zero, origin = constant(load(site[0], 0, 0), 0.0), constant(load(site[1], 0, 0), 0.0)
    llr, weights = allocate_sums(alphabet, zero)
    for row in range(start, stop, LANES):
        load_llrs(prior_llr, row, 0, llr)
        mean, var = moments(alphabet, origin, zero, llr, weights)
        inverse = 1.0 / floored(var * scale, load_setting(floor[0], row, 0, zero), floor[1])
        store(site[0], row, 0, inverse)
        store(site[1], row, 0, mean * inverse)


@kernel
def refine(
    start: int, stop: int, alphabet: Any, rule: Any, prior_llr: Any, given: Any, result: Any
) -> None:
    """From `given` (extrinsic mean, var, site precision, shift) to `result` (precision, shift)."""
    llr, weights = allocate_sums(alphabet, load(prior_llr, 0, 0))
    for row in range(start, stop, LANES):
        load_llrs(prior_llr, row, 0, llr)
        mean, var = load(given[0], row, 0), load(given[1], row, 0)
        precision, shift = load(given[2], row, 0), load(given[3], row, 0)
        here = load_rule(rule, row, 0, var)
        precision, shift = refined(alphabet, here, mean, var, llr, precision, shift, weights)
        store(result[0], row, 0, precision)
        store(result[1], row, 0, shift)


@uncounted
def log_sum(log_weights: Any, mask: int, value: int) -> Any:
    """Log-sum-exp over the labels with label & mask == value."""
    largest = log_weights[value]
    for i in range(len(log_weights)):
        if i & mask == value:
            largest = maximum(largest, log_weights[i])
    total = constant(largest, 0.0)
    for i in range(len(log_weights)):
        if i & mask == value:
            total += exp(log_weights[i] - largest)
    return largest + log(total)


@kernel
def demap(start: int, stop: int, alphabet: Any, mean: Any, var: Any, llr: Any) -> None:
    """Set llr [S, Q] to the exact LLRs."""
    (points, positions), zero = alphabet, constant(load(var, 0, 0), 0.0)
    log_weights, weights = zeros((points.shape[1],), zero), zeros((points.shape[1],), zero)
    for row in range(start, stop, LANES):
        centre, precision = load(mean, row, 0), 1.0 / load(var, row, 0)
        for component in range(len(positions)):
            for i in range(len(weights)):
                log_weights[i] = zero
            largest = add_log_likelihood(alphabet, component, centre, precision, log_weights)
            for i in range(len(weights)):
                weights[i] = exp(log_weights[i] - largest)
            # Sum out the bits from the first on, halving the table each time.
            half = len(weights)
            for bit in range(positions.shape[1]):
                half //= 2
                clear, set_ = zero, zero
                for i in range(half):
                    clear, set_ = clear + weights[i], set_ + weights[half + i]
                    weights[i] += weights[half + i]
                value = log(maximum(set_, _FAINT) / maximum(clear, _FAINT))
                faint = minimum(clear, set_) < _FAINT
                if mask_bits(faint):
                    exact = log_sum(log_weights, half, half) - log_sum(log_weights, half, 0)
                    value = where(faint, exact, value)
                store(llr, row, positions[component, bit], value)
