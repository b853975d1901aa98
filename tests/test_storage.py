import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchep as ep
from tests.links import MILD, PROAKIS_C, send
from torchep.presets import RECEIVER_NAMES
from torchep.storage import shipped_receivers

VERSION_1 = Path(__file__).parent / "data" / "receiver-v1.pt"
CODE, QAM = ep.LDPCCode.regular(128), ep.Constellation.qam(16)


def trained(name="d-bep", code=CODE, constellation=QAM, **options):
    options = {"turbo_iterations": 2, "trainable": ["all"], "floor_mode": "add", **options}
    receiver = ep.build_receiver(name, code, constellation, variance_floor=1e-3, **options)
    generator = torch.Generator().manual_seed(0)
    for parameter in receiver.parameters():
        parameter.data += 0.3 * torch.randn(parameter.shape, generator=generator)
    return receiver


def llr(receiver, frames):
    with torch.no_grad():
        return receiver(*frames.received).llr


@pytest.fixture
def path(tmp_path):
    return tmp_path / "receiver.pt"


def rewritten(path, change):
    contents = torch.load(VERSION_1, weights_only=True)
    change(contents)
    torch.save(contents, path)
    return path


@pytest.mark.parametrize("name", RECEIVER_NAMES)
def test_every_receiver_comes_back_with_the_same_output(name, path):
    receiver, frames = trained(name), send(CODE, QAM, MILD, 4, 6)
    ep.save_receiver(receiver, path)
    loaded = ep.load_receiver(path)
    assert torch.equal(llr(loaded, frames), llr(receiver, frames))
    assert loaded.learned_values() == receiver.learned_values()
    untrained = ep.build_receiver(**receiver.settings, code=CODE, constellation=QAM)
    assert not torch.equal(llr(loaded, frames), llr(untrained, frames))


def test_a_loaded_receiver_is_frozen_runs_on_the_kernels_and_can_learn_again(path):
    ep.save_receiver(trained(shared=["damping"]), path)
    frames = send(CODE, QAM, MILD, 4, 4)
    # This backend refuses whatever needs a gradient.
    fast = ep.load_receiver(path, backend="numba")(*frames.received).llr
    receiver = ep.load_receiver(path.parent).requires_grad_()
    slow = receiver(*frames.received).llr
    torch.testing.assert_close(fast, slow, atol=2e-2, rtol=1e-2)
    slow.square().sum().backward()
    first, last = (receiver.detectors[t].damping[0].offset for t in (0, 2))
    assert first is last
    assert first.grad != 0


def test_evaluation_settings_belong_to_the_caller(path):
    ep.save_receiver(trained(decoder_iterations=3, early_exit=False, backend="torch"), path)
    loaded = ep.load_receiver(path)
    assert (loaded.decoder.max_iterations, loaded.early_exit) == (100, True)
    assert loaded.decoder.backend == "auto"
    loaded = ep.load_receiver(path, decoder_iterations=7, early_exit=False, branches=True)
    assert (loaded.decoder.max_iterations, loaded.early_exit) == (7, False)
    assert loaded.layout.branches


def test_puncturing_interleaver_and_custom_points_are_kept(path):
    code = ep.LDPCCode(CODE.parity_check, punctured=[3, 70, 127])
    points, interleaver = ep.Constellation([0.0, 1, 3, -2.5]), ep.Interleaver(125, seed=9)
    ep.save_receiver(trained("d-ksep", code, points, interleaver=interleaver), path)
    loaded = ep.load_receiver(path)
    assert (loaded.code.parity_check != code.parity_check).nnz == 0
    assert loaded.constellation.points.tolist() == [0.0, 1, 3, -2.5]
    frames = send(code, points, torch.tensor([1.0, 0.3]), 20, 4, interleaver=interleaver)
    assert torch.equal(loaded(*frames.received).bits, frames.bits)
    assert ep.load_receiver(path, interleaver=None).interleaver is None

    longer = ep.LDPCCode.regular(256)
    shuffled = {"interleaver": ep.Interleaver(256, seed=9)}
    frames = send(longer, points, torch.tensor([1.0, 0.3]), 20, 4, **shuffled)
    assert torch.equal(ep.load_receiver(path, code=longer)(*frames.received).bits, frames.bits)


def test_learned_points_are_kept(path):
    points = torch.nn.Parameter(ep.Constellation.qam(4).points.to(torch.complex64))
    receiver = trained(constellation=ep.Constellation(points))
    ep.save_receiver(receiver, path)
    loaded = ep.load_receiver(path).constellation
    assert torch.equal(loaded.points, receiver.constellation.points.detach().cdouble())
    assert loaded.learned is not None


