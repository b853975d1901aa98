"""The Gaussian sites that stand in for discrete symbols: the paper's Algorithm 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchep.backend import launch, use_kernels
from torchep.gaussian import Gaussian, Site
from torchep.modulation.alphabet import Alphabet

FLOOR_MODES = ("max", "add")
NEGATIVE_VARIANCE_RULES = ("revert", "absolute", "negate")


class Floor(NamedTuple):
    """The least variance of a symbol: added to every variance, or a lower bound on it."""

    value: Tensor
    added: bool

    def apply(self, var: Tensor) -> Tensor:
        return var + self.value if self.added else torch.maximum(var, self.value.to(var.dtype))


class Step(NamedTuple):
    """How a site is updated. `negative` is one of `NEGATIVE_VARIANCE_RULES`."""

    damping: Tensor
    floor: Floor
    negative: str = "revert"

    def for_kernel(self) -> tuple[Tensor, Tensor, bool, int]:
        return self.damping, *self.floor, NEGATIVE_VARIANCE_RULES.index(self.negative)


def match_and_damp(
    alphabet: Alphabet, step: Step, extrinsic: Gaussian, prior_llr: Tensor, site: Site
) -> Site:
    """Algorithm 1, for S symbols; `prior_llr` is [S, Q]."""
    # 1. The moments of the discrete posterior, with a least variance.
    mean, var = alphabet.moments(extrinsic, prior_llr)
    matched, cavity = 1 / step.floor.apply(var), 1 / extrinsic.var
    # 2. The site that gives the Gaussian posterior those moments.
    precision, shift = matched - cavity, mean * matched - extrinsic.mean * cavity
    # 3. Damping, in natural form.
    precision = step.damping * precision + (1 - step.damping) * site.precision
    shift = step.damping * shift + (1 - step.damping) * site.shift
    # 4. Control of negative variances. BP-EP turns them positive; otherwise the old site stays.
    if step.negative == "absolute":
        shift = torch.where(precision < 0, -shift, shift)
    if step.negative != "revert":
        precision = precision.abs()
    valid = precision > 0
    return Site(
        torch.where(valid, precision, site.precision), torch.where(valid, shift, site.shift)
    )


class Priors(NamedTuple):
    """The discrete priors of a batch of symbols, and the operations on its sites [B, N].

    `llr` is [B·N, Q], or a single row that holds for all symbols.
    """

    alphabet: Alphabet
    llr: Tensor
    backend: str

    def project(self, like: Tensor, floor: Floor, scale: float) -> Site:
        """The sites with the priors' mean and floored variance. `like` has their shape and type."""
        if use_kernels(self.backend, self.llr, self.alphabet.coordinates, floor.value):
            from torchep.kernels import symbols

            count = len(self.llr)
            site = Site(self.llr.new_empty(count, 1), like.new_empty(count, 1))
            arguments = self.alphabet, self.llr, scale, *floor, *site
            launch(symbols.project, count, *arguments, grain=symbols.GRAIN)
        else:
            mean, var = self.alphabet.moments(None, self.llr)
            site = Site.of(Gaussian(mean, floor.apply(scale * var)))
        return Site(*(x.reshape(-1).expand(like.numel()).reshape(like.shape) for x in site))

    def refine(self, site: Site, extrinsic: Gaussian, step: Step) -> Site:
        """The sites after one parallel step of expectation propagation."""
        mean, var, precision, shift = (x.reshape(-1) for x in (*extrinsic, *site))
        given = mean, var, precision, shift
        values = self.llr, self.alphabet.coordinates, step.damping, step.floor.value
        if use_kernels(self.backend, *given, *values):
            from torchep.kernels import symbols

            new = Site(var.new_empty(len(var), 1), mean.new_empty(len(var), 1))
            columns = tuple(x[:, None] for x in given)
            arguments = self.alphabet, step.for_kernel(), self.llr, columns, new
            launch(symbols.refine, len(var), *arguments, grain=symbols.GRAIN)
        else:
            llr = self.llr.expand(len(var), -1)
            new = match_and_damp(
                self.alphabet, step, Gaussian(mean, var), llr, Site(precision, shift)
            )
        return Site(*(x.reshape(site.shift.shape) for x in new))
