"""Tensors that lie in tuples, named tuples and lists."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor


def named_tensors(trees: Mapping[str, Any]) -> dict[str, Tensor]:
    """Every tensor in `trees`, in order, under a name such as "site.shift" or "taps.0"."""
    found: dict[str, Tensor] = {}
    for name, tree in trees.items():
        if isinstance(tree, Tensor):
            found[name] = tree
        elif isinstance(tree, tuple | list):
            fields = getattr(tree, "_fields", range(len(tree)))
            found |= named_tensors({f"{name}.{x}": y for x, y in zip(fields, tree, strict=True)})
    return found


def tensors_in(tree: Any) -> list[Tensor]:
    if isinstance(tree, tuple | list):
        return [tensor for branch in tree for tensor in tensors_in(branch)]
    return [tree] if isinstance(tree, Tensor) else []


def with_tensors(tree: Any, tensors: Iterable[Tensor]) -> Any:
    """`tree` with its tensors replaced by these, in order."""
    remaining = iter(tensors)
    if isinstance(tree, tuple | list):
        branches = [with_tensors(branch, remaining) for branch in tree]
        return getattr(tree, "_make", type(tree))(branches)
    return next(remaining) if isinstance(tree, Tensor) else tree
