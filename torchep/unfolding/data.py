"""Training frames that never repeat, and validation frames that never change."""

import copy
from collections.abc import Iterator, Mapping, Sequence, Sized
from itertools import pairwise
from typing import Any

import numpy as np
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, default_collate

from torchep.channels.randomness import RandomRows
from torchep.checks import check_integer
from torchep.simulation.frames import FrameGenerator

Batch = Mapping[str, Tensor]
Source = FrameGenerator | Dataset

MAX_BATCH_SIZE = 2**16

_FIELDS = ("y", "h", "noise_var", "bits", "word", "symbols", "true_h")
_VALIDATION_BATCH_SIZE = 256


class FrameDataModule(LightningDataModule):
    """Batches for `UnfoldingModule`, from a generator or from a dataset.

    Training batch i of a process depends only on the seed, the process's rank and i. Processes
    therefore draw different frames, a resumed run continues the stream, and no global generator
    is touched. No stage sees the frames that a sweep draws from the same generator.

    Args:
        train: a `FrameGenerator`, or a `Dataset` with a length. Its items are mappings with `y`,
            `h`, `noise_var` and the message `bits`, and it is shuffled anew on each pass. An
            estimator needs neither `h` nor `noise_var`.
        validation: likewise. By default other frames of a `train` generator; none for a dataset.
        test: likewise, for `Trainer.test` and `.predict`. By default yet other frames of the
            validation generator.
        ebn0_db: for generators, one value or (low, high) for a uniform draw for each frame.
        batch_size: training frames in one batch of one process.
        batches_per_epoch: Lightning validates and saves after each epoch of this many batches.
        validation_frames, test_frames: how many a generator gives, over all processes. A dataset
            is used whole.
        seed: shuffles a dataset. A generator has its own.
    """

    def __init__(
        self,
        train: Source,
        validation: Source | None = None,
        test: Source | None = None,
        *,
        ebn0_db: float | Sequence[float] | None = None,
        batch_size: int = 12,
        batches_per_epoch: int = 50,
        validation_frames: int = 512,
        test_frames: int = 512,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if validation is None and isinstance(train, FrameGenerator):
            validation = train
        self._ebn0_db: Any = ebn0_db
        self._train = self._checked("train", train)
        if test is None and isinstance(validation, FrameGenerator):
            test = validation
        self._held_out = {
            stage: self._checked(stage, source)
            for stage, source in {"validation": validation, "test": test}.items()
            if source is not None
        }
        self._batch_size = check_integer("batch_size", batch_size, 1, MAX_BATCH_SIZE)
        self._frames = {
            "validation": check_integer("validation_frames", validation_frames, 1),
            "test": check_integer("test_frames", test_frames, 1),
        }
        self._seed = check_integer("seed", seed)
        self._stream = _Stream(self, check_integer("batches_per_epoch", batches_per_epoch, 1))
        self._shuffle = -1, np.empty(0, np.int64)

    def train_dataloader(self) -> "_Stream":
        return self._stream

    def val_dataloader(self) -> "_HeldOut | list[Batch]":
        return self._loader("validation") if "validation" in self._held_out else []

    def test_dataloader(self) -> "_HeldOut":
        if "test" not in self._held_out:
            raise ValueError("test must be given to FrameDataModule, which has no generator")
        return self._loader("test")

    def predict_dataloader(self) -> "_HeldOut":
        return self.test_dataloader()

    def _loader(self, stage: str) -> "_HeldOut":
        source = self._held_out[stage]
        frames = len(source) if isinstance(source, Sized) else self._frames[stage]
        rank, processes = self._place()
        check_integer(f"the number of {stage} frames", frames, processes)
        # Every process takes as many batches, and no frame is repeated to even them out.
        count = processes * max(frames // processes // _VALIDATION_BATCH_SIZE, 1)
        spans = list(pairwise(frames * part // count for part in range(count + 1)))
        return _HeldOut(self, stage, [range(*span) for span in spans[rank::processes]])

    def state_dict(self) -> dict[str, Any]:
        return self._stream.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._stream.load_state_dict(state_dict)

    def _checked(self, name: str, source: Source) -> Source:
        if isinstance(source, FrameGenerator):
            if self._ebn0_db is None:
                raise ValueError(f"ebn0_db must be given, since {name} is a FrameGenerator")
            source.draw(0, self._ebn0_db)  # a wrong range is better found before training
            # The receiver has the same code and points, and Lightning moves those to its device.
            return copy.deepcopy(source)
        indexed = isinstance(source, Sized) and hasattr(source, "__getitem__")
        if not indexed or isinstance(source, IterableDataset | Mapping | str):
            raise ValueError(
                f"{name} must be a FrameGenerator or a Dataset with a length, got {source!r:.60}"
            )
        check_integer(f"the length of {name}", len(source), 1)  # type: ignore[arg-type]
        check_fields(source[0], f"an item of {name}")
        return source

    def _place(self) -> tuple[int, int]:
        trainer = self.trainer
        return (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)

    def _training_batch(self, index: int) -> Batch:
        (rank, processes), size = self._place(), self._batch_size
        if isinstance(self._train, FrameGenerator):
            return self._draw(self._train, range(size), ("train", rank, index))
        first = (index * processes + rank) * size
        return _collate(self._train, [self._shuffled(i) for i in range(first, first + size)])

    def _held_out_batch(self, stage: str, span: range) -> Batch:
        source = self._held_out[stage]
        if isinstance(source, FrameGenerator):
            return self._draw(source, span, (stage,))
        return _collate(source, span)

    def _draw(self, generator: FrameGenerator, span: range, stream: Sequence[int | str]) -> Batch:
        frames = generator.draw(len(span), self._ebn0_db, first=span.start, stream=stream)
        return {name: getattr(frames, name) for name in _FIELDS}

    def _shuffled(self, position: int) -> int:
        """The item at this position of the endless sequence of passes over the dataset."""
        assert isinstance(self._train, Sized)
        lap, place = divmod(position, len(self._train))
        if self._shuffle[0] != lap:
            keys = RandomRows(("shuffle", self._seed, lap), 0, 1).uniform(len(self._train))
            self._shuffle = lap, keys[0].argsort(kind="stable")
        return int(self._shuffle[1][place])


class _Stream:
    """One epoch of the training stream. With a length, Lightning fetches no batch ahead."""

    def __init__(self, data: FrameDataModule, length: int) -> None:
        self.data, self.length, self.drawn = data, length, 0

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Batch]:
        for _ in range(self.length):
            self.drawn += 1
            yield self.data._training_batch(self.drawn - 1)

    def state_dict(self) -> dict[str, Any]:
        return {"batches_drawn": self.drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.drawn = check_integer("batches_drawn", state_dict["batches_drawn"])


class _HeldOut:
    """One process's batches of a stage, drawn again each time so that they take no memory."""

    def __init__(self, data: FrameDataModule, stage: str, spans: list[range]) -> None:
        self.data, self.stage, self.spans = data, stage, spans

    def __len__(self) -> int:
        return len(self.spans)

    def __iter__(self) -> Iterator[Batch]:
        return (self.data._held_out_batch(self.stage, span) for span in self.spans)


def check_fields(item: Any, name: str) -> None:
    """Refuse a frame or a batch that lacks what training needs."""
    # A receiver with an estimator needs neither h nor noise_var.
    keys = item.keys() & _FIELDS[:4] if isinstance(item, Mapping) else set()
    if keys not in (set(_FIELDS[:4]), {"y", "bits"}):
        got = list(item) if isinstance(item, Mapping) else f"a {type(item).__name__}"
        raise ValueError(f"{name} must be a mapping with y, h, noise_var and bits, got {got}")


def _collate(dataset: Dataset, indices: Sequence[int]) -> Batch:
    items = [dataset[index] for index in indices]
    try:
        return default_collate([{key: x[key] for key in _FIELDS if key in x} for x in items])
    except (RuntimeError, TypeError, KeyError) as error:
        raise ValueError(f"a dataset's items must have equal keys and shapes: {error}") from None
