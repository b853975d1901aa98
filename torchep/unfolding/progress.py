"""One progress bar over a whole training run."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


class StepProgress(ProgressBar):
    """A bar of steps on a terminal. Each validation prints a line, into a log file too."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: Progress | None = None

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._enabled:
            return
        console = Console(stderr=True)
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        self._bar = Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal
        )
        self._bar.add_task("", total=trainer.max_steps, completed=trainer.global_step)
        self._bar.start()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            loss = f"loss {trainer.callback_metrics['train/loss']:.4f}"
            self._bar.update(self._bar.task_ids[0], completed=trainer.global_step, description=loss)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None:
            rates = trainer.callback_metrics
            self._bar.console.print(
                f"step {trainer.global_step} of {trainer.max_steps}: validation BER "
                f"{rates['validation/ber']:.2e}, untrained {rates['validation/ber_untrained']:.2e}",
                highlight=False,
            )

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self._bar is not None and not self._bar.disable:
            self._bar.stop()
        self._bar = None

    on_exception = on_train_end
