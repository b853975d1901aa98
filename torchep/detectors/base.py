"""What the detectors share: their arguments, their result, and the steps around EP's inner loop."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchep.backend import check_backend
from torchep.checks import check_choice, check_flag, check_positive
from torchep.detectors import iq
from torchep.detectors.sites import FLOOR_MODES, NEGATIVE_VARIANCE_RULES, Floor, Priors, Step
from torchep.detectors.slot import Slot
from torchep.devices import widest_precision
from torchep.equalizers.base import check_gaussian
from torchep.gaussian import Gaussian, Site
from torchep.modulation.constellation import Constellation
from torchep.observation import Layout, Observation, Received, check_received
from torchep.tensors import as_llr, flatten_batch, precision_of, require, unflatten_batch
from torchep.tunable import Tunable, guard_state, make_trainable, tunables


class Remembered(NamedTuple):
    """The state of a round whose adjuster has a memory: [..., rows of a frame, ...]."""

    extrinsic: Gaussian
    memory: Tensor

    def select_frames(self, index: Tensor) -> "Remembered":
        return Remembered(self.extrinsic.select_frames(index), self.memory[index])


class DetectorResult(NamedTuple):
    llr: Tensor
    """Extrinsic LLRs [..., N·Q], unclipped."""
    extrinsic: Gaussian
    """The extrinsic Gaussian [..., N] that they come from; real [..., 2N] with `separate_iq`."""
    state: Gaussian | Remembered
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

    slot_type = Slot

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
        adjuster: nn.Module | None = None,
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
        if adjuster is not None and not isinstance(adjuster, nn.Module):
            raise ValueError(f"adjuster must be a torch.nn.Module or None, got {adjuster!r:.60}")
        self.adjuster = adjuster
        make_trainable(self, trainable)
        guard_state(self, "floor_mode", "prior_variance_scale", "negative_variance", "separate_iq")

    def forward(
        self,
        y: Any,
        h: Any,
        noise_var: Any,
        prior_llr: Any = None,
        previous: Gaussian | Remembered | None = None,
    ) -> DetectorResult:
        """Detect frames, in the precision of y.

        Args:
            y: samples [..., (R,) N + L − 1].
            h: taps [..., (R,) (N + L − 1,) L].
            noise_var: E|w|², a number or [..., (R)].
            prior_llr: the decoder's extrinsic LLRs [..., N·Q]; uniform if None.
            previous: the last round's `state`; without it there is no outer step.
        """
        constellation, batches, memory = self.constellation, {}, None
        received, llr = check_detector_inputs(
            y, h, noise_var, prior_llr, self.layout, constellation
        )
        if llr is not None:
            batches["prior_llr"] = llr.shape[:-1]
        if isinstance(previous, Remembered):
            previous, memory = previous
        if previous is not None:
            symbols = received.symbols * (1 + self.separate_iq)
            is_complex = constellation.is_complex and not self.separate_iq
            previous = check_gaussian("previous", previous, symbols, received.y, is_complex)
            require("previous.var", "positive", previous.var, previous.var > 0)
            batches["previous"] = previous.var.shape[:-1]
        batch = received.batch_shape(**batches)
        observation = received.observation(batch, complex_symbols=constellation.is_complex)
        if memory is not None:
            trailing = memory.ndim - len(batches["previous"])
            memory = flatten_batch(memory, batch, trailing).flatten(0, 1)
        if previous is not None:
            previous = Gaussian(*(flatten_batch(x, batch, 1) for x in previous))
        width = constellation.bits_per_symbol
        if llr is None:
            llr = received.y.new_zeros(1, width, dtype=precision_of(received.y))
        else:
            llr = flatten_batch(llr, batch, 1).reshape(-1, width)

        priors = Priors(constellation.alphabet(llr), llr, self.backend)
        llr, extrinsic, memory = self._detect(observation, priors, previous, memory)
        extrinsic = Gaussian(*(unflatten_batch(x, batch) for x in extrinsic))
        if memory is None:
            return DetectorResult(unflatten_batch(llr, batch), extrinsic, extrinsic)
        memory = memory.unflatten(0, (*batch, 1 + self.separate_iq))
        return DetectorResult(unflatten_batch(llr, batch), extrinsic, Remembered(extrinsic, memory))

    def _detect(
        self,
        observation: Observation,
        priors: Priors,
        previous: Gaussian | None,
        memory: Tensor | None,
    ) -> tuple[Tensor, Gaussian, Tensor | None]:
        """The LLRs, their extrinsics and the adjuster's memory."""
        like, alphabet = observation.y[:, 0, : observation.symbols], priors.alphabet
        open_slot = partial(self.slot_type, self.adjuster, observation, self._energy(), memory)
        if not self.separate_iq:
            slot = open_slot(priors, previous)
            return *self._round(observation, slot, like), slot.memory
        previous = None if previous is None else Gaussian(*map(iq.separate, previous))
        slot = open_slot(iq.real_priors(priors, *like.shape), previous)
        rows = like.real[:1].expand(2 * len(like), -1)
        llr, extrinsic = self._round(iq.real_observation(observation), slot, rows)
        return iq.label_order(llr, alphabet), Gaussian(*map(iq.interleave, extrinsic)), slot.memory

    def _round(self, observation: Observation, slot: Slot, like: Tensor) -> tuple[Tensor, Gaussian]:
        """Steps 2 to 7 of the paper's Algorithm 2. `like` has the symbols' shape and type."""
        # The sites start as the moments of the priors.
        floor = self._floor(self.outer_variance_floor)
        site = slot.project(like, floor, self.prior_variance_scale)
        # Outer EP: match against the extrinsics that the decoder was given.
        if slot.extrinsic is not None and self.outer_damping is not None:
            step = Step(self.outer_damping(), floor, self.negative_variance)
            site = slot.refine(site, slot.extrinsic, step, "outer")
        # Inner EP: equalize and match in turn.
        steps = [
            Step(damping(), self._floor(value))
            for damping, value in zip(self.damping, self.inner_variance_floor, strict=True)
        ]
        scales = [scale() for scale in self.extrinsic_variance_scale]
        extrinsic = self.inner_loop(observation, slot, site, steps, scales)
        # The LLRs for the decoder.
        return slot.demap(extrinsic)

    @abstractmethod
    def inner_loop(
        self,
        observation: Observation,
        slot: Slot,
        site: Site,
        steps: list[Step],
        scales: list[Tensor],
    ) -> Gaussian:
        """The final extrinsics [B, N]. `scales` multiply the extrinsic variance of each pass."""

    def _floor(self, value: nn.Module) -> Floor:
        return Floor(value() * self._energy(), self.floor_mode == "add")

    def _energy(self) -> Tensor:
        energy = self.constellation.energy
        return energy.to(widest_precision(energy.device)) / (1 + self.separate_iq)
