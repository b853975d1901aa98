"""What an accelerator needs: few waits for its results, and a clear word if it has no float64."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchep.modes import refuse_export

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Check(NamedTuple):
    """A check of values, whose outcome may still be on its device."""

    holds: Tensor
    complaint: Callable[[], str]


_unread: ContextVar[list[Check] | None] = ContextVar("unread checks", default=None)


def enforce(check: Check) -> None:
    """Raise a ValueError if `check` fails: now, or at the end of `checks_together`."""
    unread = None if check.holds.is_cpu else _unread.get()
    if unread is not None:
        unread.append(check)
    elif not check.holds:
        raise ValueError(check.complaint())


def checks_together(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Off the CPU, read all the checks of a call in one wait at its end, and raise the first."""

    @wraps(function)
    def run(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        refuse_export()
        if _unread.get() is not None:
            return function(*positional, **keywords)
        unread: list[Check] = []
        token = _unread.set(unread)
        try:
            return function(*positional, **keywords)
        finally:
            # After an exception too, of which a bad value may be the cause.
            _unread.reset(token)
            if unread and not torch.stack([x.holds.to(unread[0].holds) for x in unread]).all():
                raise ValueError(next(x for x in unread if not x.holds).complaint())

    return run


def widest_precision(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device such as Apple's MPS."""
    if device.type != "cpu":
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except TypeError:
            return torch.float32
    return torch.float64


def require_float64(device: torch.device) -> None:
    """Refuse a device without float64, before its own error would."""
    if widest_precision(device) != torch.float64:
        raise ValueError(
            f"device {device.type!r} has no float64, which this receiver needs: keep it and its "
            "inputs on the CPU, or use fd-ep with a given channel"
        )


def fit_for(device: torch.device, tensor: Tensor) -> Tensor:
    """`tensor`, still where it is, in a precision that `device` has."""
    if widest_precision(device) == torch.float64:
        return tensor
    narrow = {torch.float64: torch.float32, torch.complex128: torch.complex64}
    return tensor.to(narrow.get(tensor.dtype, tensor.dtype))
