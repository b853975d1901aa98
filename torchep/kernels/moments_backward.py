"""The steps of moment matching in reverse, for one symbol in each lane.

All symbols add to the gradient in the points. `d_points` is (sums [F·K·D] or none, live), where
`live` is zero in the lanes that only repeat the last row.
"""

from typing import Any

from torchep.kernels.adjoints import dot
from torchep.kernels.lanes import (
    LANES,
    constant,
    imag,
    join,
    mask_of,
    maximum,
    real,
    store,
    where,
    zeros,
)
from torchep.kernels.runtime import inline, uncounted
from torchep.kernels.symbols import (
    allocate_sums,
    component_moments,
    floored,
    moments,
)


@uncounted
def live_lanes(row: int, stop: int, like: Any) -> Any:
    return where(mask_of((1 << min(stop - row, LANES)) - 1), constant(like, 1.0), 0.0)


@uncounted
def store_row(array: Any, row: int, first: int, values: Any) -> None:
    for i in range(len(values) if len(array) else 0):
        store(array, row, first + i, values[i])


@uncounted
def _offsets(points: Any, component: int, i: int, x: Any, y: Any) -> tuple[Any, Any]:
    """Point i, less (x, y)."""
    planar = points.shape[2] == 2
    return points[component, i, 0] - x, points[component, i, 1] - y if planar else constant(y, 0.0)


@uncounted
def _add_to_point(points: Any, component: int, i: int, d_x: Any, d_y: Any, d_points: Any) -> None:
    sums, live = d_points
    first = (component * points.shape[1] + i) * points.shape[2]
    sums[first] += d_x * live
    if points.shape[2] == 2:
        sums[first + 1] += d_y * live


@uncounted
def likelihood_backward(
    points: Any, component: int, message: Any, origin: Any, d_logs: Any, d_points: Any
) -> tuple[Any, Any]:
    """From the gradient in the log weights to that in `message` (mean, precision).

    The former adds up to zero, so distances are taken from an `origin` near the heavy points.
    """
    (mean, precision), (x, y) = message, origin
    half = 0.5 if points.shape[0] * points.shape[2] == 1 else 1.0
    gap_x, gap_y = x - (imag(mean) if component else real(mean)), y - imag(mean)
    pull = precision * (2.0 * half)
    zero = along = across = square = constant(precision, 0.0)
    for i in range(len(d_logs)):
        u, v = _offsets(points, component, i, x, y)
        along, across = along + d_logs[i] * u, across + d_logs[i] * v
        square += d_logs[i] * (u * u + v * v)
        if len(d_points[0]):
            force = -d_logs[i] * pull
            _add_to_point(points, component, i, force * (u + gap_x), force * (v + gap_y), d_points)
    d_mean = join(zero, along, mean) if component else join(along, across, mean)
    return d_mean * pull, (square + 2.0 * (along * gap_x + across * gap_y)) * -half


@uncounted
def moments_backward(
    alphabet: Any, message: Any, work: Any, d_moments: Any, d_points: Any
) -> tuple[Any, Any]:
    """The gradient in `message` (mean, precision). `work` is (llr, weights, d_llr)."""
    (points, positions), (mean, precision), (llr, weights, d_llr) = alphabet, message, work
    d_mean, d_precision, d_var = constant(mean, 0.0), constant(precision, 0.0), d_moments[1]
    for component in range(len(points)):
        x, y, var, total = component_moments(alphabet, component, mean, precision, llr, weights)
        d_x, d_y = imag(d_moments[0]) if component else real(d_moments[0]), imag(d_moments[0])
        inverse = 1.0 / total
        for i in range(len(weights)):
            u, v = _offsets(points, component, i, x, y)
            chance = weights[i] * inverse
            weights[i] = chance * (d_x * u + d_y * v + d_var * (u * u + v * v - var))
            if len(d_points[0]):
                d_u, d_v = chance * (d_x + 2.0 * d_var * u), chance * (d_y + 2.0 * d_var * v)
                _add_to_point(points, component, i, d_u, d_v, d_points)
        found = likelihood_backward(points, component, message, (x, y), weights, d_points)
        d_mean, d_precision = d_mean + found[0], d_precision + found[1]
        half = len(weights)
        for bit in range(positions.shape[1]):
            half //= 2
            set_ = constant(precision, 0.0)
            for i in range(half):
                set_ += weights[half + i]
                weights[i] += weights[half + i]
            d_llr[positions[component, bit]] = set_
    return d_mean, d_precision


@uncounted
def floored_backward(var: Any, floor: Any, added: bool, d_floored: Any) -> tuple[Any, Any]:
    if added:
        return d_floored, d_floored
    return where(var > floor, d_floored, 0.0), where(var > floor, 0.0, d_floored)


@uncounted
def refined_backward(
    alphabet: Any, rule: Any, given: Any, work: Any, d_new: Any, d_points: Any
) -> tuple[Any, Any, Any, Any, Any, Any]:
    """The gradients in `given` (mean, var, precision, shift), the damping and the floor."""
    (damping, floor, added, turns, shift_turns), (mean, var, precision, shift) = rule, given
    sharpness = 1.0 / var
    matched_mean, matched_var = moments(alphabet, mean, sharpness, work[0], work[1])
    matched = 1.0 / floored(matched_var, floor, added)
    new = damping * (matched - sharpness) + (1 - damping) * precision

    valid = (maximum(new, -new) if turns else new) > 0.0
    d_precision = where(valid, where(new < 0.0, -d_new[0], d_new[0]), 0.0)
    d_shift = where(valid, where(new < 0.0, -d_new[1], d_new[1]) if shift_turns else d_new[1], 0.0)
    d_damping = d_precision * (matched - sharpness - precision)
    d_damping += dot(d_shift, matched_mean * matched - mean * sharpness - shift)
    d_floored = -damping * (d_precision + dot(d_shift, matched_mean)) * matched * matched
    d_matched_var, d_floor = floored_backward(matched_var, floor, added, d_floored)
    d_moments = d_shift * (damping * matched), d_matched_var
    d_mean, d_sharpness = moments_backward(alphabet, (mean, sharpness), work, d_moments, d_points)
    d_sharpness -= damping * (d_precision + dot(d_shift, mean))
    return (
        d_mean - d_shift * (damping * sharpness),
        -d_sharpness * sharpness * sharpness,
        where(valid, d_precision * (1 - damping), d_new[0]),
        where(valid, d_shift * (1 - damping), d_new[1]),
        d_damping,
        d_floor,
    )


@inline
def allocate_work(alphabet: Any, d_coordinates: Any, like: Any) -> tuple[Any, Any]:
    """Room for (llr, weights, d_llr), and for the sums that go into `d_coordinates`."""
    llr, weights = allocate_sums(alphabet, like)
    size = alphabet[0].size if len(d_coordinates) else 0
    return (llr, weights, zeros(llr.shape, like)), zeros((size,), like)
