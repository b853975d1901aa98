import subprocess
import sys

import pytest
import torch
from torch import nn

import torchep as ep
from tests import plugin
from tests.links import MILD, send
from torchep.channels import FixedChannel, JakesChannel
from torchep.recipes import registry
from torchep.simulation import FrameGenerator, run_sweep
from torchep.simulation.exit_chart import detector_transfer, measure_trajectory

CODE, QAM = ep.LDPCCode.regular(64), ep.Constellation.qam(16)
LINK = FrameGenerator(CODE, QAM, FixedChannel.from_name("proakis-b"))
FRAMES = send(CODE, QAM, MILD, 4, 6)


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_RECIPES", dict(registry.recipes()))


def build(name="filter", **options):
    return ep.build_receiver(name, CODE, QAM, **{"turbo_iterations": 1, **options})


def llr(receiver):
    with torch.no_grad():
        return receiver.eval()(*FRAMES.received).llr


def test_a_recipe_gets_its_options_and_sets_the_loops_defaults():
    receiver = build("Filter", width=7, damping=0.3, separate_iq=True)
    assert receiver.detectors[0].network[0].out_channels == 7
    assert receiver.settings == {
        **{"name": "filter", "turbo_iterations": 1, "width": 7, "seed": 0},
        **{"llr_clip": 4.0, "trainable": [], "shared": False},
    }
    assert not build(llr_clip=None).llr_clip
    assert build(llr_clip=2).llr_clip[0]() == 2


def test_a_recipe_gets_the_layout_and_the_backend_only_if_it_names_them():
    seen = []

    @ep.register_receiver("aware")
    def aware(constellation, rounds, *, branches, backend):
        seen.append((rounds, branches, backend))
        return [ep.BCJRDetector(constellation, branches=branches)] * rounds

    assert build("aware", branches=True, backend="torch").layout == (True, False)
    assert seen == [(2, True, "torch")]
    with pytest.raises(ValueError, match=r"aware cannot take taps that vary.*'time_varying'"):
        run_sweep(FrameGenerator(CODE, QAM, JakesChannel(2, doppler=1e-3)), "aware", 5)
    with pytest.raises(ValueError, match=r"filter cannot take several branches.*'branches'"):
        build(branches=True)


def test_a_second_stage_starts_afresh_and_has_its_own_results():
    priors = []

    @ep.register_receiver("twice")
    def twice(constellation, rounds):
        detectors = [ep.EPDetector(ep.BlockEqualizer(), constellation) for _ in range(2 * rounds)]
        detectors[rounds].restarts = True
        for detector in detectors:
            detector.register_forward_pre_hook(lambda _, given: priors.append(given[3] is None))
        return detectors

    result = build("twice", early_exit=False)(*FRAMES.received, trace=True)
    assert priors == [True, False, True, False]
    assert result.round_bits.shape == (6, 4, CODE.k)
    assert torch.equal(result.history[3].llr, result.history[1].llr)


def test_mistakes_are_named():
    ep.register_receiver("short")(lambda constellation, rounds: [ep.BCJRDetector(constellation)])
    ep.register_receiver("needy")(lambda constellation, rounds, *, depth: [])
    ep.register_receiver("clash")(lambda constellation, rounds, *, llr_clip=4: [])
    for mistake, message in [
        (lambda: build(widht=3), "an option of filter .* did you mean 'width'"),
        (lambda: build("d-bep", activation=3), "an option of d-bep"),
        (lambda: build("nobody"), "import the module that registers it, or pass --plugin"),
        (lambda: build("short"), "at least 2 detectors"),
        (lambda: build("needy"), "needs its option depth"),
        (lambda: build("clash"), "'llr_clip' another name"),
        (lambda: ep.register_receiver("d-bep")(plugin.recipe), "'d-bep' is taken"),
        (lambda: ep.register_receiver("filter")(lambda a, b: []), "'filter' is taken, by recipe"),
        (lambda: ep.register_receiver(plugin.recipe), r'@register_receiver\("mine"\)'),
        (lambda: ep.register_receiver("runs/a"), "letters, digits"),
        (lambda: ep.register_receiver("a", clip=4), "a default for the loop"),
        (lambda: ep.register_receiver("a")(lambda rounds: []), "the constellation and the number"),
    ]:
        with pytest.raises(ValueError, match=message.replace(" did", ".*did")):
            mistake()
    ep.register_receiver("filter")(plugin.recipe)  # as when a notebook's cell runs again


