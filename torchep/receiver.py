"""The turbo loop."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from torchep import copies
from torchep.checks import check_flag
from torchep.codes.interleaver import Interleaver
from torchep.devices import checks_together, fit_for
from torchep.estimation.base import Estimator
from torchep.estimation.knowledge import Estimated, Told
from torchep.estimation.pilots import Pilots, check_pilots
from torchep.intake import Intake
from torchep.modes import has_values
from torchep.modulation.constellation import Constellation
from torchep.observation import Layout
from torchep.protocols import Code, Decoder, Decoding, Detector
from torchep.results import Ledger, ReceiverResult, join_results
from torchep.tensors import CERTAIN
from torchep.transmitter import check_interleaver
from torchep.tunable import Tunable, make_trainable, tunables

HALF_PRECISION = (
    "its variances span sixteen decades. Use autocast (bf16-mixed in Lightning), "
    "which casts only a network inside it"
)


class _HardDecisions(NamedTuple):
    bits: Tensor
    llr: Tensor
    extrinsic: Tensor
    converged: Tensor


class TurboReceiver(nn.Module):
    """A list of detectors, one a round, that exchange extrinsic LLRs with a decoder.

    Args:
        detectors: anything that follows `Detector`. T turbo iterations take T + 1 of them.
        decoder: anything that follows `Decoder`, or None for hard decisions after a single round.
        llr_clip: the decoder's input is limited to ± this; None for no limit.
        early_exit: a frame leaves the batch once it is a codeword. False runs every round.
        keep_best: a frame that never decodes keeps its surest round instead of its last.
        interleaver: the transmitter's, if it has one.
        pilots: likewise. The detectors never see them, so any detector will do.
        estimator: anything that follows `Estimator`. With one, h and noise_var can be left out.
        code: tells how many of the detector's LLRs are padding; by default `decoder.code`.
        constellation: lets the frame length be checked; by default the first detector's.
        branches, time_varying: the layout of the arguments; by default the first detector's.
        trainable: the names of the values that become parameters, here and in the detectors.
        shared: those of them (True for all) that have one parameter for all rounds.
    """

    def __init__(
        self,
        detectors: Sequence[Detector],
        decoder: Decoder | None,
        *,
        llr_clip: float | None = 5.0,
        early_exit: bool = True,
        keep_best: bool = False,
        interleaver: Interleaver | None = None,
        pilots: Pilots | None = None,
        estimator: Estimator | None = None,
        code: Code | None = None,
        constellation: Constellation | None = None,
        branches: bool | None = None,
        time_varying: bool | None = None,
        trainable: Iterable[str] = (),
        shared: bool | Iterable[str] = False,
    ) -> None:
        super().__init__()
        rounds = len(detectors)
        iterates = not all(getattr(each, "restarts", False) for each in list(detectors)[1:])
        if rounds == 0 or (decoder is None and iterates):
            rule = "at least one detector" if decoder is not None else "one detector without a code"
            raise ValueError(f"detectors must hold {rule}, got {rounds}")
        self.detectors = nn.ModuleList(
            detector if isinstance(detector, nn.Module) else _Plain(detector)
            for detector in detectors
        )
        self.decoder, self.interleaver = decoder, interleaver
        self.early_exit = check_flag("early_exit", early_exit)
        self.keep_best = check_flag("keep_best", keep_best)
        self.code: Code | None = getattr(decoder, "code", None) if code is None else code
        self.constellation = constellation or getattr(detectors[0], "constellation", None)
        check_interleaver(interleaver, self.code)
        layout = getattr(detectors[0], "layout", Layout())
        self.layout = Layout.checked(
            layout.branches if branches is None else branches,
            layout.time_varying if time_varying is None else time_varying,
        )
        self.pilots, self.estimator = check_pilots(pilots), estimator
        self._intake().check(estimator)
        self.detector_llr_scale = tunables("detector_llr_scale", 1.0, rounds)
        self.decoder_llr_scale = tunables("decoder_llr_scale", 1.0, rounds - 1)
        self.llr_clip = nn.ModuleList()
        if llr_clip is not None and llr_clip != float("inf") and decoder is not None:
            self.llr_clip = tunables("llr_clip", llr_clip, rounds)
        # What `build_receiver` needs to build this receiver again; empty if it did not build it.
        self.settings: dict[str, Any] = {}
        make_trainable(self, trainable, shared=shared)

    @checks_together
    def forward(
        self, y: Any, h: Any = None, noise_var: Any = None, *, trace: bool = False
    ) -> ReceiverResult:
        """Decode frames of N symbols, pilots included.

        Args:
            y: samples [..., (R,) N + L − 1].
            h: taps [..., (R,) (N + L − 1,) L]. Left out, they and the noise are estimated.
            noise_var: E|w|², a number or [..., (R)].
            trace: keep every round's LLRs in the result's `history`.
        """
        parts: Iterable[Told | Estimated]
        if h is None and noise_var is None and self.estimator is not None:
            parts, batch = self._intake().estimated(y, self.estimator)
        else:
            parts, batch = self._intake().told(y, h, noise_var)
        return join_results((self._turbo_loop(part, trace) for part in parts), batch)

    def _intake(self) -> Intake:
        return Intake(self.layout, self.code, self.constellation, self.pilots)

    def _turbo_loop(self, frames: Told | Estimated, trace: bool) -> ReceiverResult:
        """The outer loop of the paper's Algorithm 2."""
        ledger = Ledger(len(frames.y), len(self.detectors), frames.y.device, trace, self.keep_best)
        prior_llr, state, estimate = None, None, None
        for t, detector in enumerate(self.detectors):
            if getattr(detector, "restarts", False):
                prior_llr, state = None, None
            llr, state = frames.detect(detector, prior_llr, state)
            decoding = self._decode(t, llr)
            if isinstance(frames, Estimated):
                frames = frames.updated(self._as_sent(_surest(decoding), llr.shape[-1]))
                estimate = frames.results()
            ledger.record(prior_llr, llr, decoding, getattr(detector, "passes", 1), estimate)
            if t == len(self.detectors) - 1:
                break
            extrinsic = decoding.extrinsic
            if self.early_exit and has_values(extrinsic):
                if ledger.close(decoding.converged):
                    break
                if state is None or hasattr(state, "select_frames"):
                    left = ledger.drop_closed()
                    frames = frames.select_frames(left)
                    extrinsic = copies.index_select(extrinsic, left)
                    state = None if state is None else state.select_frames(left)
            extrinsic = cast(Tunable, self.decoder_llr_scale[t]).times(extrinsic)
            prior_llr = self._as_sent(extrinsic, llr.shape[-1])
            del llr, decoding, extrinsic  # The next round can use their memory.
        return ledger.result()

    def _decode(self, t: int, llr: Tensor) -> Decoding:
        if self.code is not None:
            llr = llr[:, : self.code.transmitted_length]
        if self.interleaver is not None:
            llr = self.interleaver.inverse(llr[:, : self.interleaver.length])
        llr = cast(Tunable, self.detector_llr_scale[t]).times(llr)
        if self.decoder is None:
            unchecked = torch.zeros(len(llr), dtype=torch.bool, device=llr.device)
            return _HardDecisions((llr > 0).to(torch.uint8), llr, torch.zeros_like(llr), unchecked)
        if self.llr_clip:
            llr = copies.clamp(llr, self.llr_clip[t]().to(llr.device, llr.dtype))
        return self.decoder(llr)

    def _as_sent(self, llr: Tensor, length: int) -> Tensor:
        if self.interleaver is not None:
            llr = self.interleaver(llr)
        # The bits that fill the last symbol are known zeros.
        return copies.pad(llr, length, -CERTAIN)

    def learned_values(self) -> dict[str, dict[int, list[float]]]:
        """The trainable values by name, then by round, then by inner iteration or pass.

        The estimator's serve all rounds, and are listed under round 0.
        """
        values: dict[str, dict[int, list[float]]] = {}
        loop = self.detector_llr_scale, self.llr_clip, self.decoder_llr_scale
        for t, detector in enumerate(self.detectors):
            parts = [*detector.modules(), *(group[t] for group in loop if t < len(group))]
            if t == 0 and isinstance(self.estimator, nn.Module):
                parts += self.estimator.modules()
            for value in parts:
                if isinstance(value, Tunable) and value.offset is not None:
                    values.setdefault(value.name, {}).setdefault(t, []).append(value().item())
        return values

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = fn(torch.zeros(1, dtype=torch.float32))
        if (dtype := probe.dtype).itemsize < 4:
            raise ValueError(f"a receiver cannot be cast to {dtype}: {HALF_PRECISION}")
        return super()._apply(lambda x: fn(fit_for(probe.device, x)), recurse)


def _surest(decoding: Decoding) -> Tensor:
    """The LLRs for the estimator: a codeword's bits, or else what the samples have not said."""
    decided = decoding.llr.detach().sign().mul_(CERTAIN)
    return torch.where(decoding.converged[:, None], decided, decoding.extrinsic)


class _Plain(nn.Module):
    """Lets a detector that is no module sit in the list."""

    def __init__(self, detector: Detector) -> None:
        super().__init__()
        self.detector, self.passes = detector, getattr(detector, "passes", 1)
        self.restarts = getattr(detector, "restarts", False)

    def forward(self, *arguments: Any) -> Any:
        return self.detector(*arguments)
