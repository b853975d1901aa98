"""Training and event files for tests, without the library's own Lightning parts or reader."""

import math

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

# A run of `torchep train` that takes a moment.
SMALL = [
    *("train", "--modulation", "16qam", "--code", "64", "--channel", "proakis-b"),
    *("--ebn0", "6", "10", "--turbo-iterations", "1", "--unrolled-iterations", "3"),
    *("--steps", "5", "--batch-size", "4", "--validate-every", "2", "--validation-frames", "21"),
    *("--test-frames", "0", "--trainer.log_every_n_steps", "1"),
]


def stored_weights(folder):
    weights = torch.load(folder / "receiver.pt", weights_only=True)["weights"]
    return {key: value.item() for key, value in weights.items()}


def cross_entropy(llr, word):
    return torch.nn.functional.softplus((1 - 2 * word.to(llr.dtype)) * llr).mean()


def plain_training(receiver, batches_by_step, loss, *, rate=0.06, clip=math.inf):
    """Adam with a cosine decay. A step's gradient is the mean over its batches."""
    optimizer, losses = torch.optim.Adam(receiver.parameters()), []
    for step, batches in enumerate(batches_by_step):
        optimizer.param_groups[0]["lr"] = (
            rate * math.cos(math.pi / 2 * step / len(batches_by_step)) ** 2
        )
        optimizer.zero_grad()
        results = [(receiver(x.y, x.h, x.noise_var, trace=True), x.word) for x in batches]
        value = sum(loss(result, word) for result, word in results) / len(batches)
        value.backward()
        torch.nn.utils.clip_grad_norm_(receiver.parameters(), clip)
        optimizer.step()
        losses.append(value.item())
    return losses


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def scalars(folder):
    """Every (step, value) by tag, as TensorBoard's own reader keeps them."""
    read = events(folder)
    return {tag: [(x.step, x.value) for x in read.Scalars(tag)] for tag in read.Tags()["scalars"]}


def hyperparameters(folder):
    """The run's row of the table, and the tags that the table shows as metrics."""
    content = events(folder).PluginTagToContent("hparams")
    row = HParamsPluginData.FromString(content[SESSION_START_INFO_TAG]).session_start_info.hparams
    experiment = HParamsPluginData.FromString(content["_hparams_/experiment"]).experiment
    values = {key: getattr(value, value.WhichOneof("kind")) for key, value in row.items()}
    return values, [metric.name.tag for metric in experiment.metric_infos]
