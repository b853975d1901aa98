import copy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

import torchep as ep
from tests.training import cross_entropy, hyperparameters, plain_training, scalars
from torchep.channels import FixedChannel
from torchep.simulation import FrameGenerator
from torchep.unfolding import FrameDataModule, UnfoldingModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")

CODE, QAM = ep.LDPCCode.regular(64), ep.Constellation.qam(16)
CHANNEL = FixedChannel.from_name("proakis-b")
GENERATOR = FrameGenerator(CODE, QAM, CHANNEL)
EBN0 = (6, 10)


def receiver(name="d-bep", code=CODE, constellation=QAM, **options):
    start = {"turbo_iterations": 1, "floor_mode": "add", "variance_floor": 1e-3}
    return ep.build_receiver(
        name, code, constellation, **{"trainable": ["all"], **start, **options}
    )


def unrolled(depth=8, **options):
    twin = receiver(decoder_iterations=depth, early_exit=False, **options)
    twin.decoder.early_stop = False
    return twin


def data(source=GENERATOR, *others, **options):
    small = {"ebn0_db": EBN0, "batch_size": 4, "batches_per_epoch": 3, "validation_frames": 40}
    return FrameDataModule(source, *others, **small | options)


def trainer(**options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(**{"accelerator": "cpu", **dict.fromkeys(quiet, False), **options})


def weights(module):
    return torch.stack([parameter.detach() for parameter in module.parameters()])


def test_each_loss_is_the_cross_entropy_that_it_names():
    # 64 bits do not fill 8-PSK symbols, and the interleaver puts the two ends in different orders.
    link = {"constellation": ep.Constellation.psk(8), "interleaver": ep.Interleaver(64)}
    frames = FrameGenerator(CODE, channel=CHANNEL, **link).draw(6, 9)
    history = unrolled(3, **link)(frames.y, frames.h, frames.noise_var, trace=True).history
    decoded = [cross_entropy(each.llr, frames.word) for each in history]
    sent = frames.word[:, link["interleaver"].order]
    detected = [cross_entropy(each.detector_llr[:, :64], sent) for each in history]
    expected = {"last": decoded[1], "all": sum(decoded) / 2, "detector": sum(detected) / 2}
    informed = cross_entropy((history[1].detector_llr + history[1].prior_llr)[:, :64], sent)
    expected["posterior"] = (detected[0] + informed) / 2
    batch = {name: getattr(frames, name) for name in ("y", "h", "noise_var", "bits")}
    for loss, value in expected.items():
        module = UnfoldingModule(receiver(**link), loss=loss, unrolled_iterations=3)
        assert module.loss(batch).item() == pytest.approx(value.item(), rel=1e-5)
        assert value < 0.5  # Against the wrong bits it would exceed log 2.


@pytest.mark.parametrize("accumulated", [1, 2])
def test_a_users_trainer_matches_a_plain_loop_and_logs_it(tmp_path, accumulated):
    learner, twin, untrained = receiver(), unrolled(), receiver()
    batches = [GENERATOR.draw(4, EBN0, stream=("train", 0, i)) for i in range(4 * accumulated)]
    steps = [batches[i : i + accumulated] for i in range(0, len(batches), accumulated)]
    losses = plain_training(twin, steps, lambda result, word: cross_entropy(result.llr, word))
    logger = TensorBoardLogger(tmp_path)
    fitter = trainer(
        max_steps=4,
        logger=[logger, CSVLogger(tmp_path, name="csv")],
        log_every_n_steps=1,
        accumulate_grad_batches=accumulated,
    )
    module = UnfoldingModule(learner, notes={"channel": Path("cable")})
    fitter.fit(module, data(batches_per_epoch=2 * accumulated))
    torch.testing.assert_close(weights(learner), weights(twin), atol=1e-5, rtol=0)
    assert weights(learner).abs().max() > 0.1

    logged = scalars(logger.log_dir)
    assert logged["train/loss"] == [(i + 1, pytest.approx(x, 1e-4)) for i, x in enumerate(losses)]
    frames = GENERATOR.draw(40, EBN0, stream=("validation",))
    for suffix, each in {"": learner, "_untrained": untrained}.items():
        with torch.no_grad():
            wrong = (each(frames.y, frames.h, frames.noise_var).bits != frames.bits).double()
        assert [step for step, _ in logged[f"validation/ber{suffix}"]] == [2, 4]
        assert logged[f"validation/ber{suffix}"][-1][1] == pytest.approx(wrong.mean().item())
        assert logged[f"validation/fer{suffix}"][-1][1] == pytest.approx(wrong.amax(1).mean())
    assert logged["validation/ber"][-1] != logged["validation/ber_untrained"][-1]

    values = [tag for tag in logged if "/round_" in tag]
    assert len(values) == len(weights(learner))
    assert logged["damping/round_0"][0] == (0, pytest.approx(0.1))
    scale = learner.detectors[1].extrinsic_variance_scale[1]().item()
    assert logged["extrinsic_variance_scale/round_1_step_1"][-1] == (4, pytest.approx(scale))
    row, metrics = hyperparameters(logger.log_dir)
    assert (row["name"], row["learning_rate"], row["channel"]) == ("d-bep", 0.06, "cable")
    assert {"validation/ber", "validation/fer"} <= set(metrics) <= set(logged)
    assert "validation/ber_untrained" in next(tmp_path.rglob("metrics.csv")).read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["d-bep", "d-fep", "d-ksep", "s-ep"])
