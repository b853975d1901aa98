"""What the detectors share: their arguments, their result, and the steps around EP's inner loop."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchep.backend import check_backend
from torchep.checks import check_choice, check_flag, check_positive
from torchep.detectors import iq
from torchep.detectors.sites import FLOOR_MODES, NEGATIVE_VARIANCE_RULES, Floor, Priors, Step
from torchep.equalizers.base import check_gaussian
from torchep.gaussian import Gaussian, Site
from torchep.modulation.constellation import Constellation, demap
from torchep.observation import Layout, Observation, Received, check_received
from torchep.tensors import as_llr, flatten_batch, precision_of, require, unflatten_batch
from torchep.tunable import Tunable, make_trainable, tunables


class DetectorResult(NamedTuple):
    llr: Tensor
    """Extrinsic LLRs [..., N·Q], unclipped."""
    extrinsic: Gaussian
    """The extrinsic Gaussian [..., N] that they come from; real [..., 2N] with `separate_iq`."""
    state: Gaussian
    """The next round's `previous`."""


def check_constellation(constellation: Any) -> Constellation:
    if not isinstance(constellation, Constellation):
        raise ValueError(f"constellation must be a Constellation, got {constellation!r:.60}")
    return constellation


def check_detector_inputs(
    y: Any, h: Any, noise_var: Any, prior_llr: Any, layout: Layout, constellation: Constellation
) -> tuple[Received, Tensor | None]:
    received = check_received(y, h, noise_var, layout)
    if constellation.is_complex and not received.y.is_complex():
        raise ValueError(f"y must be complex for a complex constellation, got {received.y.dtype}")
    if prior_llr is not None:
        length = received.symbols * constellation.bits_per_symbol
        prior_llr = as_llr("prior_llr", prior_llr, length, received.y.device)
        prior_llr = prior_llr.to(precision_of(received.y))
    return received, prior_llr


class EPRound(nn.Module, ABC):
    """One round of expectation propagation. A subclass supplies the inner loop."""

    def __init__(
        self,
        constellation: Constellation,
        *,
        updates: int,
        passes: int,
        damping: float | Sequence[float],
        variance_floor: float,
        floor_mode: str,
        outer_ep: bool,
        negative_variance: str,
        prior_variance_scale: float,
        trainable: Iterable[str],
        layout: Layout,
        backend: str,
        separate_iq: bool = False,
    ) -> None:
        super().__init__()
        self.constellation = check_constellation(constellation)
        self.passes, self.layout = passes, layout
        self.separate_iq = check_flag("separate_iq", separate_iq) and constellation.is_complex
        if self.separate_iq:
            iq.check_separable(constellation)
        self.backend = check_backend(backend)
        self.floor_mode = check_choice("floor_mode", floor_mode, FLOOR_MODES)
        self.negative_variance = check_choice(
            "negative_variance", negative_variance, NEGATIVE_VARIANCE_RULES
        )
        self.prior_variance_scale = check_positive("prior_variance_scale", prior_variance_scale)
        variance_floor = check_positive("variance_floor", variance_floor)
        self.damping = tunables("damping", damping, updates)
        self.inner_variance_floor = tunables("inner_variance_floor", variance_floor, updates)
        self.outer_variance_floor = Tunable("outer_variance_floor", variance_floor)
        outer_ep = check_flag("outer_ep", outer_ep)
        self.outer_damping = Tunable("outer_damping", 1.0) if outer_ep else None
        self.extrinsic_variance_scale = tunables("extrinsic_variance_scale", 1.0, passes)
        make_trainable(self, trainable)

    def forward(
        self,
        y: Any,
        h: Any,
        noise_var: Any,
        prior_llr: Any = None,
        previous: Gaussian | None = None,
    ) -> DetectorResult:
        """Detect frames, in the precision of y.

        Args:
            y: samples [..., (R,) N + L − 1].
            h: taps [..., (R,) (N + L − 1,) L].
            noise_var: E|w|², a number or [..., (R)].
            prior_llr: the decoder's extrinsic LLRs [..., N·Q]; uniform if None.
            previous: the last round's `state`; without it there is no outer step.
        """
        constellation, batches = self.constellation, {}
        received, llr = check_detector_inputs(
            y, h, noise_var, prior_llr, self.layout, constellation
        )
        if llr is not None:
            batches["prior_llr"] = llr.shape[:-1]
        if previous is not None:
            symbols = received.symbols * (1 + self.separate_iq)
            is_complex = constellation.is_complex and not self.separate_iq
            previous = check_gaussian("previous", previous, symbols, received.y, is_complex)
            require("previous.var", "positive", previous.var, previous.var > 0)
            batches["previous"] = previous.var.shape[:-1]
        batch = received.batch_shape(**batches)
        observation = received.observation(batch, complex_symbols=constellation.is_complex)
        if previous is not None:
            previous = Gaussian(*(flatten_batch(x, batch, 1) for x in previous))
        width = constellation.bits_per_symbol
        if llr is None:
            llr = received.y.new_zeros(1, width, dtype=precision_of(received.y))
        else:
            llr = flatten_batch(llr, batch, 1).reshape(-1, width)

        llr, extrinsic = self._detect(
            observation, Priors(constellation.alphabet(llr), llr, self.backend), previous
        )
        extrinsic = Gaussian(*(unflatten_batch(x, batch) for x in extrinsic))
        return DetectorResult(unflatten_batch(llr, batch), extrinsic, extrinsic)

    def _detect(
        self, observation: Observation, priors: Priors, previous: Gaussian | None
    ) -> tuple[Tensor, Gaussian]:
        if not self.separate_iq:
            extrinsic = self._round(observation, priors, previous)
            return demap(priors.alphabet, extrinsic, self.backend), extrinsic
        real = iq.real_priors(priors, len(observation.y) * observation.symbols)
        extrinsic = iq.run_on_real_symbols(self._round, observation, real, previous)
        llr = demap(real.alphabet, extrinsic, self.backend)
        return iq.label_order(llr, priors.alphabet), extrinsic

    def _round(
        self, observation: Observation, priors: Priors, previous: Gaussian | None
    ) -> Gaussian:
        """Steps 2 to 6 of the paper's Algorithm 2."""
        # The sites start as the moments of the priors.
        floor = self._floor(self.outer_variance_floor)
        like = observation.y[:, 0, : observation.symbols]
        site = priors.project(like, floor, self.prior_variance_scale)
        # Outer EP: match against the extrinsics that the decoder was given.
        if previous is not None and self.outer_damping is not None:
            step = Step(self.outer_damping(), floor, self.negative_variance)
            site = priors.refine(site, previous, step)
        # Inner EP: equalize and match in turn.
        steps = [
            Step(damping(), self._floor(value))
            for damping, value in zip(self.damping, self.inner_variance_floor, strict=True)
        ]
        scales = [scale() for scale in self.extrinsic_variance_scale]
        return self.inner_loop(observation, priors, site, steps, scales)

    @abstractmethod
    def inner_loop(
        self,
        observation: Observation,
        priors: Priors,
        site: Site,
        steps: list[Step],
        scales: list[Tensor],
    ) -> Gaussian:
        """The final extrinsics [B, N]. `scales` multiply the extrinsic variance of each pass."""

    def _floor(self, value: nn.Module) -> Floor:
        energy = self.constellation.energy.to(torch.float64) / (1 + self.separate_iq)
        return Floor(value() * energy, self.floor_mode == "add")
