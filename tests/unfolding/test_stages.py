"""Lightning's other entry points, its precisions, and learned constellations."""

from functools import partial

import pytest
import torch

import torchep as ep
from tests import plugin
from tests.links import convolve
from tests.unfolding.test_module import CHANNEL, CODE, EBN0, GENERATOR, QAM, data, receiver, trainer
from torchep.channels import JakesChannel
from torchep.simulation import FrameGenerator, run_sweep
from torchep.simulation.evaluation import receive
from torchep.unfolding import UnfoldingModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")


def decoded(learner, frames):
    with torch.no_grad():
        return learner(frames.y, frames.h, frames.noise_var).bits


def test_validate_test_and_predict_return_their_results_and_training_can_follow():
    learner = receiver()
    module, frames = UnfoldingModule(learner), data(test_frames=30)
    for stage, count, run in ("validation", 40, trainer().validate), ("test", 30, trainer().test):
        sent = GENERATOR.draw(count, EBN0, stream=(stage,))
        wrong = (decoded(learner, sent) != sent.bits).double()
        (rates,) = run(module, frames, verbose=False)
        assert rates[f"{stage}/ber"] == pytest.approx(wrong.mean().item())
        assert rates[f"{stage}/fer_untrained"] == pytest.approx(wrong.amax(1).mean().item())
    (result,) = trainer().predict(module, frames)
    assert torch.equal(result.bits, decoded(learner, sent))
    unlabelled = torch.utils.data.TensorDataset(sent.y, sent.h, sent.noise_var)
    results = trainer().predict(module, torch.utils.data.DataLoader(unlabelled, 16))
    assert torch.equal(torch.cat([each.bits for each in results]), result.bits)
    trainer(max_steps=1).fit(module, frames)
    assert next(learner.parameters()) != 0


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("wrap", [torch.nn.utils.weight_norm, torch.jit.script])
def test_a_network_that_holds_computed_tensors_trains_and_is_stored(wrap, tmp_path):
    @ep.register_receiver("wrapped")
    def wrapped(constellation, rounds):
        return [plugin.Filter(wrap(torch.nn.Conv1d(2, 4, 1)))] * rounds

    learner, sent = ep.build_receiver("wrapped", CODE, QAM), GENERATOR.draw(8, 10.0)
    before = decoded(learner, sent)
    module = UnfoldingModule(learner)
    trainer(max_steps=2).fit(module, data())
    ep.save_receiver(learner, tmp_path / "a.pt")
    assert torch.equal(decoded(ep.load_receiver(tmp_path / "a.pt"), sent), decoded(learner, sent))
    assert not torch.equal(decoded(learner, sent), before)
    assert torch.equal(decoded(module._untrained, sent), before)


def test_another_optimizer_follows_another_schedule():
    schedule = partial(torch.optim.lr_scheduler.StepLR, step_size=1, gamma=0.5)
    module = UnfoldingModule(
        receiver(), optimizer=partial(torch.optim.SGD, lr=0.8), lr_scheduler=schedule
    )
    fitter = trainer(max_steps=2)
    fitter.fit(module, data())
    (optimizer,) = fitter.optimizers
    assert (type(optimizer), optimizer.param_groups[0]["lr"]) == (torch.optim.SGD, 0.2)


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_half_precision_is_refused_before_anything_is_cast(precision):
    learner = receiver()
    with pytest.raises(ValueError, match=f"cannot run at precision {precision}.*bf16-mixed"):
        trainer(max_steps=1, precision=precision).fit(UnfoldingModule(learner), data())
    with pytest.raises(ValueError, match=r"cannot be cast to torch\.float16"):
        learner.half()
    assert learner.detectors[0].outer_variance_floor().item() == 1e-3


def test_a_users_network_trains_in_mixed_precision():
    learner, seen = ep.build_receiver("filter", CODE, QAM, turbo_iterations=1), set()
    network = learner.detectors[0].network
    network.register_forward_hook(lambda _, __, output: seen.add(output.dtype))
    before = network[0].weight.clone()
    trainer(max_steps=2, precision="bf16-mixed").fit(UnfoldingModule(learner), data())
    assert seen == {torch.bfloat16}
    assert 0 < (network[0].weight - before).abs().max() < 1


@pytest.mark.parametrize("start", [QAM, ep.Constellation.pam(4)], ids=["complex", "real"])
def test_learned_points_are_the_ones_sent_and_keep_their_energy(start):
    points = ep.Constellation(torch.nn.Parameter(2 * start.points))
    link = FrameGenerator(CODE, points, CHANNEL)
    learner = receiver(constellation=points, trainable=(), backend="torch")
    loader, fitter = data(link), trainer(max_steps=3)
    fitter.fit(UnfoldingModule(learner, unrolled_iterations=2), loader)
    assert (points.points - 2 * start.points).abs().max() > 0.05
    assert points.points.abs().square().mean().item() == pytest.approx(4)
    # The generator shares the points, so it now sends them by itself.
    sent = link.draw(40, EBN0, stream=("validation",))
    rate = (decoded(learner, sent) != sent.bits).double().mean().item()
    assert fitter.callback_metrics["validation/ber"] == pytest.approx(rate)

    other = FrameGenerator(CODE, ep.Constellation(2 * start.points), CHANNEL)
    counts = [
        run_sweep(x, learner, 5, frames=20).curve("d-bep")[0].bit_errors for x in (link, other)
    ]
    assert counts[0] == counts[1] > 0
    with pytest.raises(ValueError, match="another constellation"):
        run_sweep(FrameGenerator(CODE, start, CHANNEL), learner, 5, frames=1)


def test_the_gradient_of_learned_points_includes_the_transmitter():
    learner = receiver(code=None, trainable=["constellation"], backend="torch")
    frames = FrameGenerator(None, QAM, CHANNEL, symbols=12, dtype=torch.float64).draw(3, 10)
    raw = learner.constellation.learned
    noise = frames.y - convolve(frames.symbols, frames.h)
    y = convolve(learner.constellation.map(frames.bits, dtype=torch.float64), frames.h) + noise
    ours, whole, half = (
        torch.autograd.grad(result.llr.tanh().sum(), raw)[0]
        for result in (
            receive(learner, vars(frames)),
            learner(y, frames.h, frames.noise_var),
            learner(frames.y, frames.h, frames.noise_var),
        )
    )
    torch.testing.assert_close(ours, whole)
    assert (ours - half).abs().max() > 0.1 * ours.abs().max()
    with pytest.warns(UserWarning, match="the transmitter stays as it was"):
        receive(learner, {key: vars(frames)[key] for key in ("y", "h", "noise_var", "bits")})


def test_frames_are_sent_again_through_branches_and_fading_taps():
    options = {"branches": True, "time_varying": True, "interleaver": ep.Interleaver(64)}
    learner = receiver(trainable=["constellation"], **options)
    learner.constellation.learned.data.mul_(torch.arange(1, 17) ** 0.2)
    channel, seen = JakesChannel(3, doppler=0.01, branches=2), []
    plain, own = (
        FrameGenerator(CODE, x, channel, interleaver=options["interleaver"]).draw(2, 9)
        for x in (QAM, learner.constellation)
    )
    learner.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    with torch.no_grad():
        receive(learner, vars(plain))
    torch.testing.assert_close(seen[0], own.y)
    assert not torch.allclose(plain.y, own.y, atol=0.01)
