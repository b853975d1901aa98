import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import binary_cross_entropy_with_logits

import torchep as ep
from tests.links import PROAKIS_C, send
from torchep.tunable import TRAINABLE_NAMES, Tunable, make_trainable

QAM = ep.Constellation.qam(64)
SMALL = {"turbo_iterations": 2, "decoder_iterations": 3, "early_exit": False}


@pytest.fixture(scope="module")
def code():
    return ep.LDPCCode.regular(100)


@pytest.mark.parametrize("name", ["d-bep", "s-ep2"])
@pytest.mark.parametrize("shared", [False, True])
def test_making_values_trainable_changes_no_output(name, shared, code, backend):
    frames = send(code, QAM, PROAKIS_C, 20, 4)
    fixed = ep.build_receiver(name, code, QAM, backend=backend, **SMALL)
    learned = ep.build_receiver(
        name, code, QAM, trainable="all", shared=shared, backend=backend, **SMALL
    )
    assert not list(fixed.parameters())
    assert set(learned.learned_values()) == set(TRAINABLE_NAMES)
    assert (len(list(learned.parameters())) == len(TRAINABLE_NAMES)) == shared
    with torch.no_grad():
        assert torch.equal(learned(*frames.received).llr, fixed(*frames.received).llr)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["d-bep", "d-ksep", "d-fep", "s-ep2"])
def test_every_value_gets_a_gradient_and_acts_alike_on_the_kernels(name, code):
    frames = send(code, QAM, PROAKIS_C, 22, 4, dtype=torch.float64)
    options = {"floor_mode": "add", "variance_floor": 1e-3, "llr_clip": 2.0}
    receiver = ep.build_receiver(name, code, QAM, trainable="all", **options, **SMALL)
    for index, parameter in enumerate(receiver.parameters()):
        parameter.data.fill_(0.3 * (-1) ** index)
    llr = receiver(*frames.received).llr
    binary_cross_entropy_with_logits(llr, code.encode(frames.bits).double()).backward()
    assert all(0 < parameter.grad.abs() < 100 for parameter in receiver.parameters())
    with torch.no_grad():
        torch.testing.assert_close(receiver(*frames.received).llr, llr)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["d-bep", "d-ksep", "d-fep", "bp-ep", "s-ep"])
def test_gradients_are_finite_from_0_to_60_db(name, code):
    # The high end saturates the priors, and the low end makes negative variances.
    batches = [send(code, QAM, PROAKIS_C, ebn0_db, 2) for ebn0_db in range(0, 61, 10)]
    inputs = [
        torch.cat([frames.y for frames in batches]),
        PROAKIS_C.cfloat(),
        torch.tensor([frames.noise_var for frames in batches]).repeat_interleave(2),
        QAM.points.cfloat(),
    ]
    y, h, noise_var, points = (x.requires_grad_() for x in inputs)
    options = SMALL | {"llr_clip": None, "trainable": "all"}
    receiver = ep.build_receiver(name, code, ep.Constellation(points), **options)
    word = code.encode(torch.cat([frames.bits for frames in batches])).float()
    binary_cross_entropy_with_logits(receiver(y, h, noise_var).llr, word).backward()
    assert all(x.grad.isfinite().all() for x in (*inputs, *receiver.parameters()))
    assert all(x.grad.any() for x in inputs)


@given(offset=st.floats(-1e6, 1e6), name=st.sampled_from(TRAINABLE_NAMES))
def test_values_stay_in_range_whatever_the_parameter(offset, name):
    value = Tunable(name, 1.0)
    make_trainable(value, [name])
    value.offset.data.fill_(offset)
    assert 0 <= value() <= 1 if "damping" in name else 0 < value().float() < torch.inf


def test_names_choose_the_values(code):
    receiver = ep.build_receiver(
        "bep", code, QAM, trainable=("damping", "variance_floor"), shared=["damping"], **SMALL
    )
    values = receiver.learned_values()
    assert set(values) == {"damping", "inner_variance_floor", "outer_variance_floor"}
    assert values["damping"][0] == [0.1] * 3
    assert len(list(receiver.parameters())) == 1 + 3 * 3 + 3
    with pytest.raises(ValueError, match=r"got 'dampng' \(did you mean 'damping'\?\)"):
        ep.build_receiver("d-bep", code, QAM, trainable=["dampng"])
    with pytest.raises(ValueError, match=r"values that this receiver has .* got 'damping'"):
        ep.build_receiver("lmmse", code, QAM, trainable=["damping"])


def test_the_kernels_refuse_to_drop_a_gradient(code):
    receiver = ep.build_receiver(
        "bcjr", code, ep.Constellation.qam(4), trainable="llr_scale", backend="numba"
    )
    with pytest.raises(ValueError, match="backend='numba' gives no gradients"):
        receiver(*send(code, receiver.constellation, PROAKIS_C, 0, 1).received)
