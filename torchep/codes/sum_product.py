"""Flooding sum-product decoding as differentiable tensor operations."""

import torch
from torch import Tensor

from torchep.backend import accelerated
from torchep.codes.graphs import Rule, Tanner
from torchep.launchers import decoder as launchers
from torchep.modes import has_values
from torchep.tensors import chunk_rows, in_chunks

# No message is surer than this LLR.
MESSAGE_LIMIT = 20.0
# An iteration holds about this many arrays of messages.
_TEMPORARIES = 8
# Finding the frames that are done makes the host wait for a device, so it looks only this often.
_ITERATIONS_A_WAIT = 10


@accelerated(
    launchers.decode, launchers.decode_backward, gradients=("llr",), record=launchers.record
)
def decode(llr: Tensor, edges: Tensor, graph: Tanner, rule: Rule) -> tuple[Tensor, Tensor, Tensor]:
    """Return the extrinsic LLRs [B, n], whether each frame converged, and its iterations.

    `edges` is the graph's `edge_variables`, on the device of `llr`.
    """
    size = chunk_rows(llr.device, _TEMPORARIES * len(edges) * llr.element_size())
    extrinsic, converged, iterations = in_chunks(
        lambda chunk: _iterate(chunk, edges, graph.groups, rule), max(size // 16, 1) * 16, llr
    )
    return extrinsic, converged, iterations


def _iterate(
    llr: Tensor, edges: Tensor, groups: list[tuple[int, int]], rule: Rule
) -> tuple[Tensor, Tensor, Tensor]:
    sizes = [degree * checks for degree, checks in groups]

    def by_check(edges: Tensor) -> list[Tensor]:
        return [x.unflatten(0, shape) for x, shape in zip(edges.split(sizes), groups, strict=True)]

    channel, outcome = llr.T.contiguous(), _Outcome(llr)
    to_checks = channel.index_select(0, edges)
    for iteration in range(1, rule.max_iterations + 1):
        limited = by_check(to_checks.clamp(-MESSAGE_LIMIT, MESSAGE_LIMIT))
        from_checks = torch.cat([_check_messages(group).flatten(0, 1) for group in limited])
        extrinsic = torch.zeros_like(channel).index_add(0, edges, from_checks)
        posterior = channel + extrinsic
        at_edges = posterior.index_select(0, edges)
        to_checks = at_edges - from_checks
        if iteration < rule.max_iterations and not rule.early_stop:
            continue

        # A tie is no decision, or LLRs of zero would pass for the all-zero codeword.
        solved = posterior.detach().abs().amin(0) > 0
        for group in by_check(at_edges.detach()):
            solved &= _parity_signs(group).prod(0).amin(0) > 0
        outcome.record(extrinsic, solved, iteration)
        if iteration < rule.max_iterations and (left := outcome.retire(iteration)) is not None:
            if len(left) == 0:
                break
            channel, to_checks = channel.index_select(1, left), to_checks.index_select(1, left)
    return outcome.result()


class _Outcome:
    """The results of each frame, frozen once it stops. Frames are columns."""

    def __init__(self, llr: Tensor) -> None:
        self._frames = torch.arange(len(llr), device=llr.device)
        self._period = 1 if llr.is_cpu else _ITERATIONS_A_WAIT
        self._latest: list[Tensor] = []
        self._retired: list[list[Tensor]] = []
        # Which columns have stopped but are still in the batch; None if there are none.
        self._stopped: Tensor | None = None

    def record(self, extrinsic: Tensor, solved: Tensor, iteration: int) -> None:
        fields, stopped = [extrinsic, solved, torch.full_like(self._frames, iteration)], solved
        if self._stopped is not None:
            fields = [x.where(self._stopped, y) for x, y in zip(self._latest, fields, strict=True)]
            stopped = stopped | self._stopped
        self._latest, self._stopped = fields, stopped

    def retire(self, iteration: int) -> Tensor | None:
        """Set the stopped frames aside and return the columns left, or None if all stay."""
        assert self._stopped is not None
        if iteration % self._period or not has_values(self._stopped):
            return None
        stopped, self._stopped = self._stopped, None
        count = int(stopped.sum())
        if count == 0 and len(stopped):
            return None
        left, done = stopped.byte().argsort(stable=True).split([len(stopped) - count, count])
        self._retired.append([x.index_select(-1, done) for x in (self._frames, *self._latest)])
        self._frames, self._latest = self._frames[left], []
        return left

    def result(self) -> tuple[Tensor, Tensor, Tensor]:
        parts = self._retired + [[self._frames, *self._latest]] * bool(self._latest)
        frames, extrinsic, converged, iterations = (
            torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)
        )
        order = frames.argsort()
        return extrinsic.T[order], converged[order], iterations[order]


def _parity_signs(llr: Tensor) -> Tensor:
    """+1 for a likely zero and −1 for a likely one."""
    return torch.copysign(llr.new_ones(()), -llr)


def _check_messages(llr: Tensor) -> Tensor:
    """For each edge of [degree, checks, B], the LLR of the parity of its check's other edges.

    This is the tanh rule written on doubts (error probabilities), which stay precise where tanh
    rounds to one.
    """
    signs = _parity_signs(llr.detach())
    doubts = (signs * llr).sigmoid().unbind()
    if len(doubts) == 1:
        return llr * 0 - MESSAGE_LIMIT
    before, after = [doubts[0]], [doubts[-1]]
    for i in range(1, len(doubts) - 1):
        before.append(_either(before[-1], doubts[i]))
        after.append(_either(after[-1], doubts[-1 - i]))
    inner = map(_either, before[:-1], after[-2::-1])
    return torch.stack([after[-1], *inner, before[-1]]).logit() * (signs * signs.prod(0))


def _either(a: Tensor, b: Tensor) -> Tensor:
    """The probability that exactly one of two independent events happens."""
    return torch.addcmul(a + b, a, b, value=-2)
