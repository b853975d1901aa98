"""Sum-product decoding as differentiable tensor operations. Frames are the last dimension."""

import torch
from torch import Tensor

from torchep.backend import accelerated
from torchep.codes.graphs import Tanner
from torchep.codes.stopping import Outcome, Rule
from torchep.launchers import decoder as launchers
from torchep.tensors import chunk_rows, in_chunks

# No message is surer than this LLR.
MESSAGE_LIMIT = 20.0
# The layered schedule also limits what it takes from the channel, and its running posteriors.
CHANNEL_LIMIT, POSTERIOR_LIMIT = 40.0, 60.0
# An iteration holds about this many arrays of messages.
_TEMPORARIES = 8


@accelerated(
    launchers.decode, launchers.decode_backward, gradients=("llr",), record=launchers.record
)
def decode(llr: Tensor, edges: Tensor, graph: Tanner, rule: Rule) -> tuple[Tensor, ...]:
    """Return the posterior and extrinsic LLRs [B, n], each frame's convergence, and its iterations.

    `edges` is the graph's `edge_variables`, on the device of `llr`.
    """
    schedule = _in_layers if graph.layered else _flood
    size = chunk_rows(llr.device, _TEMPORARIES * len(edges) * llr.element_size())
    extrinsic, converged, iterations = in_chunks(
        lambda chunk: schedule(chunk, edges, graph, rule), max(size // 16, 1) * 16, llr
    )
    return llr + extrinsic, extrinsic, converged, iterations


def _flood(llr: Tensor, edges: Tensor, graph: Tanner, rule: Rule) -> tuple[Tensor, Tensor, Tensor]:
    """All checks at once, then all variables."""
    channel, outcome = llr.T.contiguous(), Outcome(llr)
    to_checks = channel.index_select(0, edges)
    for iteration in range(1, rule.max_iterations + 1):
        groups = _by_group(to_checks, graph)
        from_checks = torch.cat([_check_messages(group).flatten(0, 1) for group in groups])
        extrinsic = torch.zeros_like(channel).index_add(0, edges, from_checks)
        posterior = channel + extrinsic
        at_edges = posterior.index_select(0, edges)
        to_checks = at_edges - from_checks
        last = iteration == rule.max_iterations
        if last or rule.early_stop:
            solved = _is_codeword(posterior, _syndrome(at_edges, graph))
            outcome.record(extrinsic, solved, solved, iteration)
            if not last and (left := outcome.retire(iteration)) is not None:
                if len(left) == 0:
                    break
                channel, to_checks = (x.index_select(1, left) for x in (channel, to_checks))
    return outcome.result()


def _in_layers(
    llr: Tensor, edges: Tensor, graph: Tanner, rule: Rule
) -> tuple[Tensor, Tensor, Tensor]:
    """One group of checks after another, each hearing what the ones before it have said."""
    limited, outcome = llr.clamp(-CHANNEL_LIMIT, CHANNEL_LIMIT), Outcome(llr)
    posterior = channel = limited.T.contiguous()
    layers, before = [layer.flatten() for layer in _by_group(edges, graph)], None
    messages = [llr.new_zeros(1, len(llr))] * len(layers)
    for iteration in range(1, rule.max_iterations + 1):
        for i, (layer, shape) in enumerate(zip(layers, graph.groups, strict=True)):
            rest = posterior.index_select(0, layer) - messages[i]
            updated = rest + _check_messages(rest.unflatten(0, shape)).flatten(0, 1)
            updated = updated.clamp(-POSTERIOR_LIMIT, POSTERIOR_LIMIT)
            # A check later takes back only what the limit let it add.
            posterior, messages[i] = posterior.index_copy(0, layer, updated), updated - rest
        last = iteration == rule.max_iterations
        if last or rule.early_stop:
            syndrome = _syndrome(posterior.detach().index_select(0, edges), graph)
            solved = _is_codeword(posterior, syndrome)
            stopped = solved if before is None else solved | rule.has_stalled(syndrome, before)
            outcome.record(posterior - channel, solved, stopped, iteration)
            before = syndrome
            if not last and (left := outcome.retire(iteration)) is not None:
                if len(left) == 0:
                    break
                channel, posterior, before, *messages = (
                    x.index_select(1, left) for x in (channel, posterior, before, *messages)
                )
    extrinsic, converged, iterations = outcome.result()
    # A word that overrules an input beyond the limit is not the one that the caller gets.
    agrees = ((llr + extrinsic > 0) == (limited + extrinsic > 0)).all(1)
    return extrinsic, converged & agrees, iterations


def _by_group(edges: Tensor, graph: Tanner) -> list[Tensor]:
    """Values [edges, ...] as [degree, checks, ...] for each group."""
    parts = edges.split([degree * checks for degree, checks in graph.groups])
    return [x.unflatten(0, shape) for x, shape in zip(parts, graph.groups, strict=True)]


def _syndrome(at_edges: Tensor, graph: Tanner) -> Tensor:
    """Which checks fail [checks, B], given the posterior at each edge."""
    signs = _by_group(_parity_signs(at_edges.detach()), graph)
    return torch.cat([group.prod(0) for group in signs]) < 0


def _is_codeword(posterior: Tensor, syndrome: Tensor) -> Tensor:
    # A tie is no decision, or LLRs of zero would pass for the all-zero codeword.
    return (posterior.detach().abs().amin(0) > 0) & ~syndrome.any(0)


def _parity_signs(llr: Tensor) -> Tensor:
    """+1 for a likely zero and −1 for a likely one."""
    # Unlike −llr, this takes a tie for a zero, as the decisions do.
    return torch.copysign(llr.new_ones(()), 0 - llr)


def _check_messages(llr: Tensor) -> Tensor:
    """For each edge of [degree, checks, B], the LLR of the parity of its check's other edges.

    This is the tanh rule written on doubts (error probabilities), which stay precise where tanh
    rounds to one.
    """
    llr = llr.clamp(-MESSAGE_LIMIT, MESSAGE_LIMIT)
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
