"""Parity-check matrices of systematic repeat-accumulate codes."""

from random import Random

import numpy as np
from scipy.sparse import csr_array

from torchep.checks import check_integer, check_number
from torchep.codes.regular import draw_neighbours, shuffled
from torchep.limits import MAX_CODE_EDGES, MAX_CODE_LENGTH

DEFAULT_DOPING = 0.5
# Doped checks come in runs, one in each stretch of this many.
_PERIOD = 12


def repeat_accumulate_matrix(
    n: int, rate: float, repetition: int, doping: float | None, seed: int
) -> csr_array:
    """Draw a matrix without 4-cycles. Check i adds some message bits to parity bit i − 1."""
    n = check_integer("n", n, 4, MAX_CODE_LENGTH)
    k = round(n * check_number("rate", rate, 0, 1))
    repetition = check_integer("repetition", repetition, 2, 32)
    random, checks = Random(check_integer("seed", seed)), n - k
    if not k or checks < 2:
        raise ValueError(f"rate must leave message bits and parity bits in n = {n:,}, got {rate!r}")
    edges = check_integer("k × repetition", k * repetition, 1, MAX_CODE_EDGES - 2 * checks)

    accumulator = [(check, check + 1) for check in range(checks - 1)]
    for share in (
        (DEFAULT_DOPING, 0) if doping is None else [check_number("doping", doping, 0, 0.9)]
    ):
        neighbours = draw_neighbours(
            _sockets(edges, checks, share), repetition, random, accumulator
        )
        if neighbours is not None:
            break
    else:
        raise ValueError(
            f"n = {n:,} is too short: the search found no repeat-accumulate code of rate "
            f"{rate:.3g} and repetition {repetition} without 4-cycles; use a longer one"
        )
    parity = np.arange(checks)
    rows = np.concatenate([np.ravel(neighbours), parity, parity[1:]])
    # Successive parity bits share a check, so they are kept out of each other's interference.
    places = k + shuffled(checks, random)
    columns = np.concatenate([np.arange(k).repeat(repetition), places, places[:-1]])
    return csr_array((np.ones(len(rows), np.uint8), (rows, columns)), shape=(checks, n))


def _sockets(edges: int, checks: int, doping: float) -> np.ndarray:
    """The check of each edge: one for a doped check, and the rest in equal parts."""
    is_doped = np.arange(checks) % _PERIOD < round(doping * _PERIOD)
    if edges <= checks or is_doped.all():
        is_doped[:] = False
    doped, others = np.flatnonzero(is_doped), np.flatnonzero(~is_doped)
    rest = edges - len(doped)
    return np.concatenate([doped, others[np.arange(rest) * len(others) // rest]])
