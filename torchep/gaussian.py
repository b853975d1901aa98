"""Gaussian messages about symbols, in moment form and in natural form."""

from typing import NamedTuple

from torch import Tensor

# Stands in for a zero precision or variance. It lies far outside the range of any real signal.
TINY = 1e-30


class Gaussian(NamedTuple):
    """One Gaussian a symbol. `mean` [..., N] is real or complex; `var` [..., N] is E|x − mean|²."""

    mean: Tensor
    var: Tensor

    def select_frames(self, index: Tensor) -> "Gaussian":
        """The frames at `index`, which lets the turbo loop drop decoded frames."""
        return Gaussian(self.mean[index], self.var[index])


class Site(NamedTuple):
    """A Gaussian in natural form: `precision` λ = 1/var and `shift` γ = mean/var."""

    precision: Tensor
    shift: Tensor

    @classmethod
    def of(cls, gaussian: Gaussian) -> "Site":
        precision = 1 / gaussian.var.clamp(min=TINY)
        return cls(precision, gaussian.mean * precision)


def abs2(values: Tensor) -> Tensor:
    """|values|², with a gradient at zero."""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()