def test_an_uncoded_receiver_loads_with_or_without_a_code(path):
    receiver, frames = trained("bep", None), send(None, QAM, MILD, 12, 4, symbols=20)
    ep.save_receiver(receiver, path)
    assert torch.equal(llr(ep.load_receiver(path), frames), llr(receiver, frames))
    coded, frames = ep.load_receiver(path, code=CODE), send(CODE, QAM, MILD, 15, 4)
    assert torch.equal(coded(*frames.received).bits, frames.bits)
    assert coded.learned_values()["damping"] == receiver.learned_values()["damping"]


def test_a_code_of_another_kind_must_be_given_again(path):
    class Wrapped:
        k, transmitted_length, rate = CODE.k, CODE.n, CODE.rate
        encode, build_decoder = CODE.encode, CODE.build_decoder

    receiver, frames = trained(code=Wrapped()), send(CODE, QAM, MILD, 4, 4)
    ep.save_receiver(receiver, path)
    with pytest.raises(ValueError, match=r"receiver\.pt: code must be given.*Wrapped"):
        ep.load_receiver(path)
    assert torch.equal(llr(ep.load_receiver(path, code=Wrapped()), frames), llr(receiver, frames))


def test_the_file_describes_itself_to_plain_torch(path):
    receiver = trained(damping=np.float32(0.5), turbo_iterations=np.int64(1))
    ep.save_receiver(receiver, path, metadata={"channel": "cable", "ebn0": (1, np.float64(2))})
    contents = torch.load(path, weights_only=True)
    assert (contents["format"], contents["version"]) == ("torchep-receiver", 2)
    assert contents["learned_values"] == receiver.learned_values()
    assert contents["metadata"] == {"channel": "cable", "ebn0": [1, 2.0]}
    assert contents["versions"]["torchep"] == ep.__version__


def test_loading_needs_no_lightning():
    script = (
        "import sys, torchep; torchep.load_receiver(sys.argv[1]); "
        "assert not {'lightning', 'tensorboard', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, VERSION_1], check=True)


def test_format_version_1_still_means_the_same():
    stored = torch.load(VERSION_1, weights_only=True)
    receiver = ep.load_receiver(VERSION_1)
    assert (receiver.code.n, receiver.code.transmitted_length) == (48, 46)
    assert receiver.interleaver.seed == 5
    values = receiver.learned_values()
    assert values.keys() == stored["learned_values"].keys()
    for name, rounds in stored["learned_values"].items():
        assert values[name] == {t: pytest.approx(each) for t, each in rounds.items()}
    # What the version that wrote the file made of one frame.
    case = stored["metadata"]
    y, h = (torch.view_as_complex(torch.tensor(case[key], dtype=torch.float64)) for key in "yh")
    assert receiver(y, h, case["noise_var"]).llr.tolist() == pytest.approx(case["llr"], abs=1e-5)


def test_a_file_is_replaced_only_on_request_and_only_whole(path, monkeypatch):
    ep.save_receiver(trained("bep"), path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ep.save_receiver(trained("d-bep"), path)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError("disk full")))
        with pytest.raises(OSError, match="disk full"):
            ep.save_receiver(trained("d-bep"), path, overwrite=True)
    assert list(path.parent.iterdir()) == [path]
    assert ep.load_receiver(path).settings["name"] == "bep"
    ep.save_receiver(trained("d-bep"), path, overwrite=True)
    assert ep.load_receiver(path).settings["name"] == "d-bep"


