"""What a training run shows in TensorBoard, or in any other Lightning logger."""

from collections.abc import Mapping
from typing import Any

from lightning.fabric.loggers import Logger, TensorBoardLogger

from torchep.comparison.markdown import plain_hyperparameters
from torchep.receiver import TurboReceiver


def learned_scalars(receiver: TurboReceiver) -> dict[str, float]:
    """Every trainable value, under a tag such as "damping/round_2" or "damping/round_2_step_0"."""
    return {
        f"{name}/round_{t}" + (f"_step_{step}" if len(values) > 1 else ""): value
        for name, rounds in receiver.learned_values().items()
        for t, values in rounds.items()
        for step, value in enumerate(values)
    }


def log_with_hyperparameters(
    logger: Logger, hyperparameters: Mapping[str, Any], metrics: dict[str, float], step: int
) -> None:
    """Log `metrics`, and tie them to the run: TensorBoard's table shows their latest values."""
    plain = plain_hyperparameters(hyperparameters)
    if not isinstance(logger, TensorBoardLogger):
        logger.log_hyperparams(plain)
        logger.log_metrics(metrics, step)
        return
    logger.log_hyperparams(plain, metrics, step)
    charts = {rate.upper(): ["Multiline", [f"validation/{rate}.*"]] for rate in ("ber", "fer")}
    logger.experiment.add_custom_scalars({"Learned and untrained": charts})
