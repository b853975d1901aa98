"""Flooding sum-product decoding as differentiable tensor operations."""

import torch
from torch import Tensor

# No message is surer than this LLR.
MESSAGE_LIMIT = 20.0


def decode(
    llr: Tensor,
    edge_variables: Tensor,
    groups: list[tuple[int, int]],
    max_iterations: int,
    early_stop: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the extrinsic LLRs [B, n], whether each frame converged, and its iterations.

    `groups` lists (degree, checks); the edges of a group are laid out as [degree, checks].
    """
    result = torch.zeros_like(llr)
    converged = torch.zeros(len(llr), dtype=torch.bool, device=llr.device)
    iterations = torch.zeros(len(llr), dtype=torch.int64, device=llr.device)
    sizes = [degree * checks for degree, checks in groups]

    def by_check(edges: Tensor) -> list[Tensor]:
        return [x.unflatten(0, shape) for x, shape in zip(edges.split(sizes), groups, strict=True)]

    active, channel = torch.arange(len(llr), device=llr.device), llr.T.contiguous()
    to_checks = channel.index_select(0, edge_variables)
    for iteration in range(1, max_iterations + 1):
        limited = by_check(to_checks.clamp(-MESSAGE_LIMIT, MESSAGE_LIMIT))
        from_checks = torch.cat([_check_messages(group).flatten(0, 1) for group in limited])
        extrinsic = torch.zeros_like(channel).index_add(0, edge_variables, from_checks)
        posterior = channel + extrinsic
        at_edges = posterior.index_select(0, edge_variables)
        to_checks = at_edges - from_checks
        if iteration < max_iterations and (not early_stop or llr.is_meta):
            continue

        # A tie is no decision, or LLRs of zero would pass for the all-zero codeword.
        solved = posterior.detach().abs().amin(0) > 0
        for group in by_check(at_edges.detach()):
            solved &= _parity_signs(group).prod(0).amin(0) > 0
        if iteration == max_iterations:
            converged[active], iterations[active] = solved, iteration
            return result.index_copy(0, active, extrinsic.T), converged, iterations
        if solved.any():
            done, left = active[solved], (~solved).nonzero()[:, 0]
            result[done], converged[done], iterations[done] = extrinsic.T[solved], True, iteration
            active = active[left]
            channel, to_checks = channel.index_select(1, left), to_checks.index_select(1, left)
        if len(active) == 0:
            break
    return result, converged, iterations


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