def test_a_network_comes_back_with_its_statistics_and_moves_no_generator(tmp_path):
    receiver = build(width=5)
    receiver(*FRAMES.received)
    before = torch.get_rng_state()
    ep.save_receiver(receiver, tmp_path / "mine.pt")
    loaded = ep.load_receiver(tmp_path / "mine.pt")
    assert torch.equal(torch.get_rng_state(), before)
    assert loaded.detectors[0].network is loaded.detectors[1].network
    assert loaded.detectors[0].network[1].running_mean.any()
    assert torch.equal(llr(loaded), llr(receiver))


def test_a_file_never_imports_the_module_that_it_names(tmp_path):
    ep.save_receiver(build(), tmp_path / "mine.pt")
    (tmp_path / "filter.py").write_text("open('ran', 'w')")
    script = "import torchep; torchep.load_receiver('mine.pt')"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert b"import the module that registers it, or pass --plugin" in done.stderr
    assert not (tmp_path / "ran").exists()


def set_on(path, value):
    owner, _, name = path.rpartition(".")
    return lambda receiver: setattr(receiver.get_submodule(owner), name, value)


CHANGES = {
    "prior_variance_scale is 3": ("d-bep", set_on("detectors.0.prior_variance_scale", 3)),
    "equalizer.after is 2": ("d-fep", set_on("detectors.1.equalizer.after", 2)),
    "restarts is True": ("d-bep", set_on("detectors.1.restarts", True)),
    "keep_best is True": ("d-bep", set_on("keep_best", True)),
    "forward is a function": ("d-bep", set_on("detectors.0.forward", lambda *_: None)),
    "constellation.points": (
        "d-bep",
        set_on("detectors.1.constellation", ep.Constellation.psk(16)),
    ),
    "schedule is 'layered'": ("d-bep", set_on("decoder", ep.LDPCDecoder(CODE, schedule="layered"))),
    "decoder was replaced": ("d-bep", set_on("decoder", nn.Identity())),
    "gain is 2": ("filter", set_on("detectors.1.gain", 2.0)),
    "was replaced by a ReLU": ("filter", set_on("detectors.0.network.2", nn.ReLU())),
    "eps is 0.5": ("filter", set_on("detectors.0.network.1.eps", 0.5)),
    "a forward hook": ("d-bep", lambda x: x.detectors[0].register_forward_hook(print)),
    "a forward pre-hook": ("d-bep", lambda x: x.decoder.register_forward_pre_hook(print)),
    "absent": ("d-bep", lambda x: x.detectors.append(x.detectors[0].equalizer)),
}


@pytest.mark.parametrize("reason", CHANGES)
def test_a_receiver_that_was_changed_is_not_saved_as_another(tmp_path, reason):
    name, change = CHANGES[reason]
    receiver = build(name)
    change(receiver)
    with pytest.raises(ValueError, match=f"cannot be saved.*{reason}"):
        ep.save_receiver(receiver, tmp_path / "mine.pt")
    assert not list(tmp_path.iterdir())


def test_an_option_that_no_file_can_hold_is_not_saved(tmp_path):
    with pytest.raises(ValueError, match="its option activation must be a number, text"):
        ep.save_receiver(build(activation=nn.ReLU), tmp_path / "mine.pt")


