"""`accelerated`, on an operation small enough to check by eye."""

import weakref

import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck

from torchep.backend import accelerated
from torchep.gaussian import Gaussian
from torchep.tensors import chunk_rows


@pytest.fixture
def calls():
    return []


@pytest.fixture(params=["recomputed", "taped"])
def operation(request, calls):
    def kernel(message, gain, power):
        calls.append("kernel")
        mean, var, gain = (x.detach().numpy() for x in (*message, gain))
        return torch.from_numpy(mean**power * var * gain), torch.from_numpy(mean > 0)

    def backward(gradient, message, gain, power):
        calls.append("backward")
        slope = gradient[0] * message.mean ** (power - 1)
        return {
            "message.mean": slope * power * message.var * gain,
            "gain": slope * message.mean * message.var,
        }

    def definition(message, gain, power=3):
        calls.append("definition")
        return (message.mean**power * message.var).diag() @ gain.expand(3), message.mean > 0

    served = "message.mean", "gain"
    if request.param == "recomputed":
        return accelerated(kernel, backward, gradients=served)(definition)
    return accelerated(
        kernel,
        lambda gradient, tape, *_: backward(gradient, *tape),
        gradients=served,
        record=lambda *arguments: (kernel(*arguments), arguments),
    )(definition)


def arguments(dtype=torch.float64):
    mean, var, gain = (torch.tensor(x, dtype=dtype) for x in ([0.3, -1.1, 2], [1, 2, 0.7], 1.3))
    return mean.requires_grad_(), var, gain.requires_grad_()


def test_training_runs_on_the_kernels(operation, calls):
    mean, var, gain = arguments()
    assert gradcheck(lambda x, y: operation("auto", Gaussian(x, var), y)[0].mul_(2), (mean, gain))
    assert set(calls) == {"kernel", "backward"}


def test_a_gradient_without_a_kernel_takes_the_definition(operation, calls):
    mean, var, gain = arguments()
    message = Gaussian(mean, var.requires_grad_())
    operation("auto", message, gain, power=2)[0].sum().backward()
    assert calls == ["definition"]
    torch.testing.assert_close(var.grad, mean**2 * gain)
    with pytest.raises(ValueError, match=r"message\.var requires one"):
        operation("numba", message, gain)


def test_second_derivatives_and_batched_gradients(operation):
    mean, var, _ = arguments()

    def dependent(x):
        return operation("auto", Gaussian(x, var), x.sum())[0]

    (plain,) = torch.autograd.grad(dependent(mean).sum(), mean)
    (graphed,) = torch.autograd.grad(dependent(mean).sum(), mean, create_graph=True)
    torch.testing.assert_close(graphed, plain)
    assert gradgradcheck(dependent, mean)
    assert gradcheck(dependent, mean, check_batched_grad=True, check_forward_ad=True)
    expected = torch.autograd.functional.jacobian(dependent, mean)
    for jacobian in torch.func.jacfwd, torch.func.jacrev:
        torch.testing.assert_close(jacobian(dependent)(mean), expected)


def test_numba_refuses_to_lose_a_tangent(operation):
    mean, var, gain = (x.detach() for x in arguments())
    with forward_ad.dual_level(), pytest.raises(ValueError, match="forward-mode AD"):
        operation("numba", Gaussian(forward_ad.make_dual(mean, var), var), gain)


def test_autocast_stays_out_of_definitions(operation):
    mean, var, gain = arguments(torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        cast = operation("torch", Gaussian(mean, var), gain)[0]
    assert torch.equal(cast, operation("torch", Gaussian(mean, var), gain)[0])


def test_the_backward_pass_frees_the_arguments(operation):
    mean, var, gain = arguments()
    result, alive = operation("auto", Gaussian(mean, var), gain)[0], weakref.ref(var)
    del var
    result.sum().backward()
    assert alive() is None


def test_chunks_are_sized_by_device():
    cpu, meta = torch.device("cpu"), torch.device("meta")
    assert chunk_rows(meta, 2**20) > chunk_rows(cpu, 2**20) > chunk_rows(cpu, 2**40) == 1
