"""Runs the kernels of `torchep.codes.sum_product.decode`."""

import math

import torch
from torch import Tensor

from torchep.backend import launch
from torchep.codes.graphs import Rule, Tanner

# Up to this many frames a thread are decoded sooner one by one than in a mostly empty tile.
_FEW_FRAMES = 6
# The backward pass keeps about this many messages of each frame before it turns to checkpoints.
_TAPE_MESSAGES = 2**19


def decode(llr: Tensor, _: Tensor, graph: Tanner, rule: Rule) -> tuple[Tensor, Tensor, Tensor]:
    from torchep.kernels import sum_product

    frames = len(llr)
    results = (
        llr.new_empty(llr.shape),
        llr.new_empty(frames, dtype=torch.bool),
        llr.new_empty(frames, dtype=torch.int64),
    )
    singly = frames <= _FEW_FRAMES * torch.get_num_threads()
    arguments = llr, (graph.plain, graph.tiled), singly, rule, results
    launch(sum_product.decode, frames, *arguments, grain=1 if singly else None)
    return results


def record(
    llr: Tensor, edges: Tensor, graph: Tanner, rule: Rule
) -> tuple[tuple[Tensor, Tensor, Tensor], Tensor]:
    results = decode(llr, edges, graph, rule)
    return results, results[2].to(llr.dtype)[:, None]


def decode_backward(
    gradient: tuple[Tensor, ...], depths: Tensor, llr: Tensor, edges: Tensor, graph: Tanner, _: Rule
) -> dict[str, Tensor]:
    from torchep.kernels.adjoint import flood_backward

    result, deepest = llr.new_empty(llr.shape), int(depths.max()) if len(llr) else 0
    span = min(deepest, max(_TAPE_MESSAGES // len(edges), math.isqrt(deepest)))
    launch(flood_backward, len(llr), llr, graph.plain, span, depths, gradient[0], result)
    return {"llr": result}