def test_what_would_not_load_as_it_is_is_not_saved(path):
    by_hand = ep.TurboReceiver([ep.EPDetector(ep.BlockEqualizer(), QAM)], None)
    replaced, diverged, extended = trained(), trained(), trained()
    replaced.detectors[1].equalizer = ep.WienerEqualizer()
    next(diverged.parameters()).data.fill_(float("nan"))
    extended.gain = torch.nn.Parameter(torch.ones(1))
    reasons = "by hand", "replaced", "must be finite", "only one has 'gain'"
    for receiver, reason in zip((by_hand, replaced, diverged, extended), reasons, strict=True):
        with pytest.raises(ValueError, match=reason):
            ep.save_receiver(receiver, path)
    with pytest.raises(ValueError, match="metadata must hold only what JSON can"):
        ep.save_receiver(trained(), path, metadata={"where": path})
    assert not path.exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.update(version=99), "format version 99.*upgrade torchep"),
        (lambda x: x.update(version="1"), "damaged"),
        (lambda x: x.update(format="other"), "not a torchep receiver"),
        (lambda x: x.update({"pytorch-lightning_version": "2.6"}), "a training checkpoint"),
        (lambda x: x["settings"].update(novelty=1), "no setting 'novelty'; upgrade"),
        (lambda x: x["settings"].update(trainable=["dampnig"]), "did you mean 'damping'"),
        (lambda x: x["settings"].update(turbo_iterations=10**9), "at most 1,000"),
        (lambda x: x.pop("constellation"), "damaged.*'constellation' is missing"),
        (lambda x: x["weights"].popitem(), "weights do not fit"),
        (lambda x: x["weights"].update(dict.fromkeys(x["weights"], torch.ones(2))), "shape"),
        (lambda x: x["code"].update(n=10**9), "n must be at most"),
        (lambda x: x["code"]["columns"].fill_(999), "must be < 48"),
    ],
)
def test_wrong_contents_are_named(path, change, message):
    with pytest.raises(ValueError, match=rf"receiver\.pt: .*{message}"):
        ep.load_receiver(rewritten(path, change))


@given(st.data())
def test_a_cut_or_a_flipped_bit_never_loads_as_another_receiver(tmp_path_factory, data):
    path, whole = tmp_path_factory.getbasetemp() / "hurt.pt", VERSION_1.read_bytes()
    place = data.draw(st.integers(0, len(whole) - 1))
    path.write_bytes(whole[:place])
    with pytest.raises(ValueError, match=r"hurt\.pt: the file is truncated or damaged"):
        ep.load_receiver(path)
    path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
    try:
        loaded = ep.load_receiver(path)
    except ValueError:
        return
    # The bit lay in padding, or in a field of the archive that nothing reads.
    original = ep.load_receiver(VERSION_1)
    assert loaded.learned_values() == original.learned_values()
    assert (loaded.code.parity_check != original.code.parity_check).nnz == 0


def test_foreign_files_are_refused_and_no_code_runs(path, tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    def zipped():
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("notes.txt", "hello")

    for write, message in [
        (lambda: path.write_bytes(pickle.dumps(Touch())), "a pickle"),
        (lambda: torch.save({"weights": Touch()}, path), "could run code"),
        (lambda: torch.save(torch.nn.Linear(1, 1).state_dict(), path), "not a torchep receiver"),
        (lambda: torch.save([1], path), "holds a list"),
        (lambda: path.write_text("version https://git-lfs"), "nor any PyTorch file"),
        (zipped, "nor a PyTorch file of tensors"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            ep.load_receiver(path)
    assert not (tmp_path / "ran").exists()


def test_wrong_names_are_told_from_missing_files(tmp_path):
    with pytest.raises(ValueError, match="did you mean 'd-bep-proakis-c'"):
        ep.load_receiver("d-bep-proakis")
    with pytest.raises(ValueError, match="build_receiver makes it"):
        ep.load_receiver("d-bep")
    for missing in (tmp_path, "absent.pt", "runs/absent"):
        with pytest.raises(FileNotFoundError):
            ep.load_receiver(missing)


@pytest.mark.parametrize("name", shipped_receivers())
def test_a_shipped_receiver_has_the_long_code_and_names_no_path(name):
    receiver = ep.load_receiver(name.upper())
    assert (receiver.code.parity_check != ep.LDPCCode.regular(4096).parity_check).nnz == 0
    assert name.startswith(receiver.settings["name"])
    file = Path(ep.__file__).with_name("weights") / f"{name}.pt"
    assert "/" not in repr(torch.load(file, weights_only=True)["metadata"])


@pytest.mark.slow
def test_the_shipped_proakis_c_receiver_beats_the_papers_values():
    learned = ep.load_receiver("d-bep-proakis-c")
    assert len(learned.detectors) == 4
    assert {*learned.learned_values()} == {
        "damping",
        "inner_variance_floor",
        "outer_variance_floor",
    }
    code, qam = learned.code, ep.Constellation.qam(64)
    fixed = ep.build_receiver("d-bep", code, qam, turbo_iterations=3)
    frames = send(code, qam, PROAKIS_C, 23.5, 1500)
    ours, theirs = ((x(*frames.received).bits != frames.bits).any(-1) for x in (learned, fixed))
    # McNemar's test on the frames that only one of them lost, at three standard deviations.
    won, lost = int((theirs & ~ours).sum()), int((ours & ~theirs).sum())
    assert won - lost > 3 * (won + lost) ** 0.5
