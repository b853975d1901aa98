"""Runs the kernels of `torchep.codes.sum_product.decode`, whose arguments these are."""

import math
from typing import Any

import torch
from torch import Tensor

from torchep.backend import launch
from torchep.launchers.memory import room

# The backward pass keeps about this many messages of each frame before it turns to checkpoints.
_TAPE_MESSAGES = 2**19


def decode(llr: Tensor, _: Tensor, graph: Any, rule: Any) -> tuple[Tensor, ...]:
    from torchep.kernels import layered, sum_product

    frames = len(llr)
    results = (
        room(llr),
        room(llr),
        llr.new_empty(frames, dtype=torch.bool),
        llr.new_zeros(frames, dtype=torch.int64),
    )
    kernel = layered.decode_layered if graph.layered else sum_product.decode
    launch(kernel, frames, llr, (graph.plain, graph.tiled), rule, results, grain=1)
    return results


def record(llr: Tensor, edges: Tensor, graph: Any, rule: Any) -> tuple[tuple[Tensor, ...], Tensor]:
    results = decode(llr, edges, graph, rule)
    return results, results[-1].to(llr.dtype)


def decode_backward(
    gradient: tuple[Tensor, ...], depths: Tensor, llr: Tensor, edges: Tensor, graph: Any, _: Any
) -> dict[str, Tensor]:
    from torchep.kernels.sum_product_backward import pull_back

    result, deepest = llr.new_empty(llr.shape), int(depths.max()) if len(llr) else 0
    span = min(deepest, max(_TAPE_MESSAGES // len(edges), math.isqrt(deepest)))
    given = gradient[0] + gradient[1]
    schedule = (None, True) if graph.layered else (True, None)
    launch(pull_back, len(llr), llr, graph.plain, *schedule, span, depths, given, result)
    return {"llr": result.add_(gradient[0])}
