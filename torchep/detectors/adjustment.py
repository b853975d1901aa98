"""What a user's module inside EP sees, and what it may answer."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchep.detectors.sites import Priors
from torchep.gaussian import Gaussian, Site
from torchep.observation import Observation
from torchep.tensors import as_tensor, require, require_finite, with_precision


@dataclass(frozen=True)
class EPView:
    """The state of EP at one step, for B rows of N symbols. It is to be read, not changed.

    A row is a frame. With `separate_iq`, frame b has the real rows 2b (I) and 2b + 1 (Q).

    Attributes:
        stage: "outer" or "inner" before a site update, "sweep" before a serial sweep, or "demap".
        index: how often this stage has come up before in the round.
        extrinsic: the equalizer's latest Gaussians [B, N].
        site: the present sites [B, N].
        energy: the mean energy of a row's symbols, without dimensions.
        memory: the last `Adjustment.memory` of these frames, in this round or an earlier one.
        observation: y, h and the noise variance, always with one row for each frame.
    """

    stage: str
    index: int
    extrinsic: Gaussian
    site: Site
    energy: Tensor
    memory: Tensor | None
    observation: Observation
    _priors: Priors = field(repr=False)

    @property
    def prior_llr(self) -> Tensor:
        """The decoder's LLRs [B, N, Q] of each symbol's bits; zeros in the first round."""
        return self._priors.for_each(self.site.shift)

    @cached_property
    def prior(self) -> Gaussian:
        """The moments [B, N] of the discrete priors."""
        return self._priors.moments(None, self.site.shift)

    @cached_property
    def posterior(self) -> Gaussian:
        """The moments [B, N] of the discrete priors times the extrinsics. A variance may be 0."""
        return self._priors.moments(self.extrinsic)

    @property
    def shape(self) -> torch.Size:
        """[B, N]."""
        return self.site.shift.shape


class Adjustment(NamedTuple):
    """A module's answer to an `EPView`. Values broadcast to [B, N], and None changes nothing."""

    damping: Tensor | float | None = None
    """β in [0, 1], in place of the detector's."""
    floor: Tensor | float | None = None
    """ε > 0, in place of the detector's, and likewise relative to the mean energy."""
    extrinsic_offset: Tensor | complex | None = None
    """Added to the extrinsic mean before it is used."""
    extrinsic_scale: Tensor | float | None = None
    """Multiplies the extrinsic variance before it is used."""
    site_offset: Tensor | complex | None = None
    """Added to the mean of the updated site."""
    site_scale: Tensor | float | None = None
    """Multiplies the variance of the updated site."""
    llr_offset: Tensor | float | None = None
    """[B, N, Q], added to the demapped LLRs."""
    memory: Tensor | None = None
    """Any tensor [B, ...], which later views show until it is replaced."""


_UPDATE = ("damping", "floor", "extrinsic_offset", "extrinsic_scale", "site_offset", "site_scale")
_MEAN_OFFSETS = ("extrinsic_offset", "site_offset")
_FIELDS_BY_STAGE = {
    "outer": _UPDATE,
    "inner": _UPDATE,
    # A sweep computes each extrinsic only once the site before it is updated.
    "sweep": ("damping", "floor", "extrinsic_scale"),
    "demap": ("extrinsic_offset", "extrinsic_scale", "llr_offset"),
}


def check_adjustment(answer: Any, view: EPView) -> dict[str, Tensor]:
    """The fields that are set, in EP's own precision."""
    if answer is None:
        return {}
    if not isinstance(answer, Adjustment):
        raise ValueError(f"adjuster must return an Adjustment or None, got {type(answer).__name__}")
    given = {key: value for key, value in answer._asdict().items() if value is not None}
    return {key: _check_field(key, value, view) for key, value in given.items()}


def _check_field(key: str, value: Any, view: EPView) -> Tensor:
    name, like = f"Adjustment.{key} at stage {view.stage!r}", view.site.shift
    if key == "memory":
        if not isinstance(value, Tensor) or value.shape[:1] != view.shape[:1]:
            got = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"{name} must be a tensor of shape [{len(like)}, ...], got {got}")
        return value
    if key not in _FIELDS_BY_STAGE[view.stage]:
        raise ValueError(
            f"{name} must be None, since only {', '.join(_FIELDS_BY_STAGE[view.stage])} and "
            "memory act there; test view.stage in the adjuster"
        )
    value = as_tensor(name, value, like.device)
    if value.is_complex() and not (like.is_complex() and key in _MEAN_OFFSETS):
        raise ValueError(f"{name} must be real, got {value.dtype}")
    shape = view.prior_llr.shape if key == "llr_offset" else view.shape
    sizes = zip(reversed(value.shape), reversed(shape), strict=False)
    if value.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(f"{name} must broadcast to shape {list(shape)}, got {list(value.shape)}")
    # A network under autocast answers in half precision.
    value = with_precision(value, view.site.precision.dtype)
    if key == "damping":
        require(name, "between 0 and 1", value, (value >= 0) & (value <= 1))
    elif key.endswith("offset"):
        require_finite(name, value)
    else:
        require(name, "positive and finite", value, (value > 0) & (value < torch.inf))
    return value.expand(shape).flatten(1) if key == "llr_offset" else value
