import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchep as ep
from tests import dense
from torchep.launchers import decoder as launchers

pytestmark = pytest.mark.parametrize(
    "schedule", ["flooding", pytest.param("layered", marks=pytest.mark.slow)]
)


def gradient(code, llr, backend, **options):
    llr = llr.clone().requires_grad_()
    result = ep.LDPCDecoder(code, backend=backend, **options)(llr)
    weights = torch.randn(llr.shape, generator=torch.Generator().manual_seed(0)).to(llr.dtype)
    return torch.autograd.grad(result.extrinsic, llr, weights)[0], result.iterations


def noisy_zeros(frames, length, mean=2.6):
    rng = np.random.default_rng(0)
    return torch.from_numpy(rng.normal(-mean, (2 * mean) ** 0.5, (frames, length)))


@given(
    shape=st.tuples(st.integers(1, 30), st.integers(40, 70)),
    density=st.floats(0.02, 0.3),
    early_stop=st.booleans(),
    size=st.sampled_from([1.0, 8.0]),
    seed=st.integers(0, 2**32),
)
def test_the_kernel_has_the_definitions_gradient(schedule, shape, density, early_stop, size, seed):
    matrix = (np.random.default_rng(seed).random(shape) < density).astype(int)
    matrix[0, 0] = 1
    code = ep.LDPCCode(matrix, punctured=[matrix.sum(0).argmin()])
    llr = size * noisy_zeros(19, code.transmitted_length)
    # A zero beside a saturated message would lie on the limit's kink, where either slope is right.
    llr[:4, ::5], llr[4:8, ::7] = 1e-3, -torch.inf
    options = {"schedule": schedule, "max_iterations": 5, "early_stop": early_stop}
    got, expected = (gradient(code, llr, name, **options)[0] for name in ("numba", "torch"))
    assert dense.error(got, expected) < 1e-8


@pytest.mark.parametrize("early_stop", [False, True])
def test_gradcheck(schedule, early_stop, backend):
    matrix = ep.LDPCCode.regular(96).parity_check.toarray()
    matrix[:5, 0] = matrix[7, 10:20] = 1
    code = ep.LDPCCode(matrix, punctured=[0, 50])
    llr = noisy_zeros(4, 94, mean=4.0)
    llr[:, 5] = 0
    decoder = ep.LDPCDecoder(
        code, max_iterations=4, schedule=schedule, early_stop=early_stop, backend=backend
    )
    arguments = lambda x: decoder(x).llr, llr.requires_grad_()
    assert torch.autograd.gradcheck(*arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(*arguments, fast_mode=True)


def test_checkpoints_give_the_gradient_of_a_whole_tape(schedule, monkeypatch):
    code, llr = ep.LDPCCode.regular(96), noisy_zeros(40, 96)
    expected, iterations = gradient(code, llr, "numba", max_iterations=23, schedule=schedule)
    assert len(iterations.unique()) > 6
    monkeypatch.setattr(launchers, "_TAPE_MESSAGES", 1)
    assert torch.equal(
        gradient(code, llr, "numba", max_iterations=23, schedule=schedule)[0], expected
    )


@pytest.mark.slow
def test_float32_gradients_stay_precise_while_messages_saturate(schedule):
    code, llr = ep.LDPCCode.regular(504), noisy_zeros(16, 504, mean=4.0)
    options = {
        "schedule": schedule,
        "max_iterations": 7 if schedule == "flooding" else 5,
        "early_stop": False,
    }
    expected = gradient(code, llr, "torch", **options)[0]
    got = gradient(code, llr.float(), "numba", **options)[0]
    assert 0.1 < (expected.abs() < 1e-3).double().mean() < 0.9
    assert ((got - expected).norm(dim=1) <= 1e-3 * expected.norm(dim=1)).all()


def test_an_empty_batch_has_an_empty_gradient(schedule, backend):
    assert gradient(ep.LDPCCode.regular(96), noisy_zeros(0, 96), backend, schedule=schedule)[
        0
    ].shape == (0, 96)
