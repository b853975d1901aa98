"""Random regular parity-check matrices without 4-cycles."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from random import Random

import numpy as np
from scipy.sparse import csr_array

from torchep.checks import check_integer
from torchep.codes.encoder import find_message_positions
from torchep.limits import MAX_CODE_EDGES, MAX_CODE_LENGTH

_ATTEMPTS = 50
_FRUITLESS_SWAPS = 20_000


def regular_matrix(n: int, variable_degree: int, check_degree: int, seed: int) -> csr_array:
    """Draw a matrix of the highest possible rank, ordered so that the message comes first."""
    n = check_integer("n", n, 2, MAX_CODE_LENGTH)
    variable_degree = check_integer("variable_degree", variable_degree, 1, 32)
    check_degree = check_integer("check_degree", check_degree, variable_degree + 1, 1024)
    # Python promises the same `random()` stream in every version; NumPy's generators do not.
    random = Random(check_integer("seed", seed))
    edges = check_integer("n × variable_degree", n * variable_degree, 1, MAX_CODE_EDGES)
    shape = f"a ({variable_degree},{check_degree})-regular code"
    checks, remainder = divmod(edges, check_degree)
    if remainder:
        step = check_degree // np.gcd(variable_degree, check_degree)
        raise ValueError(f"n must be a multiple of {step} for {shape}, got {n:,}")
    # The bits of one check must lead to distinct other checks.
    fewest = check_degree * (variable_degree - 1) + 1
    if checks < fewest:
        shortest = -(-fewest * check_degree // variable_degree)
        raise ValueError(f"n must be at least {shortest} for {shape} without 4-cycles, got {n}")

    # With an even variable degree the rows always sum to zero.
    rank = checks - (variable_degree % 2 == 0)
    for _ in range(_ATTEMPTS):
        neighbours = draw_neighbours(np.arange(edges) // check_degree, variable_degree, random)
        if neighbours is None:
            break
        entries = np.ravel(neighbours), np.arange(edges) // variable_degree
        matrix = csr_array((np.ones(edges, np.uint8), entries), shape=(checks, n))
        message = find_message_positions(matrix)
        if message.size == n - rank:
            return matrix[:, np.concatenate([message, np.setdiff1d(np.arange(n), message)])]
    raise ValueError(
        f"n = {n} is too short: the search found no {shape[2:]} of full rank without 4-cycles; "
        "use a longer code or another seed"
    )


def shuffled(count: int, random: Random) -> np.ndarray:
    return np.argsort([random.random() for _ in range(count)], kind="stable")


def draw_neighbours(
    sockets: np.ndarray, degree: int, random: Random, taken: Sequence[tuple[int, int]] = ()
) -> list[list[int]] | None:
    """The `degree` checks of each bit, without 4-cycles, or None if the search fails.

    `sockets` has the check of each edge. `taken` are pairs of checks that other bits share already.
    """
    # The bits of one check must lead to distinct other checks.
    loads = np.bincount(sockets)
    if loads.max() * (degree - 1) >= len(loads):
        return None
    neighbours = sockets[shuffled(len(sockets), random)].reshape(-1, degree).tolist()
    return neighbours if _remove_short_cycles(neighbours, random, taken) else None


def _remove_short_cycles(
    neighbours: list[list[int]], random: Random, taken: Sequence[tuple[int, int]]
) -> bool:
    """Swap edge ends until no bit meets a check twice and no two bits share two checks."""

    def pairs(bit: int) -> list[tuple[int, int]]:
        return list(combinations(sorted(neighbours[bit]), 2))

    def tally(bit: int, change: int) -> int:
        """Add or remove a bit's pairs of checks; return the change in the number of faults."""
        faults = 0
        for pair in pairs(bit):
            faults += change * (pair[0] == pair[1] or uses[pair] > (change < 0))
            uses[pair] += change
        return faults

    def swap(bit: int, slot: int, other: int, other_slot: int) -> int:
        faults = tally(bit, -1) + tally(other, -1)
        mine, theirs = neighbours[bit], neighbours[other]
        mine[slot], theirs[other_slot] = theirs[other_slot], mine[slot]
        return faults + tally(bit, 1) + tally(other, 1)

    def is_faulty(bit: int) -> bool:
        return any(pair[0] == pair[1] or uses[pair] > 1 for pair in pairs(bit))

    def pick(count: int) -> int:
        return int(random.random() * count)

    n, degree = len(neighbours), len(neighbours[0])
    uses = Counter(pair for bit in range(n) for pair in pairs(bit))
    uses.update(taken)
    suspects = [bit for bit in range(n) if is_faulty(bit)]
    fruitless = 0
    while suspects and fruitless < _FRUITLESS_SWAPS:
        index = pick(len(suspects))
        bit, other = suspects[index], pick(n)
        if not is_faulty(bit):
            suspects[index] = suspects[-1]
            suspects.pop()
        elif bit != other:
            move = bit, pick(degree), other, pick(degree)
            change = swap(*move)
            fruitless = 0 if change < 0 else fruitless + 1
            if change > 0:
                swap(*move)
            else:
                suspects.append(other)
    return not suspects
