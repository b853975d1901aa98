"""A kernel and its backward kernel as one node of autograd's graph."""

from collections.abc import Callable, Mapping, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchep.modes import is_transformed, uncompiled
from torchep.trees import named_tensors, tensors_in, with_tensors

# Marks a tensor's place in a form. Only autograd holds the tensors, so that it can free them.
_HOLE = torch.empty(0, device="cpu")


class Operation(NamedTuple):
    """A definition with its kernels, as `backend.accelerated` describes them."""

    definition: Callable[..., Any]
    kernel: Callable[..., Any]
    backward: Callable[..., Mapping[str, Any]]
    record: Callable[..., tuple[Any, Any]] | None

    def with_gradient(self, arguments: tuple[Any, ...], tensors: dict[str, Tensor]) -> Any:
        """The kernel's result, attached to `tensors`: those in `arguments`, by name."""
        call = _Call(self, list(tensors), {"arguments": _form_of(arguments)})
        results = _OnKernels.apply(call, *tensors.values())
        return with_tensors(call.forms["result"], results)


class _Call(NamedTuple):
    operation: Operation
    names: list[str]
    forms: dict[str, Any]


def _form_of(tree: Any) -> Any:
    return with_tensors(tree, repeat(_HOLE))


class _OnKernels(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        arguments = with_tensors(call.forms["arguments"], tensors)
        _, kernel, _, record = call.operation
        result, *tape = record(*arguments) if record else [kernel(*arguments)]
        call.forms.update(result=_form_of(result), tape=_form_of(tape))
        ctx.call = call
        ctx.save_for_backward(*tensors, *tensors_in(tape))
        # Detached, a result is no view, and its user may change it in place.
        return tuple(tensor.detach() for tensor in tensors_in(result))

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        call, saved, needed = ctx.call, ctx.saved_tensors, ctx.needs_input_grad[1:]
        if torch.is_grad_enabled() or is_transformed(gradients):
            return None, *_differentiate_definition(call, saved[: len(needed)], needed, gradients)
        arguments, tape = with_tensors((call.forms["arguments"], call.forms["tape"]), saved)
        gradient = with_tensors(call.forms["result"], gradients)
        found = named_tensors(call.operation.backward(gradient, *tape, *arguments))
        return None, *(found[x] if y else None for x, y in zip(call.names, needed, strict=True))


def _differentiate_definition(
    call: _Call, tensors: Sequence[Tensor], needed: Sequence[bool], gradients: Sequence[Tensor]
) -> list[Tensor | None]:
    """The backward pass in tensor operations, for second derivatives and batched gradients."""
    with torch.enable_grad():
        # Aliases, or an argument that depends on another would be counted twice.
        aliases = [tensor.view_as(tensor) for tensor in tensors]
        arguments = with_tensors(call.forms["arguments"], aliases)
        results = tensors_in(call.operation.definition(*arguments))
    live = [pair for pair in zip(results, gradients, strict=True) if pair[0].requires_grad]
    found = iter(
        torch.autograd.grad(
            [result for result, _ in live],
            [alias for alias, wanted in zip(aliases, needed, strict=True) if wanted],
            [gradient for _, gradient in live],
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
    )
    return [next(found) if wanted else None for wanted in needed]
