"""The updates of sum-product decoding, with messages as likelihood ratios P(1)/P(0).

An edge has one slot, which holds the message to its check or from it, in turn.
"""

import math
from typing import Any

import numpy as np

from torchep.kernels.lanes import (
    constant,
    exp,
    gather,
    log,
    mask_bits,
    mask_of,
    maximum,
    minimum,
    scatter,
    zeros,
)
from torchep.kernels.runtime import inline

# No message is surer than this LLR.
MESSAGE_LIMIT = 20.0
SURE, UNSURE = math.exp(MESSAGE_LIMIT), math.exp(-MESSAGE_LIMIT)
# Up to these degrees, products of messages fit in float32. Larger checks are rescaled on the way,
# and larger variables keep their channel and extrinsic values as logarithms.
_SMALL_CHECK, _SMALL_VARIABLE = 7, 3


@inline
def _limited(ratio: Any) -> Any:
    return minimum(maximum(ratio, UNSURE), SURE)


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
    start, none = constant(messages[0], UNSURE), constant(messages[0], 0.0)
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
    return _add_bit(constant(a, UNSURE), a * UNSURE, b, False)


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
def update_checks(starts: Any, messages: Any, before: Any) -> None:
    for check in range(len(starts) - 1):
        first, degree = starts[check], starts[check + 1] - starts[check]
        if degree == 6:
            _update_check_of_six(messages, first)
        elif degree == 1:
            messages[first] = constant(messages[0], UNSURE)
        else:
            _update_check(messages, first, degree, before)


@inline
def update_variables(
    starts: Any, edges: Any, channel: Any, messages: Any, extrinsic: Any, hard: Any
) -> int:
    """Also set the extrinsics and hard decisions. Return the lanes in which some bit is a tie."""
    ties, one = mask_of(0), constant(channel[0], 1.0)
    for variable in range(len(channel)):
        first, last, own = starts[variable], starts[variable + 1], channel[variable]
        if last - first == 3:
            a, b = gather(messages, edges, first), gather(messages, edges, first + 1)
            c = gather(messages, edges, first + 2)
            scatter(messages, edges, first, _limited(b * c * own))
            scatter(messages, edges, first + 1, _limited(a * c * own))
            scatter(messages, edges, first + 2, _limited(a * b * own))
            extrinsic[variable] = a * b * c
            posterior = a * b * c * own
        else:
            product, total = one, one - 1.0
            for edge in range(first, last):
                product *= gather(messages, edges, edge)
                if last - first > _SMALL_VARIABLE and (last - 1 - edge) % 3 == 0:
                    product, total = one, total + log(product)
            if last - first > _SMALL_VARIABLE:
                extrinsic[variable], posterior = total, _ratio(own + total)
            else:
                extrinsic[variable], posterior = product, own * product
            for edge in range(first, last):
                scatter(messages, edges, edge, _limited(posterior / gather(messages, edges, edge)))
        hard[variable] = mask_bits(posterior > 1.0)
        ties = ties | (posterior == 1.0)
    return mask_bits(ties)


@inline
def allocate_messages(count: int, like: Any) -> Any:
    messages = zeros((count + 1,), like)
    for edge in range(len(messages)):
        messages[edge] = constant(like, 1.0)
    return messages


@inline
def opening(llr: Any, degree: int) -> tuple[Any, Any]:
    """A variable's channel value, and its first message."""
    ratio = _ratio(llr)
    return llr if degree > _SMALL_VARIABLE else ratio, _limited(ratio)


@inline
def as_llr(extrinsic: Any, degree: int) -> Any:
    return extrinsic if degree > _SMALL_VARIABLE else log(extrinsic)
