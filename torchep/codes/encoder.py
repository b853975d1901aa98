"""A systematic encoder for any parity-check matrix, planned once as a sequence of XORs."""

from itertools import pairwise

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor, nn

from torchep.codes.triangulation import pack_entries, transpose, triangulate, unpack
from torchep.kernels import gf2
from torchep.kernels.runtime import run_in_threads
from torchep.modes import has_values

_PAIRS_PER_STEP = 2**16  # bounds the memory of one tensor operation


def as_message(bits: Tensor, k: int) -> Tensor:
    """`bits` [..., k] as uint8, if they are all 0 or 1."""
    if bits.ndim == 0 or bits.shape[-1] != k:
        raise ValueError(f"bits must have shape [..., {k}], got {list(bits.shape)}")
    if bits.is_complex():
        raise ValueError(f"bits must be real, got {bits.dtype}")
    message = bits.detach().to(torch.uint8) & 1
    if has_values(bits) and not torch.equal(message.to(bits.dtype), bits):
        wrong = bits[message.to(bits.dtype) != bits][0].item()
        raise ValueError(f"bits must be 0 or 1, got {wrong}")
    return message


def find_message_positions(matrix: csr_array) -> np.ndarray:
    """Return the k earliest positions whose bits can be chosen freely.

    Position j is one of them exactly when some codeword has its first 1 there. So they depend
    on the code alone, not on the rows that describe it or on how they are found.
    """
    rows, n = matrix.shape
    first = max(n - rows, 0)
    plan = triangulate(matrix, np.arange(first, n))
    candidates = np.concatenate([plan.gap, np.arange(first)[::-1]])
    core = transpose(plan.reduced_core()[candidates], plan.core.shape[0])
    pivots = gf2.row_reduce(core, candidates.size)
    early = np.setdiff1d(np.arange(first), candidates[pivots])

    # Each gap column without a pivot gives a codeword that is zero before position `first`.
    gap_pivots = pivots[pivots < plan.gap.size]
    free = np.setdiff1d(np.arange(plan.gap.size), gap_pivots)
    words = pack_entries(plan.gap[free], np.arange(free.size), (n, free.size))
    dependence = transpose(core[: gap_pivots.size], plan.gap.size)[free]
    words[plan.gap[gap_pivots]] = transpose(dependence, gap_pivots.size)
    gf2.accumulate(words, plan.targets, plan.sources)
    late = first + gf2.row_reduce(transpose(words[first:], free.size), n - first)
    return np.concatenate([early, late]).astype(np.int64)


def _plan_stages(matrix: csr_array, message: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return stages of (targets, sources); no stage reads a slot that it writes.

    Slots 0…n−1 are the codeword, n…2n−1 a trial word with a zero gap, and the rest the
    trial word's syndrome on the core, from which the gap follows.
    """
    n = matrix.shape[1]
    plan = triangulate(matrix, np.setdiff1d(np.arange(n), message))
    cuts = np.flatnonzero(np.diff(plan.depths)) + 1
    substitution = list(
        zip(np.split(plan.targets, cuts), np.split(plan.sources, cuts), strict=True)
    )
    if plan.gap.size == 0:
        return substitution

    checks = plan.core.shape[0]
    system = transpose(plan.reduced_core()[plan.gap], checks)
    identity = pack_entries(np.arange(checks), np.arange(checks), (checks, checks))
    augmented = np.hstack([system, identity])
    gf2.row_reduce(augmented, plan.gap.size)
    inverse = unpack(augmented[: plan.gap.size, system.shape[1] :], checks)
    # Column by column, so that consecutive XORs do not wait for each other.
    check, gap_bit = np.nonzero(inverse.T)
    core = plan.core.tocoo()
    return [
        (n + message, message),
        *((n + targets, n + sources) for targets, sources in substitution),
        (2 * n + core.row, n + core.col),
        (plan.gap[gap_bit], 2 * n + check),
        *substitution,
    ]


class Encoder(nn.Module):
    """Turns uint8 messages [B, k] into the bits sent [B, transmitted length]."""

    message_positions: Tensor
    transmitted_positions: Tensor
    targets: Tensor
    sources: Tensor

    def __init__(self, matrix: csr_array, transmitted_positions: np.ndarray) -> None:
        super().__init__()
        message = find_message_positions(matrix)
        stages = _plan_stages(matrix, message)
        targets, sources = (
            np.concatenate(side, dtype=np.int32) for side in zip(*stages, strict=True)
        )
        self.slots = max(2 * matrix.shape[1], int(targets.max(initial=0)) + 1)
        ends = np.cumsum([stage[0].size for stage in stages])
        self.steps = np.union1d(ends, np.arange(0, targets.size, _PAIRS_PER_STEP)).tolist()
        for name, array in [
            ("message_positions", message),
            ("transmitted_positions", transmitted_positions),
            ("targets", targets),
            ("sources", sources),
        ]:
            self.register_buffer(name, torch.from_numpy(array), persistent=False)

    def with_tensors(self, bits: Tensor) -> Tensor:
        """Encode on any device."""
        targets, sources = self.targets.to(bits.device), self.sources.to(bits.device)
        values = bits.new_zeros(self.slots, len(bits))
        values[self.message_positions.to(bits.device)] = bits.T
        for start, stop in pairwise(self.steps):
            # Sums wrap at 256, which keeps their parity.
            values.index_add_(0, targets[start:stop], values.index_select(0, sources[start:stop]))
        return (values[self.transmitted_positions.to(bits.device)] & 1).T.contiguous()

    def with_kernel(self, bits: Tensor) -> Tensor:
        """Encode on a CPU, 64 frames at a time."""
        words = bits.new_empty(len(bits), len(self.transmitted_positions))
        run_in_threads(
            gf2.encode,
            len(bits),
            gf2.FRAMES_PER_WORD,
            torch.get_num_threads(),
            bits.contiguous().numpy(),
            self.message_positions.cpu().numpy(),
            self.targets.cpu().numpy(),
            self.sources.cpu().numpy(),
            self.slots,
            self.transmitted_positions.cpu().numpy(),
            words.numpy(),
        )
        return words
