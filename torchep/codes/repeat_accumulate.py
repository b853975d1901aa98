"""Parity-check matrices of systematic repeat-accumulate codes."""

from itertools import combinations
from math import comb
from random import Random

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from torchep.checks import check_integer, check_number
from torchep.codes.regular import draw_neighbours, shuffled
from torchep.limits import MAX_CODE_EDGES, MAX_CODE_LENGTH

DEFAULT_DOPING = 0.5
# Doped checks come in runs, one in each stretch of this many.
_PERIOD = 12
# The search for a graph without 4-cycles fails, slowly, if it must use more of the pairs of checks.
_DENSEST = 0.75
# Wider gaps gain nothing, since messages of four bits then give the lightest words.
_WIDEST_GAP = 16
_PASSES, _TRIES = 16, 50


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
        sockets = _sockets(edges, checks, share)
        if _is_too_dense(sockets, repetition):
            continue
        if neighbours := draw_neighbours(sockets, repetition, random, accumulator):
            break
    else:
        raise ValueError(
            f"n = {n:,} is too short: the search found no repeat-accumulate code of rate "
            f"{rate:.3g} and repetition {repetition} without 4-cycles; use a longer one"
        )
    _spread(neighbours, checks, random)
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


def _is_too_dense(sockets: np.ndarray, repetition: int) -> bool:
    """Whether the checks with several message bits have too few pairs to go round."""
    loads = np.bincount(sockets)
    shared = loads[loads > 1]
    needed = (repetition - 1) / 2 * float(shared.sum()) ** 2 / len(sockets)
    return needed > _DENSEST * comb(len(shared), 2)


def _spread(neighbours: list[list[int]], checks: int, random: Random) -> None:
    """Swap edge ends so that messages of one or two bits give no light codeword.

    The accumulator is 1 from one edge of the message to the next. So a bit's checks must be far
    from each other, and not all of them near those of another bit.
    """
    k, degree = len(neighbours), len(neighbours[0])
    # Gaps that about a sixth, and a twentieth, of the bits fall short of by chance.
    possible = checks / (6 * degree * (degree - 1)), checks / 2 * (20 * k) ** (-1 / degree)
    gap = int(min(_WIDEST_GAP, *possible))
    if gap < 2:
        return
    used = {frozenset(pair) for row in neighbours for pair in combinations(row, 2)}

    def swap(mine: list[int], theirs: list[int]) -> bool:
        for row in mine, theirs:
            row.append(row.pop(int(random.random() * degree)))
        old, new = (
            [
                (end, check)
                for row, end in zip((mine, theirs), ends, strict=True)
                for check in row[:-1]
            ]
            for ends in ((mine[-1], theirs[-1]), (theirs[-1], mine[-1]))
        )
        pairs = set(map(frozenset, new))
        if len(pairs) < len(new) or pairs & used or any(abs(a - b) < gap for a, b in new):
            return False
        used.difference_update(map(frozenset, old))
        used.update(pairs)
        mine[-1], theirs[-1] = theirs[-1], mine[-1]
        return True

    for _ in range(_PASSES):
        table = np.sort(neighbours, 1)
        twins = KDTree(table).query_pairs(gap - 1, p=1, output_type="ndarray")
        light = np.union1d(np.flatnonzero(np.diff(table).min(1) < gap), twins[:, 0])
        if not len(light):
            return
        for bit in light:
            for _ in range(_TRIES):
                other = int(random.random() * k)
                if other != bit and swap(neighbours[bit], neighbours[other]):
                    break