def test_every_equalizer_lowers_its_loss_on_other_frames(name):
    pam, channel = ep.Constellation.pam(4), FixedChannel.from_name("proakis-b")
    generator = FrameGenerator(None, pam, channel, symbols=16)
    module = UnfoldingModule(receiver(name, None, pam, damping=0.02), learning_rate=0.2)
    fresh = vars(generator.draw(400, 20))
    with torch.no_grad():
        before = module.loss(fresh)
    fitter = trainer(max_steps=8, limit_val_batches=0)
    fitter.fit(module, data(generator, ebn0_db=20, batch_size=32))
    with torch.no_grad():
        assert module.loss(fresh) < 0.9 * before


def test_a_proxy_code_is_used_in_training_steps_alone():
    code, interleaver = ep.LDPCCode.regular(128), ep.Interleaver(128, seed=2)
    learner = receiver(code=code, interleaver=interleaver, decoder_iterations=30)
    short = FrameGenerator(CODE, QAM, CHANNEL, interleaver=ep.Interleaver(64, seed=2))
    frames, decoder = short.draw(4, 9), learner.decoder
    module = UnfoldingModule(learner, proxy_code=CODE)
    llr = unrolled(interleaver=short.interleaver)(frames.y, frames.h, frames.noise_var).llr
    assert module.loss(vars(frames)).item() == pytest.approx(cross_entropy(llr, frames.word).item())
    real = FrameGenerator(code, QAM, CHANNEL, interleaver=interleaver)
    with pytest.raises(ValueError, match="y must have"):
        module.loss(vars(real.draw(1, 9)))
    trainer(max_steps=3).fit(module, data(short, real))
    assert (learner.code, learner.decoder, learner.interleaver) == (code, decoder, interleaver)
    assert (learner.early_exit, decoder.early_stop, decoder.max_iterations) == (True, True, 30)


def test_a_proxy_can_stand_in_for_a_code_that_is_no_module():
    inner = ep.LDPCCode.regular(128)
    names = "k", "transmitted_length", "rate", "encode", "build_decoder"
    code = SimpleNamespace(**{name: getattr(inner, name) for name in names})
    learner, batch = receiver(code=code), vars(GENERATOR.draw(2, 8))
    loss = UnfoldingModule(learner, proxy_code=CODE).loss(batch)
    assert loss == UnfoldingModule(receiver()).loss(batch)
    assert learner.code is code


def test_a_users_dataset_and_a_users_decoder_train(tmp_path):
    class Scaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = ep.LDPCDecoder(CODE, max_iterations=2)
            self.gain = torch.nn.Parameter(torch.ones(()))

        def forward(self, llr):
            return self.inner(self.gain * llr)

    frames = vars(GENERATOR.draw(10, 8))
    items = [{key: frames[key][i].numpy() for key in frames if key != "word"} for i in range(10)]
    learner, fitter = receiver(decoder=Scaled(), trainable=()), trainer(max_epochs=1)
    fitter.fit(UnfoldingModule(learner), data(items[:6], items[6:]))
    assert learner.decoder.gain != 1
    assert 0 <= fitter.callback_metrics["validation/ber"] < 0.5
    fitter = trainer(max_epochs=1, logger=TensorBoardLogger(tmp_path))
    fitter.fit(UnfoldingModule(receiver()), data(items))
    assert (fitter.global_step, set(fitter.callback_metrics)) == (3, {"train/loss"})
    assert hyperparameters(fitter.logger.log_dir)[1] == ["train/last_loss"]


