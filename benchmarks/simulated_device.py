"""A stand-in for an accelerator: it computes on the CPU, and counts launches and waits.

Like a real one, it refuses to mix its tensors with the host's. It takes PyTorch's one slot for an
outside device, for the life of the process.
"""

from collections import Counter
from functools import cache
from traceback import walk_stack
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
_CPU = torch.device("cpu")
_COPIES = aten._to_copy.default, aten.copy_.default
_INDEXING = aten.index.Tensor, aten.index_put.default, aten.index_put_.default
_ALLOCATIONS = aten.empty, aten.new_empty, aten.empty_like, aten.empty_strided
# The host needs their values, or the size of their result.
_READS = torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape


@cache
def simulated_device() -> torch.device:
    torch.utils.backend_registration._setup_privateuseone_for_python_backend("simulated")
    return torch.device("simulated", 0)


class _OnDevice(Tensor):
    host: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls, host: Tensor) -> "_OnDevice":
        tensor = Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            host.stride(),
            host.storage_offset(),
            dtype=host.dtype,
            device=simulated_device(),
        )
        torch._C._set_conj(tensor, host.is_conj())
        torch._C._set_neg(tensor, host.is_neg())
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, *_: Any, **__: Any) -> Any:
        raise RuntimeError("the simulated device works only inside `with Traffic()`")


class Traffic(TorchDispatchMode):
    """Runs the simulated device, and counts for it and for `meta`.

    A launch is an operation other than a view or an allocation. A wait is a value or a size that
    the host reads, or a copy between host and device; `waits` has them by their place in the code.
    """

    def __init__(self, *, float64: bool = True) -> None:
        super().__init__()
        self.float64, self.launches, self.waits = float64, 0, Counter[str]()

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        sources = {x.device.type for x in tensors}
        target = kwargs["device"].type if kwargs.get("device") else None
        places = sources | {target or "cpu"} if target or not sources else sources
        if places != {"cpu"} and not function.is_view:
            self.launches += function.overloadpacket not in _ALLOCATIONS
        if "simulated" not in places:
            return function(*args, **kwargs)

        from_host = any(x.is_cpu and x.ndim for x in tensors)
        if from_host and function not in (*_COPIES, *_INDEXING) and not target:
            raise RuntimeError(f"{function} got tensors on the host and on the device")
        if function in _INDEXING:
            reads = any(x is not None and x.dtype == torch.bool for x in args[1])
        else:
            reads = any(tag in function.tags for tag in _READS)
        if reads or ("cpu" in places if function in _COPIES else from_host):
            self.waits[_caller()] += 1

        def on_host(x: Any) -> Any:
            return x.host if isinstance(x, _OnDevice) else x

        placed = kwargs | ({"device": _CPU} if target else {})
        result = function(*tree_map(on_host, args), **tree_map(on_host, placed))
        if function._schema.is_mutable:
            return args[0]
        return result if target == "cpu" else tree_map(self._on_device, result)

    def _on_device(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if not self.float64 and value.dtype in (torch.float64, torch.complex128):
            raise TypeError("the simulated device has no float64")
        return _OnDevice(value)


def _caller() -> str:
    for frame, _ in walk_stack(None):
        if (module := frame.f_globals["__name__"]).startswith("torchep"):
            return f"{module}.{frame.f_code.co_name}"
    return "outside torchep"
