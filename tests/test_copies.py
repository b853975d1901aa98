"""The large copies between kernels equal torch's own, and keep gradients and tangents."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.nn.functional import pad

from torchep import copies
from torchep.launchers.memory import LARGE_BYTES

COLUMNS = LARGE_BYTES // 8
ROWS = torch.tensor([3, 0, 1, 3, 2])
OPERATIONS = pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda x: copies.clamp(x, x.new_tensor(0.7)), lambda x: x.clamp(-0.7, 0.7)),
        (lambda x: copies.pad(x, COLUMNS + 2, -3.0), lambda x: pad(x, (0, 2), value=-3.0)),
        (lambda x: copies.index_select(x, ROWS), lambda x: x[ROWS]),
        (copies.clone, torch.clone),
        (lambda x: copies.stack([x, -x]), lambda x: torch.stack([x, -x], 1)),
        (lambda x: copies.new_empty(x, 5).copy_(x[ROWS]), lambda x: x[ROWS]),
    ],
    ids=["clamp", "pad", "index_select", "clone", "stack", "new_empty"],
)


@pytest.fixture(scope="module")
def values():
    return torch.randn(4, COLUMNS + 1, generator=torch.Generator().manual_seed(0))[:, 1:]


@OPERATIONS
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_values(values, ours, theirs, dtype):
    torch.testing.assert_close(ours(values.to(dtype)), theirs(values.to(dtype)), rtol=0, atol=0)


@OPERATIONS
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_gradients_and_tangents(values, ours, theirs):
    leaf = values.clone().requires_grad_()
    assert torch.equal(*(torch.autograd.grad(f(leaf).sum(), leaf)[0] for f in (ours, theirs)))
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(values.clone(), 2 * values)
        assert torch.equal(*(forward_ad.unpack_dual(f(dual)).tangent for f in (ours, theirs)))


def test_a_learned_limit_keeps_its_gradient(values):
    limit = torch.tensor(0.7, requires_grad=True)
    copies.clamp(values, limit).sum().backward()
    assert limit.grad == (values > 0.7).sum() - (values < -0.7).sum()
