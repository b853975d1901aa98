import random
from itertools import chain, islice, repeat
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchep as ep
from torchep.channels import RayleighChannel
from torchep.simulation import FrameGenerator
from torchep.unfolding import FrameDataModule

GENERATOR = FrameGenerator(None, ep.Constellation.qam(4), RayleighChannel(2), symbols=24)


def dataset(length):
    """Frames whose noise variance is their index plus one."""
    frame = {"y": np.ones(3), "h": [1.0], "bits": torch.zeros(3), "comment": None}
    return [{**frame, "h": np.ones(1), "noise_var": index + 1.0} for index in range(length)]


def data_module(source=GENERATOR, *others, rank=0, processes=1, **options):
    data = FrameDataModule(source, *others, **{"ebn0_db": (5, 9), "batch_size": 4, **options})
    data.trainer = SimpleNamespace(global_rank=rank, world_size=processes)
    return data


def noise(batches):
    """The noise variances, which tell frames apart."""
    return [value for batch in batches for value in batch["noise_var"].tolist()]


def take(data, count):
    return noise(islice(chain.from_iterable(repeat(data.train_dataloader())), count))


def test_no_frame_comes_twice_over_epochs_ranks_stages_or_sweeps():
    ranks = [data_module(rank=rank, processes=2, batches_per_epoch=2) for rank in (0, 1)]
    batches = [batch for data in ranks for _ in range(3) for batch in data.train_dataloader()]
    batches += data_module(validation_frames=16).val_dataloader()
    batches.append(vars(GENERATOR.draw(16, (5, 9))))
    for field in ("bits", "h", "noise_var"):
        rows = torch.cat([batch[field].reshape(len(batch["y"]), -1) for batch in batches])
        assert len(set(map(tuple, rows.tolist()))) == len(rows) == 2 * 3 * 2 * 4 + 16 + 16


def test_frames_cover_the_range_of_ebn0():
    ebn0_db = -10 * np.log10(2 * np.array(take(data_module(batch_size=200), 1)))
    assert 5 <= ebn0_db.min() < 5.2
    assert 8.8 < ebn0_db.max() <= 9


@pytest.mark.parametrize("source", [GENERATOR, dataset(10)], ids=["generator", "dataset"])
def test_a_restored_stream_goes_on_where_it_stopped(source):
    whole = take(data_module(source, batches_per_epoch=3), 9)
    first, second = (data_module(source, batches_per_epoch=3) for _ in range(2))
    start = take(first, 4)
    second.load_state_dict(first.state_dict())
    assert start + take(second, 5) == whole


def test_a_dataset_is_shared_out_and_shuffled_anew_on_each_pass():
    ranks = [take(data_module(dataset(16), rank=rank, processes=2), 4) for rank in (0, 1)]
    first, second = ranks[0][:8] + ranks[1][:8], ranks[0][8:] + ranks[1][8:]
    assert sorted(first) == sorted(second) == list(range(1, 17))
    assert first != second
    assert take(data_module(dataset(16), seed=1), 4) != take(data_module(dataset(16)), 4)


@pytest.mark.parametrize("source", [GENERATOR, dataset(1601)], ids=["generator", "dataset"])
def test_validation_frames_are_fixed_and_counted_once_by_any_number_of_processes(source):
    alone = data_module(source, source, validation_frames=1601)
    frames = noise(alone.val_dataloader())
    take(alone, 2)
    assert noise(alone.val_dataloader()) == frames
    assert len(frames) == 1601
    loaders = [
        data_module(source, source, validation_frames=1601, rank=rank, processes=3).val_dataloader()
        for rank in range(3)
    ]
    assert [len(loader) for loader in loaders] == [2, 2, 2]
    assert sorted(chain.from_iterable(map(noise, loaders))) == sorted(frames)


def test_global_generators_are_neither_read_nor_changed():
    def states():
        legacy = np.random.get_state()  # noqa: NPY002
        return torch.get_rng_state().tolist(), legacy[1].tolist(), legacy[2], random.getstate()

    before = states()
    for source in (GENERATOR, dataset(5)):
        data = data_module(source, source)
        assert take(data, 3) + noise(data.val_dataloader())
    assert states() == before


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (GENERATOR, {"ebn0_db": None}, "ebn0_db must be given"),
        (GENERATOR, {"ebn0_db": (9, 5)}, r"ebn0_db must be a number or \(low, high\)"),
        (GENERATOR, {"batch_size": 0}, "batch_size must be at least 1"),
        (iter([]), {}, "a FrameGenerator or a Dataset with a length"),
        ([], {}, "the length of train must be at least 1"),
        ([(1, 2)], {}, "mapping with y, h, noise_var and bits, got a tuple"),
        ([{"y": 1, "taps": 2}], {}, r"got \['y', 'taps'\]"),
        ([*dataset(1), dataset(1)[0] | {"y": np.ones(4)}], {}, "equal keys and shapes"),
    ],
)
def test_mistakes_are_named(source, options, message):
    with pytest.raises(ValueError, match=message):
        take(data_module(source, **options), 1)
