"""The shift register of a convolutional code: its checked polynomials and its trellis.

With memory m, a branch is the m + 1 bits in the register, newest on top. Branch b leaves state
b mod 2^m and enters state b // 2. Each output is the parity of b & its generator, and the message
bit is that of b & the feedback.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csgraph

from torchep.checks import check_integer
from torchep.limits import MAX_TRELLIS_STATES

MAX_GENERATORS = 8
MAX_PUNCTURING_PERIOD = 256


def check_polynomials(generators: Any, feedback: Any) -> tuple[tuple[int, ...], int | None]:
    """The generators and the feedback as plain integers."""
    given = generators.tolist() if hasattr(generators, "tolist") else generators
    if not isinstance(given, list | tuple) or not 1 <= len(given) <= MAX_GENERATORS:
        raise ValueError(
            f"generators must be 1 to {MAX_GENERATORS} integers, as in (0o171, 0o133), "
            f"got {generators!r:.60}"
        )
    checked = tuple(check_integer("each of generators", each, 1) for each in given)
    feedback = None if feedback is None else check_integer("feedback", feedback, 1)
    length = max(*checked, feedback or 0).bit_length()
    if not 2 <= length <= MAX_TRELLIS_STATES.bit_length():
        raise ValueError(
            f"generators and feedback must have a constraint length of 2 to "
            f"{MAX_TRELLIS_STATES.bit_length()} bits, got {length}"
        )
    if feedback is not None and feedback.bit_length() < length:
        raise ValueError(
            f"feedback must have its top bit set, which multiplies the newest input, "
            f"got {feedback:#o} with the longer generators {in_octal(checked)}"
        )
    return checked, feedback


def check_puncturing(puncturing: Any, outputs: int) -> np.ndarray:
    """Which outputs are sent in each step of a period, bool [period, outputs]."""
    if puncturing is None:
        return np.ones((1, outputs), bool)
    rule = f"a row of 0 and 1 for each of the {outputs} generators, or one list in the order sent"
    try:
        pattern = np.asarray(puncturing.tolist() if hasattr(puncturing, "tolist") else puncturing)
    except ValueError:
        pattern = np.empty(0)
    if pattern.ndim == 1 and pattern.size % outputs == 0:
        pattern = pattern.reshape(-1, outputs).T
    fits = pattern.ndim == 2 and len(pattern) == outputs and pattern.dtype.kind in "biuf"
    if not fits or not pattern.size or not np.isin(pattern, (0, 1)).all():
        raise ValueError(f"puncturing must be {rule}, got {puncturing!r:.60}")
    period = check_integer("the period of puncturing", pattern.shape[1], 1, MAX_PUNCTURING_PERIOD)
    if pattern.sum() < period:
        raise ValueError(
            f"puncturing must send at least one bit a step, got {pattern.sum():g} in {period} steps"
        )
    return pattern.T.astype(bool)


def branch_bits(polynomials: Sequence[int], memory: int) -> np.ndarray:
    """The output of each polynomial on each branch, bool [2^(m + 1), polynomials]."""
    products = np.arange(2 << memory)[:, None] & np.array(polynomials)
    return (np.bitwise_count(products) & 1).astype(bool)


def is_catastrophic(bits: np.ndarray, sent: np.ndarray) -> bool:
    """Whether some loop of the trellis takes in a 1 and sends only zeros.

    The last column of `bits` is the message bit; `sent` is [period, outputs].
    """
    states, period = len(bits) // 2, len(sent)
    phase, branch = np.nonzero(~(sent @ bits[:, :-1].T))
    leaves = phase * states + branch % states
    enters = (phase + 1) % period * states + branch // 2
    graph = coo_array((np.ones(len(branch)), (leaves, enters)), shape=(period * states,) * 2)
    _, loop = csgraph.connected_components(graph, connection="strong")
    return bool(((loop[leaves] == loop[enters]) & bits[branch, -1]).any())


def hides_last_bits(bits: np.ndarray, sent: np.ndarray, steps: int) -> bool:
    """Whether two messages give the same word when the trellis is cut off after `steps`."""
    states, period = len(bits) // 2, len(sent)
    silent = ~(sent @ bits[:, :-1].T)
    silent[:, 0] = False
    # The states that a message other than zero has reached unseen. They form a subspace, which
    # can grow only m times, so that earlier steps add nothing.
    reached = np.zeros(states, bool)
    for step in range(max(steps - period * len(bits).bit_length(), 0), steps):
        reached[0], before = True, reached[0]
        reached = (np.tile(reached, 2) & silent[step % period]).reshape(states, 2).any(1)
        reached[0] |= before
    return bool(reached.any())


def in_octal(polynomials: Sequence[int]) -> str:
    return f"({', '.join(f'{each:#o}' for each in polynomials)})"
