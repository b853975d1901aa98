"""The turbo loop."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchep.checks import check_flag
from torchep.codes.interleaver import Interleaver
from torchep.modulation.constellation import Constellation
from torchep.observation import Layout, Received, check_received
from torchep.protocols import Code, Decoder, Decoding, Detector
from torchep.results import Ledger, ReceiverResult, join_results
from torchep.tensors import CERTAIN
from torchep.transmitter import check_interleaver
from torchep.tunable import Tunable, make_trainable, tunables

# A large batch runs in parts of about this many samples, which bounds the memory.
_CHUNK_SAMPLES = 2**20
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
        self.detector_llr_scale = tunables("detector_llr_scale", 1.0, rounds)
        self.decoder_llr_scale = tunables("decoder_llr_scale", 1.0, rounds - 1)
        self.llr_clip = nn.ModuleList()
        if llr_clip is not None and llr_clip != float("inf") and decoder is not None:
            self.llr_clip = tunables("llr_clip", llr_clip, rounds)
        # What `build_receiver` needs to build this receiver again; empty if it did not build it.
        self.settings: dict[str, Any] = {}
        make_trainable(self, trainable, shared=shared)

    def forward(self, y: Any, h: Any, noise_var: Any, *, trace: bool = False) -> ReceiverResult:
        """Decode frames.

        Args:
            y: samples [..., (R,) N + L − 1].
            h: taps [..., (R,) (N + L − 1,) L].
            noise_var: E|w|², a number or [..., (R)].
            trace: keep every round's LLRs in the result's `history`.
        """
        received = check_received(y, h, noise_var, self.layout)
        self._check_length(received)
        batch = received.batch_shape()
        frames = received.prepared(batch)
        size = max(_CHUNK_SAMPLES // received.y.shape[-1] // 16, torch.get_num_threads()) * 16
        count = max(1, -(-batch.numel() // size))
        spans = pairwise(batch.numel() * part // count for part in range(count + 1))
        chunks = (frames.select_frames(slice(*span)) for span in spans)
        return join_results((self._turbo_loop(chunk, trace) for chunk in chunks), batch)

    def _turbo_loop(self, frames: Received, trace: bool) -> ReceiverResult:
        """The outer loop of the paper's Algorithm 2."""
        ledger = Ledger(len(frames.y), len(self.detectors), frames.y.device, trace, self.keep_best)
        prior_llr, state = None, None
        for t, detector in enumerate(self.detectors):
            if getattr(detector, "restarts", False):
                prior_llr, state = None, None
            detection = detector(*frames.arguments(), prior_llr, state)
            decoding = self._decode(t, detection.llr)
            ledger.record(prior_llr, detection.llr, decoding, getattr(detector, "passes", 1))
            if t == len(self.detectors) - 1:
                break
            extrinsic, state = decoding.extrinsic, detection.state
            if self.early_exit and not extrinsic.is_meta:
                if ledger.close(decoding.converged):
                    break
                if state is None or hasattr(state, "select_frames"):
                    left = ledger.drop_closed()
                    frames, extrinsic = frames.select_frames(left), extrinsic[left]
                    state = None if state is None else state.select_frames(left)
            prior_llr = self._priors(t, extrinsic, detection.llr.shape[-1])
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
            limit = self.llr_clip[t]().to(llr.device, llr.dtype)
            llr = llr.clamp(-limit, limit)
        return self.decoder(llr)

    def _priors(self, t: int, extrinsic: Tensor, length: int) -> Tensor:
        llr = cast(Tunable, self.decoder_llr_scale[t]).times(extrinsic)
        if self.interleaver is not None:
            llr = self.interleaver(llr)
        # The bits that fill the last symbol are known zeros.
        return pad(llr, (0, length - llr.shape[-1]), value=-CERTAIN)

    def _check_length(self, received: Received) -> None:
        if self.code is None or self.constellation is None:
            return
        bits, taps = self.code.transmitted_length, received.h.shape[-1]
        symbols = -(-bits // self.constellation.bits_per_symbol)
        if received.symbols != symbols:
            raise ValueError(
                f"y must have N + L − 1 = {symbols + taps - 1} samples ({bits} bits in {symbols} "
                f"symbols, {taps} taps in h), got shape {list(received.y.shape)}"
            )

    def learned_values(self) -> dict[str, dict[int, list[float]]]:
        """The trainable values by name, then by round, then by inner iteration or pass."""
        values: dict[str, dict[int, list[float]]] = {}
        loop = self.detector_llr_scale, self.llr_clip, self.decoder_llr_scale
        for t, detector in enumerate(self.detectors):
            for value in (*detector.modules(), *(group[t] for group in loop if t < len(group))):
                if isinstance(value, Tunable) and value.offset is not None:
                    values.setdefault(value.name, {}).setdefault(t, []).append(value().item())
        return values

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if (dtype := fn(torch.zeros(1, dtype=torch.float32)).dtype).itemsize < 4:
            raise ValueError(f"a receiver cannot be cast to {dtype}: {HALF_PRECISION}")
        return super()._apply(fn, recurse)


class _Plain(nn.Module):
    """Lets a detector that is no module sit in the list."""

    def __init__(self, detector: Detector) -> None:
        super().__init__()
        self.detector, self.passes = detector, getattr(detector, "passes", 1)
        self.restarts = getattr(detector, "restarts", False)

    def forward(self, *arguments: Any) -> Any:
        return self.detector(*arguments)
