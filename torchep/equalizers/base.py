"""What every equalizer shares: argument checks, batching and the choice of backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchep.backend import accelerated, check_backend, use_kernels
from torchep.gaussian import Gaussian, Site
from torchep.launchers import equalizers as on_kernels
from torchep.modes import uncompiled
from torchep.observation import Layout, Observation, check_received
from torchep.tensors import (
    as_tensor,
    chunk_rows,
    flatten_batch,
    in_chunks,
    precision_of,
    require,
    require_finite,
    unflatten_batch,
    with_precision,
)

# The temporaries of `solve` for each sample and tap, and how many of them suit a CPU. A short
# channel costs as much as a longer one, since symbols are taken in blocks.
_BYTES_PER_TERM, _FEWEST_TAPS = 240, 12
_CPU_CHUNK_BYTES = 2**28

# A Numba kernel, followed by its extra arguments.
Kernel = tuple[Callable[..., None], *tuple[int, ...]]


class Equalizer(nn.Module, ABC):
    """A subclass defines `solve`, and `kernel` and `backward_kernel` if it has them.

    Args:
        branches: y, h and noise_var have an axis of R receive branches.
        time_varying: h has one row of taps for each sample.
        backend: "auto", "torch" or "numba".
    """

    def __init__(
        self, *, branches: bool = False, time_varying: bool = False, backend: str = "auto"
    ) -> None:
        super().__init__()
        self.layout = Layout.checked(branches, time_varying)
        self.backend = check_backend(backend)

    def forward(
        self, y: Any, h: Any, noise_var: Any, prior: Gaussian, *, real_symbols: bool = False
    ) -> Gaussian:
        """The extrinsic Gaussian [..., N] of each symbol, in the precision of y.

        Args:
            y: samples [..., (R,) N + L − 1].
            h: taps [..., (R,) (N + L − 1,) L].
            noise_var: E|w|², a number or [..., (R)].
            prior: means and variances that broadcast to [..., N]. A known symbol has variance 0.
            real_symbols: the symbols are real although y is complex.
        """
        received = check_received(y, h, noise_var, self.layout)
        is_complex = received.y.is_complex() and not real_symbols
        prior = check_gaussian("prior", prior, received.symbols, received.y, is_complex)
        batch = received.batch_shape(prior=prior.mean.shape[:-1])
        site = Site.of(Gaussian(*(flatten_batch(x, batch, 1) for x in prior)))
        extrinsic = self.extrinsic(received.observation(batch, complex_symbols=is_complex), site)
        return Gaussian(*(unflatten_batch(x, batch) for x in extrinsic))

    @uncompiled
    def extrinsic(self, observation: Observation, site: Site) -> Gaussian:
        """One pass over frames that are known to be valid; `site` is [B, N]."""
        if len(site.shift) == 0:
            return Gaussian(*(x.new_empty(x.shape) for x in (site.shift, site.precision)))
        has_kernels = self.kernel(observation) is not None and (
            self._has_backward_kernel(observation) or use_kernels(self.backend, *observation, *site)
        )
        return _extrinsic(self.backend if has_kernels else "torch", self, observation, site)

    def _has_backward_kernel(self, observation: Observation) -> bool:
        # An inherited one would not be the gradient of a `solve` or `kernel` defined after it.
        names = {"solve", "kernel", "backward_kernel"}
        latest = next(vars(kind) for kind in type(self).__mro__ if names & vars(kind).keys())
        return "backward_kernel" in latest and self.backward_kernel(observation) is not None

    @abstractmethod
    def solve(self, y: Tensor, h: Tensor, site: Site) -> Gaussian:
        """The definition, in tensor operations, for unit noise and in double precision.

        y is [B, R, N + L − 1]; h is [B, R, T, L] with T = 1 or N + L − 1; `site` is [B, N].
        """

    def kernel(self, observation: Observation) -> Kernel | None:
        """The Numba kernel that equals `solve`, followed by its extra arguments."""
        return None

    def backward_kernel(self, observation: Observation) -> Kernel | None:
        """Likewise for the gradient of `solve`; see `torchep.kernels.block_backward`."""
        return None


@accelerated(on_kernels.equalize, on_kernels.equalize_backward, gradients=("observation", "site"))
def _extrinsic(equalizer: Equalizer, observation: Observation, site: Site) -> Gaussian:
    def of_chunk(y: Tensor, h: Tensor, noise_var: Tensor, *natural: Tensor) -> list[Tensor]:
        wide = Site(*(with_precision(x, noise_var.dtype) for x in natural))
        extrinsic = equalizer.solve(*Observation(y, h, noise_var).whitened(), wide)
        return [with_precision(x, precision_of(y)) for x in extrinsic]

    terms = observation.y[0].numel() * max(observation.h.shape[-1], _FEWEST_TAPS)
    size = chunk_rows(observation.y.device, terms * _BYTES_PER_TERM, _CPU_CHUNK_BYTES)
    return Gaussian(*in_chunks(of_chunk, size, *observation, *site))


@uncompiled
def check_gaussian(name: str, value: Any, symbols: int, y: Tensor, is_complex: bool) -> Gaussian:
    """`value` with both fields of one shape [..., symbols], in the precision of y."""
    if not isinstance(value, tuple) or len(value) != 2:
        raise ValueError(f"{name} must be a Gaussian(mean, var), got {type(value).__name__}")
    mean = as_tensor(f"{name}.mean", value[0], y.device)
    var = as_tensor(f"{name}.var", value[1], y.device)
    if var.is_complex() or (mean.is_complex() and not is_complex):
        field, dtype = ("var", var.dtype) if var.is_complex() else ("mean", mean.dtype)
        raise ValueError(f"{name}.{field} must be real here, got {dtype}")
    require_finite(f"{name}.mean", mean)
    require(f"{name}.var", "zero or positive", var, var >= 0)
    try:
        shape = torch.broadcast_shapes(mean.shape, var.shape, (symbols,))
    except RuntimeError:
        shape = torch.Size()
    if shape[-1:] != (symbols,):
        raise ValueError(
            f"{name} must have shape [..., {symbols}], the samples in y less the taps in h plus "
            f"one; got mean {list(mean.shape)} and var {list(var.shape)}"
        )
    mean = with_precision(mean, precision_of(y), complex=is_complex)
    return Gaussian(mean.expand(shape), var.to(precision_of(y)).expand(shape))
