"""A turbo receiver as a network with one layer a round."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from torchep.checks import check_choice, check_integer, check_positive
from torchep.description import frozen_copy
from torchep.estimation import tap_error
from torchep.limits import MAX_DECODER_ITERATIONS
from torchep.protocols import Code
from torchep.receiver import HALF_PRECISION, TurboReceiver
from torchep.results import ReceiverResult
from torchep.simulation.evaluation import receive, word_of
from torchep.simulation.results import decibels
from torchep.unfolding.board import learned_scalars, log_with_hyperparameters
from torchep.unfolding.classes import OptimizerMaker, SchedulerMaker
from torchep.unfolding.data import Batch, check_fields
from torchep.unfolding.losses import LOSSES, cross_entropy
from torchep.unfolding.unrolled import Unrolled

_RATES = ("ber", "fer", "ber_untrained", "fer_untrained")


class UnfoldingModule(LightningModule):
    """Trains a receiver's parameters in place, by default with Adam and a cosine decay.

    A training step runs every round, and a fixed number of decoder iterations in each. Validation
    runs the receiver as it was given. Callbacks can monitor `train/loss`, `validation/ber` and
    `validation/fer`; the last two are also logged with `_untrained` appended. `Trainer.validate`
    and `.test` return those rates, and `.predict` the receiver's result for each batch.

    Args:
        receiver: one with `trainable` values, or with any other parameters.
        loss: cross-entropy after the decoder in the "last" round or in "all"; on the output of
            the "detector"; or on that with its priors, its "posterior", which suits a network.
        learning_rate: Adam's rate at the first step. It stays there if the run has no set length.
            The default suits a few values; a network wants about 3e-3.
        optimizer: makes another optimizer from the parameters.
        lr_scheduler: makes another schedule from the optimizer. It advances at every step, but
            `ReduceLROnPlateau` after each epoch, on `validation/ber`.
        unrolled_iterations: decoder iterations in a round of a training step. A decoder that the
            code did not build runs as it is.
        proxy_code: the code of the training frames, where a short one stands in for the
            receiver's to save time. Validation frames have the receiver's own.
        untrained: what to validate beside the receiver; by default a copy of it as it is now.
        notes: more hyperparameters to log, such as the channel.
    """

    def __init__(
        self,
        receiver: TurboReceiver,
        *,
        loss: str = "last",
        learning_rate: float = 0.06,
        optimizer: OptimizerMaker | None = None,
        lr_scheduler: SchedulerMaker | None = None,
        unrolled_iterations: int = 8,
        proxy_code: Code | None = None,
        untrained: TurboReceiver | None = None,
        notes: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        for name, given in ("receiver", receiver), ("untrained", untrained or receiver):
            if not isinstance(given, TurboReceiver):
                raise ValueError(f"{name} must be a TurboReceiver, got {given!r:.60}")
        if not any(parameter.requires_grad for parameter in receiver.parameters()):
            raise ValueError(
                "receiver must have something to learn: build it with trainable=(...), "
                "or call requires_grad_() on a loaded one"
            )
        depth = check_integer("unrolled_iterations", unrolled_iterations, 1, MAX_DECODER_ITERATIONS)
        # A checkpoint's hyperparameters override arguments, so no evaluation setting is one. The
        # automatic logging is off, since TensorBoard would keep its placeholder for the metrics.
        recipe = {
            "loss": str(check_choice("loss", loss, LOSSES)),
            "learning_rate": check_positive("learning_rate", learning_rate),
            "unrolled_iterations": depth,
        }
        self.save_hyperparameters(recipe, logger=False)
        self.receiver = receiver
        self._make_optimizer, self._make_scheduler = optimizer, lr_scheduler
        self._unrolled = Unrolled(receiver, proxy_code, depth)
        self._untrained = frozen_copy(untrained or receiver, receiver.code)
        self._notes = {**receiver.settings, **recipe, **(notes or {})}
        self._announced = False
        self._step_losses: list[Tensor] = []
        self._counts = [0] * (2 + len(_RATES))
        self._taps: list[Tensor] = []
        self.train()

    def setup(self, stage: str) -> None:
        if (precision := self.trainer.precision) in ("16-true", "bf16-true"):
            raise ValueError(f"a receiver cannot run at precision {precision}: {HALF_PRECISION}")

    def forward(self, y: Any, h: Any = None, noise_var: Any = None) -> ReceiverResult:
        """The receiver's result for samples y [..., (R,) N + L − 1]; see `TurboReceiver`."""
        return self.receiver(y, h, noise_var)

    def loss(self, batch: Batch) -> Tensor:
        """The cross-entropy of a batch through the unrolled receiver, in nats a bit."""
        with self._unrolled.applied_to(self.receiver) as receiver:
            result = _receive(receiver, batch, trace=True)
            word = word_of(receiver, batch)
            if word.shape != result.llr.shape:
                raise ValueError(
                    f"word must have shape {list(result.llr.shape)}, got {list(word.shape)}"
                )
            return cross_entropy(self.hparams["loss"], receiver, result, word)

    def training_step(self, batch: Batch, batch_index: int = 0) -> Tensor:
        loss = self.loss(batch)
        self.log("train/loss", loss, prog_bar=True, logger=False, batch_size=1)
        # DDP fails on a parameter that the loss does not reach, as the last clip under "detector".
        return loss + 0 * sum(parameter.sum().real for parameter in self._learned())

    def configure_optimizers(self) -> OptimizerLRScheduler:
        adam = partial(torch.optim.Adam, lr=self.hparams["learning_rate"])
        optimizer = (self._make_optimizer or adam)(self._learned())
        scheduler = (self._make_scheduler or self._cosine_decay)(optimizer)
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule: Any = {"scheduler": scheduler, "monitor": "validation/ber"}
        else:
            schedule = {"scheduler": scheduler, "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _cosine_decay(self, optimizer: torch.optim.Optimizer) -> LambdaLR:
        steps = self.trainer.estimated_stepping_batches
        steps = steps if steps > 0 else math.inf
        return LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            return  # It provokes overflows on purpose, and skips those steps.
        gradients = [each.grad.flatten() for each in self._learned() if each.grad is not None]
        if not torch.cat(gradients).isfinite().all():
            raise ValueError(f"the gradient is not finite in step {self.global_step + 1}")

    def on_train_start(self) -> None:
        self._announced = False
        if self.global_step == 0:
            self._record(learned_scalars(self.receiver))

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        # Lightning has divided the loss by the number of batches that it accumulates.
        self._step_losses.append(outputs["loss"])
        if (
            batch_index + 1
        ) % self.trainer.accumulate_grad_batches and not self.trainer.is_last_batch:
            return
        loss, self._step_losses = torch.stack(self._step_losses).sum(), []
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if every and self.global_step % every == 0:
            loss = self.trainer.strategy.reduce(loss, reduce_op="mean")
            self._record({"train/loss": float(loss), **learned_scalars(self.receiver)})

    def on_train_end(self) -> None:
        # TensorBoard shows hyperparameters only beside a metric, and no validation has given one.
        loss = self.trainer.callback_metrics.get("train/loss")
        if not self._announced and loss is not None:
            self._report({"train/last_loss": float(loss)})

    def on_validation_epoch_start(self) -> None:
        self._counts, self._taps = [0] * len(self._counts), []

    def validation_step(self, batch: Batch, batch_index: int = 0) -> None:
        counts = []
        for receiver in self.receiver, self._untrained:
            result = _receive(receiver, batch)
            wrong = result.bits != batch["bits"]
            counts += [int(wrong.sum()), int(wrong.any(-1).sum())]
            if receiver is self.receiver and result.round_h is not None and "true_h" in batch:
                error, energy = tap_error(result.round_h, batch["true_h"], batch["y"])
                self._taps.append(torch.cat([energy.sum()[None], error.sum(0)]))
        counts = [wrong.numel(), wrong[..., 0].numel(), *counts]
        self._counts = [old + new for old, new in zip(self._counts, counts, strict=True)]

    def on_validation_epoch_end(self) -> None:
        rates = self._rates("validation")
        # While it trains we log under our own step. Otherwise Lightning logs, and returns, them.
        is_ours = self.trainer.sanity_checking or self.trainer.state.fn == "fit"
        for name, rate in rates.items():
            logger = False if is_ours else None
            self.log(name, rate, prog_bar=name == "validation/ber", logger=logger, sync_dist=True)
        if is_ours and not self.trainer.sanity_checking:
            self._report(rates)

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Batch, batch_index: int = 0) -> None:
        self.validation_step(batch)

    def on_test_epoch_end(self) -> None:
        self.log_dict(self._rates("test"), sync_dist=True)

    def predict_step(
        self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0
    ) -> ReceiverResult:
        """Decode a mapping with y, h and noise_var, or those three in turn. No bits are needed."""
        if not isinstance(batch, Mapping):
            return self(batch) if isinstance(batch, Tensor) else self(*batch)
        if "bits" in batch:
            return _receive(self.receiver, batch)
        return self(batch["y"], batch.get("h"), batch.get("noise_var"))

    def _rates(self, stage: str) -> dict[str, float]:
        # Whole numbers are summed, since a mean of the batches' rates would weigh them wrongly.
        counts = torch.tensor(self._counts, dtype=torch.int64, device=self.device)
        bits, frames, *errors = self.trainer.strategy.reduce(counts, reduce_op="sum").tolist()
        rates = {
            f"{stage}/{name}": count / (bits if name.startswith("ber") else frames)
            for name, count in zip(_RATES, errors, strict=True)
        }
        if self._taps:
            sums = self.trainer.strategy.reduce(torch.stack(self._taps).sum(0), reduce_op="sum")
            for t, error in enumerate(sums[1:].tolist()):
                rates[f"{stage}/tap_error_db/round_{t}"] = decibels(error, sums[0].item())
        return rates

    def _report(self, metrics: dict[str, float]) -> None:
        """Log metrics, the first with the hyperparameters, and flush for the checkpoint."""
        for logger in self.loggers if self.trainer.is_global_zero else ():
            if self._announced:
                logger.log_metrics(metrics, self.global_step)
            else:
                log_with_hyperparameters(logger, self._notes, metrics, self.global_step)
            logger.save()
        self._announced = True

    def _learned(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.receiver.parameters() if parameter.requires_grad]

    def _record(self, scalars: dict[str, float]) -> None:
        """Log under the number of steps taken; `self.log` would count one fewer."""
        for logger in self.loggers:
            logger.log_metrics(scalars, self.global_step)


def _receive(receiver: TurboReceiver, batch: Batch, *, trace: bool = False) -> ReceiverResult:
    check_fields(batch, "a batch")
    result = receive(receiver, batch, trace=trace)
    if result.bits.shape != batch["bits"].shape:
        raise ValueError(
            f"bits must have the shape of the messages, {list(result.bits.shape)}, "
            f"got {list(batch['bits'].shape)}"
        )
    return result
