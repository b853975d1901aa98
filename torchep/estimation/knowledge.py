"""What the turbo loop knows of its frames' channels: what it was told, or what it estimates."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchep.estimation.accuracy import snapshots
from torchep.estimation.base import ChannelEstimate, Estimator
from torchep.estimation.framing import Framing
from torchep.observation import Layout, Received, check_received
from torchep.protocols import Detector


class Told(NamedTuple):
    """Frames as a detector takes them. `framing` is None where they never had pilots."""

    frames: Received
    framing: Framing | None

    @classmethod
    def of(cls, frames: Received, framing: Framing | None) -> "Told":
        return cls(frames if framing is None else framing.for_detector(frames), framing)

    @property
    def y(self) -> Tensor:
        return self.frames.y

    def detect(
        self, detector: Detector, prior_llr: Tensor | None, state: Any
    ) -> tuple[Tensor, Any]:
        """The data's LLRs and the detector's state."""
        if self.framing is not None:
            prior_llr = self.framing.detector_priors(prior_llr, len(self.frames.y))
        detection = detector(*self.frames.arguments(), prior_llr, state)
        llr = detection.llr if self.framing is None else self.framing.data_llr(detection.llr)
        return llr, detection.state

    def select_frames(self, index: Tensor) -> "Told":
        return self._replace(frames=self.frames.select_frames(index))


class Estimated(NamedTuple):
    """Frames y [B, (R,) N + L − 1], pilots included, with the latest estimate of their channels."""

    y: Tensor
    layout: Layout
    framing: Framing
    estimator: Estimator
    estimate: ChannelEstimate | None = None

    def updated(self, llr: Tensor | None) -> "Estimated":
        """With a new estimate, from the pilots and the data's LLRs."""
        backend = getattr(self.estimator, "backend", "auto")
        symbols = self.framing.soft_symbols(llr, len(self.y), backend)
        estimate = self.estimator(self.y, symbols, self.estimate)
        self._check(estimate)
        return self._replace(estimate=estimate)

    def detect(
        self, detector: Detector, prior_llr: Tensor | None, state: Any
    ) -> tuple[Tensor, Any]:
        """The data's LLRs and the detector's state."""
        assert self.estimate is not None
        h, noise_var, error_var, _ = self.estimate
        if self.layout.time_varying and h.ndim == self.y.ndim:
            h = h[..., None, :].expand(*self.y.shape, -1)
        try:
            received = check_received(self.y, h, noise_var + error_var, self.layout)
        except ValueError as error:
            raise ValueError(f"in the estimator's result, {error}") from None
        frames = received.prepared(torch.Size([len(self.y)]))
        return Told.of(frames, self.framing).detect(detector, prior_llr, state)

    def select_frames(self, index: Tensor) -> "Estimated":
        assert self.estimate is not None
        return self._replace(y=self.y[index], estimate=self.estimate.select_frames(index))

    def results(self) -> dict[str, Tensor]:
        """The estimate as fields of the receiver's result."""
        assert self.estimate is not None
        h, noise_var = self.estimate[:2]
        return {"h": h, "noise_var": noise_var, "round_h": snapshots(h, self.y)}

    def _check(self, estimate: Any) -> None:
        if not isinstance(estimate, ChannelEstimate):
            raise ValueError(f"an estimator must return a ChannelEstimate, got {estimate!r:.60}")
        batch, varies = self.y.shape[:-1], getattr(self.estimator, "time_varying", False)
        shapes = [[*(self.y.shape if varies else batch), self.estimator.length], [*batch]]
        if (given := [list(getattr(x, "shape", ())) for x in estimate[:2]]) != shapes:
            raise ValueError(
                f"the estimator must return h {shapes[0]} and noise_var {shapes[1]}, given its "
                f"length and time_varying={varies}; got {given[0]} and {given[1]}"
            )