def test_changes_that_a_file_can_hold_are_kept(tmp_path):
    receiver = build("d-bep", decoder_iterations=3, backend="torch").float()
    receiver.detectors[1].damping[0].initial.fill_(0.75)
    receiver.decoder.early_stop = False
    receiver.detectors[0].register_forward_hook(print).remove()
    ep.save_receiver(receiver, tmp_path / "mine.pt")
    loaded = ep.load_receiver(tmp_path / "mine.pt", decoder_iterations=3, backend="torch")
    torch.testing.assert_close(llr(loaded), llr(receiver))
    assert not torch.allclose(llr(loaded), llr(build("d-bep", decoder_iterations=3)), atol=0.1)


@pytest.mark.parametrize("trainable", [(), ("all",)])
def test_a_state_dict_brings_the_values_and_not_only_their_offsets(tmp_path, trainable):
    common = {"floor_mode": "add", "trainable": trainable}
    source = build("d-bep", variance_floor=1e-2, damping=0.6, llr_clip=3, **common)
    target = build("d-bep", variance_floor=1e-4, **common)
    assert not torch.equal(llr(target), llr(source))
    target.load_state_dict(source.state_dict())
    assert torch.equal(llr(target), llr(source))
    ep.save_receiver(target, tmp_path / "mine.pt")
    assert torch.equal(llr(ep.load_receiver(tmp_path / "mine.pt")), llr(source))


@pytest.mark.parametrize("option", [{"floor_mode": "add"}, {"prior_variance_scale": 2.0}])
def test_a_state_dict_whose_values_would_mean_something_else_is_refused(option):
    state = build("d-bep", **option).state_dict()
    with pytest.raises(RuntimeError, match=next(iter(option))):
        build("d-bep").load_state_dict(state)
    build("d-ksep", **option).load_state_dict(state)


@pytest.mark.parametrize(
    "measure",
    [
        lambda x: run_sweep(LINK, x, 5, frames=8).curve("filter")[0].bit_errors,
        lambda x: measure_trajectory(x, LINK, 5, frames=8),
        lambda x: detector_transfer(x.detectors[0], LINK, 5, prior=[0.5], frames=8),
    ],
)
def test_measuring_leaves_statistics_and_each_modules_mode_alone(measure):
    receiver = build()
    receiver.detectors[0].network[2].eval()
    modes = [module.training for module in receiver.modules()]
    assert measure(receiver) == measure(receiver)  # no dropout
    assert receiver.detectors[0].network[1].num_batches_tracked == 0
    assert [module.training for module in receiver.modules()] == modes


@pytest.mark.parametrize(
    "change",
    [
        set_on("detectors.0.gain", 2.0),
        lambda x: x.detectors[0].network[1].running_mean.fill_(1),
        lambda x: x.llr_clip[0].initial.fill_(2),
    ],
)
def test_a_sweep_is_not_continued_with_a_changed_receiver(tmp_path, change):
    receiver = build()
    run_sweep(LINK, receiver, 5, frames=2, out=tmp_path)
    run_sweep(LINK, receiver, 5, frames=3, out=tmp_path)
    change(receiver)
    with pytest.raises(ValueError, match="cannot continue this run"):
        run_sweep(LINK, receiver, 5, frames=4, out=tmp_path)


def test_the_loop_checks_its_frames_once_but_again_if_a_hook_changes_them(monkeypatch):
    checked, receiver = [], build("d-bep", turbo_iterations=3, early_exit=False)
    monkeypatch.setattr("torchep.observation._check_shapes", lambda y, *_: checked.append(y))
    receiver(*FRAMES.received)
    assert len(checked) == 1
    for hook in (lambda _, x: (x[0], x[1] * torch.nan, *x[2:]), lambda _, x: x[0].fill_(torch.nan)):
        handle = receiver.detectors[2].register_forward_pre_hook(
            lambda *x, hook=hook: given if isinstance(given := hook(*x), tuple) else None
        )
        with pytest.raises(ValueError, match="must be finite"):
            receiver(FRAMES.y.clone(), FRAMES.h, FRAMES.noise_var)
        handle.remove()
