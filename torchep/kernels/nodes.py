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
    where,
    zeros,
)
from torchep.kernels.runtime import inline, uncounted

# No message is surer than this LLR.
MESSAGE_LIMIT = 20.0
SURE, UNSURE = math.exp(MESSAGE_LIMIT), math.exp(-MESSAGE_LIMIT)
# Up to these degrees, products of messages fit in float32. Larger checks are rescaled on the way,
# and larger variables keep their channel and extrinsic values as logarithms.
_SMALL_CHECK, SMALL_VARIABLE = 7, 3


@inline
def limited(ratio: Any) -> Any:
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


@uncounted
def update_check(messages: Any, first: int, degree: int, before: Any) -> None:
    start, none = constant(messages[0], UNSURE), constant(messages[0], 0.0)
    if degree == 1:
        messages[np.uint64(first)] = start
        return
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
def _answer_pair(a: Any, b: Any, left: Any, right: Any) -> tuple[Any, Any]:
    even = left[0] * right[0] + left[1] * right[1]
    odd = left[0] * right[1] + left[1] * right[0]
    return (odd + b * even) / (even + b * odd), (odd + a * even) / (even + a * odd)


@inline
def answer_six(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> tuple[Any, ...]:
    """The messages from the commonest check, as three pairs that stay in registers."""
    low, middle, high = _two_bits(a, b), _two_bits(c, d), _two_bits(e, f)
    return (
        _answer_pair(a, b, middle, high)
        + _answer_pair(c, d, low, high)
        + _answer_pair(e, f, low, middle)
    )


@uncounted
def update_checks(starts: Any, messages: Any, before: Any) -> None:
    for check in range(len(starts) - 1):
        first, degree = starts[check], starts[check + 1] - starts[check]
        if degree == 6:
            i, j, k = np.uint64(first), np.uint64(first + 1), np.uint64(first + 2)
            u, v, w = np.uint64(first + 3), np.uint64(first + 4), np.uint64(first + 5)
            m = messages
            m[i], m[j], m[k], m[u], m[v], m[w] = answer_six(m[i], m[j], m[k], m[u], m[v], m[w])
        else:
            update_check(messages, first, degree, before)


@uncounted
def _heard(messages: Any, edges: Any, edge: int, deaf: int) -> Any:
    return where(mask_of(deaf), 1.0, gather(messages, edges, edge))


@uncounted
def update_variables(
    starts: Any, edges: Any, channel: Any, messages: Any, extrinsic: Any, hard: Any, deaf: int
) -> int:
    """Also set the extrinsics and hard decisions. Return the lanes in which some bit is a tie.

    The lanes `deaf` ignore the checks' messages.
    """
    ties, one = mask_of(0), constant(channel[0], 1.0)
    for variable in range(len(channel)):
        first, last, own = starts[variable], starts[variable + 1], channel[variable]
        if last - first == 3:
            a, b = _heard(messages, edges, first, deaf), _heard(messages, edges, first + 1, deaf)
            c = _heard(messages, edges, first + 2, deaf)
            scatter(messages, edges, first, limited(b * c * own))
            scatter(messages, edges, first + 1, limited(a * c * own))
            scatter(messages, edges, first + 2, limited(a * b * own))
            extrinsic[variable] = a * b * c
            posterior = a * b * c * own
        else:
            product, total = one, one - 1.0
            for edge in range(first, last):
                product *= _heard(messages, edges, edge, deaf)
                if last - first > SMALL_VARIABLE and (last - 1 - edge) % 3 == 0:
                    product, total = one, total + log(product)
            if last - first > SMALL_VARIABLE:
                extrinsic[variable], posterior = total, _ratio(own + total)
            else:
                extrinsic[variable], posterior = product, own * product
            for edge in range(first, last):
                scatter(
                    messages, edges, edge, limited(posterior / _heard(messages, edges, edge, deaf))
                )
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
    return llr if degree > SMALL_VARIABLE else ratio, limited(ratio)


@inline
def as_llr(extrinsic: Any, degree: int) -> Any:
    return extrinsic if degree > SMALL_VARIABLE else log(extrinsic)
