"""Lightning checkpoints that are written atomically, and read without unpickling objects."""

from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import CheckpointIO

from torchep.files.archives import check_format, read_archive, write_archive
from torchep.files.text import StrPath

FORMAT = "torchep-checkpoint"
FORMAT_VERSION = 2  # Version 1 has the offsets of values without their starts.

_KIND = "a checkpoint of torchep train"
_NEEDED = ("global_step", "state_dict", "loops", "optimizer_states", "FrameDataModule")


def read_checkpoint(path: StrPath) -> dict[str, Any]:
    """Return a checkpoint that a run can resume from."""
    checkpoint = read_archive(path, _KIND)
    check_format(path, checkpoint, _KIND, FORMAT, FORMAT_VERSION)
    for key in _NEEDED:
        if key not in checkpoint:
            raise ValueError(f"{path}: the file is damaged ({key!r} is missing)")
    return checkpoint


class SafeCheckpoints(CheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: StrPath, storage_options: Any = None
    ) -> None:
        write_archive({"format": FORMAT, "version": FORMAT_VERSION, **checkpoint}, path)

    def load_checkpoint(self, path: StrPath, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: StrPath) -> None:
        Path(path).unlink(missing_ok=True)


class LatestCheckpoint(Checkpoint):
    """Validates the last step too, and replaces one file after each epoch.

    `ModelCheckpoint` would store the folder's path, which ties a run to its place.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        # Lightning validates in mid-epoch when asked to stop, but not when it reaches max_steps.
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.path is not None:
            trainer.save_checkpoint(self.path, weights_only=False)