@pytest.mark.parametrize(("length", "stop"), [({"max_steps": 7}, 4), ({"max_epochs": 3}, 3)])
def test_lightnings_own_checkpoints_resume_the_stream(tmp_path, length, stop):
    when = {"every_n_train_steps": stop} if stop == 4 else {"every_n_epochs": 1}
    saver = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when)
    whole, resumed = receiver(), receiver(decoder_iterations=5, early_exit=False)
    module = UnfoldingModule(whole, learning_rate=np.float32(0.25), loss=np.str_("all"))
    trainer(**length, callbacks=[saver], enable_checkpointing=True).fit(module, data())

    path = tmp_path / f"step={stop}.ckpt"
    stored = torch.load(path, weights_only=True)["hyper_parameters"]
    assert stored == {"loss": "all", "learning_rate": 0.25, "unrolled_iterations": 8}
    module = UnfoldingModule.load_from_checkpoint(path, receiver=resumed)
    assert not torch.equal(weights(resumed), weights(whole))
    trainer(**length).fit(module, data(), ckpt_path=path)
    assert torch.equal(weights(resumed), weights(whole))
    assert (resumed.decoder.max_iterations, resumed.early_exit) == (5, False)


def test_error_counts_stay_exact_beyond_32_bits():
    module, frames, recorded = UnfoldingModule(receiver()), GENERATOR.draw(4, 0), []
    module.log = lambda name, value, **_: recorded.append(value)
    strategy = trainer().strategy
    module.trainer = SimpleNamespace(strategy=strategy, sanity_checking=True)
    module._counts = [2**40, 2**40, 2**39 + 1, 0, 0, 0]
    with torch.no_grad():
        module.validation_step(vars(frames))
        errors = int((module(frames.y, frames.h, frames.noise_var).bits != frames.bits).sum())
    module.on_validation_epoch_end()
    assert recorded[0] == (2**39 + 1 + errors) / (2**40 + 4 * CODE.k)


def test_the_module_moves_whole_to_another_device():
    module = copy.deepcopy(
        UnfoldingModule(receiver(code=ep.LDPCCode.regular(128)), proxy_code=CODE)
    )
    batch = {key: value.to("meta") for key, value in vars(GENERATOR.draw(2, 8)).items()}
    assert module.to("meta").loss(batch).is_meta


def test_frames_stay_on_the_cpu_when_the_receivers_code_and_points_move():
    code, qam = ep.LDPCCode.regular(64), ep.Constellation.qam(16)
    loader = data(FrameGenerator(code, qam, CHANNEL)).train_dataloader()
    UnfoldingModule(receiver(code=code, constellation=qam)).to("meta")
    assert torch.equal(next(iter(loader))["y"], next(iter(data().train_dataloader()))["y"])


def test_mistakes_are_named():
    frames = vars(GENERATOR.draw(2, 8))
    for build, message in [
        (lambda: UnfoldingModule(receiver(trainable=())), "must have something to learn"),
        (lambda: UnfoldingModule("d-bep"), "receiver must be a TurboReceiver"),
        (lambda: UnfoldingModule(receiver(), loss="lats"), "did you mean 'last'"),
        (lambda: UnfoldingModule(receiver(), learning_rate=0), "learning_rate must be positive"),
        (lambda: UnfoldingModule(receiver(), proxy_code=512), "proxy_code must be a code"),
        (lambda: UnfoldingModule(receiver(code=None), proxy_code=CODE), "a receiver with a code"),
        (lambda: UnfoldingModule(receiver()).loss(frames | {"bits": frames["word"]}), "bits must"),
        (lambda: UnfoldingModule(receiver()).loss(frames | {"word": frames["bits"]}), "word must"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()


def test_a_gradient_that_is_not_finite_stops_the_run_before_it_spoils_a_weight():
    learner = receiver()
    next(learner.parameters()).register_hook(lambda gradient: gradient * float("nan"))
    with pytest.raises(ValueError, match="gradient is not finite in step 1"):
        trainer(max_steps=2).fit(UnfoldingModule(learner), data())
    assert not weights(learner).any()
