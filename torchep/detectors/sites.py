"""The Gaussian sites that stand in for discrete symbols: the paper's Algorithm 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchep.backend import accelerated
from torchep.gaussian import Gaussian, Site
from torchep.launchers import symbols as on_kernels
from torchep.modulation.alphabet import Alphabet

FLOOR_MODES = ("max", "add")
NEGATIVE_VARIANCE_RULES = ("revert", "absolute", "negate")


class Floor(NamedTuple):
    """The least variance of a symbol: added to every variance, or a lower bound on it.

    `value` is one number, or broadcasts to the symbols [B, N].
    """

    value: Tensor
    added: bool

    def apply(self, var: Tensor) -> Tensor:
        value = self.value.to(var.dtype)
        return var + value if self.added else torch.maximum(var, value)


class Step(NamedTuple):
    """How a site is updated. `negative` is one of `NEGATIVE_VARIANCE_RULES`.

    `damping` is one number, or broadcasts to the symbols [B, N].
    """

    damping: Tensor
    floor: Floor
    negative: str = "revert"


def match_and_damp(
    alphabet: Alphabet, step: Step, extrinsic: Gaussian, prior_llr: Tensor, site: Site
) -> Site:
    """Algorithm 1. `prior_llr` has a row of Q for each symbol, or one row for all."""
    # 1. The moments of the discrete posterior, with a least variance.
    mean, var = alphabet.moments(extrinsic, prior_llr)
    matched, cavity = 1 / step.floor.apply(var), 1 / extrinsic.var
    # 2. The site that gives the Gaussian posterior those moments.
    precision, shift = matched - cavity, mean * matched - extrinsic.mean * cavity
    # 3. Damping, in natural form.
    damping = step.damping.to(var.dtype)
    precision = damping * precision + (1 - damping) * site.precision
    shift = damping * shift + (1 - damping) * site.shift
    # 4. Control of negative variances. BP-EP turns them positive; otherwise the old site stays.
    if step.negative == "absolute":
        shift = torch.where(precision < 0, -shift, shift)
    if step.negative != "revert":
        precision = precision.abs()
    valid = precision > 0
    return Site(
        torch.where(valid, precision, site.precision), torch.where(valid, shift, site.shift)
    )


_refine = accelerated(
    on_kernels.refine,
    on_kernels.refine_backward,
    gradients=("alphabet", "step", "extrinsic", "prior_llr", "site"),
)(match_and_damp)


@accelerated(
    on_kernels.project, on_kernels.project_backward, gradients=("alphabet", "prior_llr", "floor")
)
def _project(alphabet: Alphabet, prior_llr: Tensor, floor: Floor, scale: float) -> Site:
    mean, var = alphabet.moments(None, prior_llr)
    return Site.of(Gaussian(mean, floor.apply(scale * var)))


@accelerated(
    on_kernels.posterior,
    on_kernels.posterior_backward,
    gradients=("alphabet", "extrinsic", "prior_llr"),
)
def _posterior(alphabet: Alphabet, extrinsic: Gaussian, prior_llr: Tensor) -> Gaussian:
    return alphabet.moments(extrinsic, prior_llr)


class Priors(NamedTuple):
    """The discrete priors of a batch of symbols, and the operations on its sites [B, N].

    `llr` is [B·N, Q], or a single row that holds for all symbols.
    """

    alphabet: Alphabet
    llr: Tensor
    backend: str

    def project(self, like: Tensor, floor: Floor, scale: float) -> Site:
        """The sites with the priors' mean and floored variance. `like` has their shape."""
        alike = self.llr.shape[:-1].numel() == floor.value.numel() == 1
        llr = self.llr.reshape(1, 1, -1) if alike else self.for_each(like)
        site = _project(self.backend, self.alphabet, llr, floor, scale)
        return Site(*(x.expand(like.shape) for x in site))

    def refine(self, site: Site, extrinsic: Gaussian, step: Step) -> Site:
        """The sites after one parallel step of expectation propagation."""
        return _refine(self.backend, self.alphabet, step, extrinsic, self.llr, site)

    def moments(self, extrinsic: Gaussian | None, like: Tensor | None = None) -> Gaussian:
        """The mean and variance [B, N] of the discrete posterior, with no floor.

        Without an `extrinsic` they are the priors' own, in the shape and type of `like`.
        """
        if extrinsic is None:
            if like is None:
                raise ValueError("like must be given where extrinsic is None")
            flat = self.llr.new_full(like.shape, torch.inf)
            extrinsic = Gaussian(like.new_zeros(like.shape), flat)
        return _posterior(self.backend, self.alphabet, extrinsic, self.llr)

    def for_each(self, like: Tensor) -> Tensor:
        """The LLRs [B, N, Q] of the symbols `like` [B, N]."""
        width = self.llr.shape[-1]
        return self.llr.flatten(0, -2).expand(like.numel(), width).reshape(*like.shape, width)
