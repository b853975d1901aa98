import pytest
import torch

from torchep.estimation.likelihood import slope
from torchep.gaussian import Gaussian, Site
from torchep.observation import Observation

# Symbols, taps, branches, and whether the taps vary.
SHAPES = [
    (30, 4, 1, False),
    (27, 3, 2, True),
    (5, 1, 1, True),
    (3, 8, 2, False),
    (31, 15, 1, False),
]


def problem(dtype, symbols, length, branches, varying):
    torch.manual_seed(0)
    frames, samples = 18, symbols + length - 1
    y = torch.randn(frames, branches, samples, dtype=dtype)
    h = torch.randn(frames, branches, samples if varying else 1, length, dtype=dtype)
    noise_var = 0.1 + torch.rand(frames, branches, dtype=torch.float64)
    var = torch.rand(frames, symbols, dtype=torch.float64) * (torch.arange(symbols) % 4 > 0)
    prior = Gaussian(torch.randn(frames, symbols, dtype=dtype), var)
    return y, h, noise_var, prior


def dense_slope(y, h, noise_var, prior):
    """The gradient of the dense Gaussian log-likelihood of one frame, in the units of `slope`."""
    h, level = h.clone().requires_grad_(), noise_var.log().requires_grad_()
    (branches, samples), length, symbols = y.shape, h.shape[-1], len(prior.mean)
    matrix = torch.zeros(branches, samples, symbols, dtype=h.dtype)
    for k in range(symbols):
        for lag in range(length):
            matrix[:, k + lag, k] = h[:, min(k + lag, h.shape[1] - 1), lag]
    matrix = matrix.flatten(0, 1)
    covariance = (matrix * prior.var) @ matrix.mH + level.exp().repeat_interleave(samples).diag()
    error = y.flatten() - matrix @ prior.mean
    cost = (error.conj() @ torch.linalg.solve(covariance, error)).real
    to_h, to_level = torch.autograd.grad(-cost - covariance.slogdet().logabsdet, (h, level))
    return to_h / 2 * noise_var.sqrt()[:, None, None], to_level + samples


@pytest.mark.parametrize(
    ("backend", "dtype"),
    [
        ("torch", torch.complex128),
        ("torch", torch.float64),
        pytest.param("numba", torch.complex128, marks=pytest.mark.slow),
        pytest.param("numba", torch.float64, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("shape", SHAPES)
def test_slope_is_the_gradient_of_the_dense_likelihood(backend, dtype, shape):
    y, h, noise_var, prior = problem(dtype, *shape)
    score, misfit = slope(backend, Observation(y, h, noise_var), Site.of(prior))
    for i in (0, -1):
        expected = dense_slope(y[i], h[i], noise_var[i], prior.select_frames(i))
        torch.testing.assert_close((score[i], misfit[i]), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("first", [0, 3], ids=["everything", "sites"])
def test_the_backward_kernel_equals_autograd(shape, first):
    y, h, noise_var, prior = problem(torch.complex128, *shape)
    given = y, h, noise_var, *Site.of(prior._replace(var=prior.var + 0.01))
    wanted = [x.requires_grad_() for x in given[first:]]
    weights = torch.randn_like(h), torch.randn_like(noise_var)
    kernel, definition = (
        torch.autograd.grad(slope(x, Observation(*given[:3]), Site(*given[3:])), wanted, weights)
        for x in ("numba", "torch")
    )
    torch.testing.assert_close(kernel, definition, rtol=1e-8, atol=1e-8)
