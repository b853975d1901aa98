import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchep as ep
from tests import dense
from tests.links import PROAKIS_C, convolve

FULL_WINDOW = partial(ep.WienerEqualizer, before=10**6, after=10**6)
EXACT = pytest.mark.parametrize(
    "build", [ep.BlockEqualizer, ep.KalmanEqualizer, FULL_WINDOW], ids=["block", "kalman", "wiener"]
)
EVERY = pytest.mark.parametrize(
    "build", [ep.BlockEqualizer, ep.KalmanEqualizer, ep.WienerEqualizer]
)


def problem(rng, h, symbols, noise_var, exponents=(-4, 8)):
    """Samples, the channel matrix, and sites whose precisions span the given powers of ten."""
    is_complex = np.iscomplexobj(h)
    matrix, x = dense.channel_matrix(h, symbols), dense.noise(rng, symbols, is_complex)
    y = matrix @ x + noise_var**0.5 * dense.noise(rng, len(matrix), is_complex)
    var = 10 ** -rng.uniform(*exponents, symbols)
    return y, matrix, x + np.minimum(var, 1) ** 0.5 * dense.noise(rng, symbols, is_complex), var


def assert_equals_dense(result, y, matrix, noise_var, mean, var, tolerance=1e-7, rows=None):
    expected = dense.extrinsic(y, matrix, noise_var, 1 / var, mean / var, rows)
    assert dense.error(result.mean.numpy(), expected[0]) < tolerance
    assert dense.ratio_error(result.var.numpy(), expected[1]) < tolerance


@EXACT
@pytest.mark.parametrize("is_complex", [True, pytest.param(False, marks=pytest.mark.rare_kernel)])
@pytest.mark.parametrize("exponents", [(-4, 8), (-4, -4), (8, 8)])
def test_equals_a_dense_solve(build, backend, is_complex, exponents):
    rng = np.random.default_rng(0)
    h = dense.noise(rng, 7, is_complex) / 7**0.5
    y, matrix, mean, var = problem(rng, h, 41, 0.02, exponents)
    result = build(backend=backend)(y, h, 0.02, ep.Gaussian(mean, var))
    assert_equals_dense(result, y, matrix, 0.02, mean, var)


@EXACT
@pytest.mark.parametrize("backend", ["torch", "numba"])
@given(
    symbols=st.integers(1, 30),
    nonzero=st.lists(st.booleans(), min_size=1, max_size=15).filter(any),
    seed=st.integers(0, 2**32),
)
def test_any_lengths_and_zero_taps(build, backend, symbols, nonzero, seed):
    rng = np.random.default_rng(seed)
    h = np.exp(2j * np.pi * rng.random(len(nonzero))) * rng.uniform(0.2, 1, len(nonzero)) * nonzero
    y, matrix, mean, var = problem(rng, h, symbols, 0.1, (-2, 8))
    result = build(backend=backend)(y, h, 0.1, ep.Gaussian(mean, var))
    assert_equals_dense(result, y, matrix, 0.1, mean, var)


LARGE_SYSTEMS = """
import sys, torch, torchep as ep
torch.set_num_threads(2)
y, h, mean, var = (x.requires_grad_() for x in torch.load(sys.argv[1]))
results = []
for build in (ep.BlockEqualizer, ep.KalmanEqualizer, lambda: ep.WienerEqualizer(after=999)):
    result = build()(y.expand(2, -1), h, 0.1, ep.Gaussian(mean, var))
    assert torch.autograd.grad(result.var.sum(), var)[0].isfinite().all()
    results.append((result.mean[1].detach(), result.var[1].detach()))
torch.save(results, sys.argv[1])
"""


@pytest.mark.slow
def test_large_systems_on_two_threads(tmp_path):
    # In a process of its own, since MKL's fault with such batches can be a hang.
    rng, path = np.random.default_rng(0), tmp_path / "tensors.pt"
    h = dense.noise(rng, 200) / 200**0.5
    y, matrix, mean, var = problem(rng, h, 24, 0.1, (-1, 4))
    torch.save([torch.from_numpy(x) for x in (y, h, mean, var)], path)
    command = [sys.executable, "-c", LARGE_SYSTEMS, path]
    subprocess.run(command, check=True, timeout=60, stdout=subprocess.DEVNULL)
    for result in torch.load(path):
        assert_equals_dense(ep.Gaussian(*result), y, matrix, 0.1, mean, var)


@pytest.mark.parametrize("window", [(None, None), (0, 0), (0, 5), (7, 1), (3, 100)])
def test_wiener_uses_exactly_its_window(backend, window):
    rng = np.random.default_rng(1)
    h = dense.noise(rng, 4)
    y, matrix, mean, var = problem(rng, h, 40, 0.05)
    equalizer = ep.WienerEqualizer(before=window[0], after=window[1], backend=backend)
    rows = dense.window(*(window if window[0] is not None else (5, 8)))
    result = equalizer(y, h, 0.05, ep.Gaussian(mean, var))
    assert_equals_dense(result, y, matrix, 0.05, mean, var, rows=rows)


def test_a_symbol_that_its_window_does_not_see_gets_no_information(backend):
    equalizer = ep.WienerEqualizer(before=1, after=0, backend=backend)
    result = equalizer(1j * torch.ones(9), torch.tensor([0.0, 1.0]), 0.1, ep.Gaussian(0.0, 1.0))
    assert result.mean.isfinite().all()
    assert ((result.var > 1e20) & result.var.isfinite()).all()


@EXACT
@pytest.mark.parametrize("noise_var", [4e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("exponents", [(0, 0), (-4, 8)])
def test_float32_on_a_spectral_null_at_high_snr(build, backend, noise_var, exponents):
    h = PROAKIS_C.numpy().astype(np.complex64)
    y, matrix, mean, var = problem(np.random.default_rng(2), h, 60, noise_var, exponents)
    y, mean, var = y.astype(np.complex64), mean.astype(np.complex64), var.astype(np.float32)
    result = build(backend=backend)(y, h, noise_var, ep.Gaussian(mean, var))
    assert (result.mean.dtype, result.var.dtype) == (torch.complex64, torch.float32)
    wide = y.astype(complex), matrix.astype(complex), noise_var, mean.astype(complex)
    assert_equals_dense(result, *wide, var.astype(float), tolerance=1e-3)


@EVERY
@pytest.mark.parametrize("noise_var", [1e-12, 1e-40])
def test_a_long_noiseless_frame_comes_back(build, backend, noise_var):
    x = ep.Constellation.qam(64).points[torch.arange(683) * 37 % 64].to(torch.complex64)
    y, h = convolve(x, PROAKIS_C.float()), PROAKIS_C.float()
    result = build(backend=backend)(y, h, noise_var, ep.Gaussian(0.0, 1.0))
    assert (result.var > 0).all()
    assert ((result.mean - x).abs() < 5 * result.var.sqrt() + 1e-6).all()
    assert result.var.max() < (1 if build is ep.WienerEqualizer else 1e-4)


@EXACT
def test_known_and_unknown_symbols(build, backend):
    rng = np.random.default_rng(3)
    h = dense.noise(rng, 3)
    y, matrix, mean, var = problem(rng, h, 20, 0.1, (0, 1))
    var[::3], var[1] = 0.0, np.inf
    result = build(backend=backend)(y, h, 0.1, ep.Gaussian(mean, var))
    assert_equals_dense(result, y, matrix, 0.1, mean, var.clip(1e-20, 1e20), tolerance=1e-2)


@pytest.mark.parametrize("build", [ep.BlockEqualizer, ep.KalmanEqualizer, ep.WienerEqualizer])
@pytest.mark.parametrize("time_varying", [False, True])
@pytest.mark.parametrize("real_symbols", [False, pytest.param(True, marks=pytest.mark.rare_kernel)])
def test_branches_varying_taps_and_real_symbols(build, backend, time_varying, real_symbols):
    rng, symbols, samples = np.random.default_rng(4), 27, 29
    h = dense.noise(rng, (3, samples, 3) if time_varying else (3, 3))
    noise_var, y = np.array([0.02, 0.3, 1.5]), dense.noise(rng, (3, samples))
    mean, var = dense.noise(rng, symbols, not real_symbols), 10 ** -rng.uniform(-4, 8, symbols)
    equalizer = build(branches=True, time_varying=time_varying, backend=backend)
    result = equalizer(y, h, noise_var, ep.Gaussian(mean, var), real_symbols=real_symbols)

    matrix = np.concatenate([dense.channel_matrix(taps, symbols) for taps in h])
    y, noise_var = y.ravel(), noise_var.repeat(samples)
    if real_symbols:
        y, matrix = np.concatenate([y.real, y.imag]), np.concatenate([matrix.real, matrix.imag])
        noise_var = np.tile(noise_var / 2, 2)
    time = np.arange(len(y)) % samples
    rows = (lambda k: (k - 4 <= time) & (time <= k + 6)) if build is ep.WienerEqualizer else None
    assert_equals_dense(result, y, matrix, noise_var, mean, var, tolerance=1e-6, rows=rows)


@EVERY
def test_leading_dimensions_broadcast(build, backend):
    rng = np.random.default_rng(5)
    y, h = torch.tensor(dense.noise(rng, (7, 1, 12))), torch.tensor(dense.noise(rng, (5, 3)))
    noise_var, var = torch.tensor(rng.uniform(0.1, 1, (7, 5))), torch.tensor(rng.uniform(1, 2, 10))
    equalizer = build(backend=backend)
    result = equalizer(y.conj(), h, noise_var, ep.Gaussian(torch.zeros(10), var))
    assert result.mean.shape == result.var.shape == (7, 5, 10)
    for i, j in [(0, 0), (3, 1), (6, 4)]:
        alone = equalizer(y[i, 0].conj().clone(), h[j], noise_var[i, j], ep.Gaussian(0.0, var))
        torch.testing.assert_close(alone, (result.mean[i, j], result.var[i, j]))
    assert equalizer(y[:0], h, 0.1, ep.Gaussian(0.0, var)).mean.shape == (0, 5, 10)


@EVERY
@pytest.mark.parametrize("time_varying", [False, True])
def test_gradcheck(build, time_varying):
    rng = np.random.default_rng(6)
    inputs = [
        dense.noise(rng, 15),
        dense.noise(rng, (15, 3) if time_varying else 3),
        np.array(0.2),
        dense.noise(rng, 13),
        rng.uniform(0.1, 2, 13),
    ]
    equalizer = build(time_varying=time_varying, backend="torch")
    assert torch.autograd.gradcheck(
        lambda y, h, noise_var, *prior: equalizer(y, h, noise_var, ep.Gaussian(*prior)),
        [torch.tensor(x, requires_grad=True) for x in inputs],
        fast_mode=True,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.ones(2)}, r"y must have shape .* got y \[2\] and h \[3\]"),
        ({"y": torch.tensor(1.0)}, "y must have shape"),
        ({"y": "samples"}, "y must be an array of numbers"),
        ({"y": torch.ones(9)}, r"prior must have shape \[\.\.\., 7\]"),
        ({"y": torch.ones(2, 10), "h": torch.ones(3, 3)}, r"broadcast, got y \[2\], h \[3\]"),
        ({"y": torch.tensor([0.0] * 9 + [torch.nan])}, r"y must be finite, got nan at index \[9\]"),
        ({"h": torch.tensor([1, torch.inf, 0])}, "h must be finite, got inf"),
        ({"h": torch.tensor([[1.0, 0, 0], [0, 0, 0]])}, r"h must be non-zero.* at index \[1\]"),
        ({"h": torch.ones(3) * 1j}, "y must be complex when h is"),
        ({"y": torch.ones(2007), "h": torch.ones(2000)}, "taps in h must be at most 1,024"),
        ({"noise_var": 0.0}, "noise_var must be positive and finite, got 0.0"),
        ({"noise_var": -1}, "noise_var must be positive and finite, got -1.0"),
        ({"noise_var": float("nan")}, "noise_var must be positive and finite, got nan"),
        ({"prior": ep.Gaussian(0.0, -torch.ones(8))}, "prior.var must be zero or positive"),
        ({"prior": torch.ones(8)}, "prior must be a Gaussian"),
    ],
)
def test_bad_input_is_named(change, message):
    prior = ep.Gaussian(torch.zeros(8), torch.ones(8))
    arguments = {"y": torch.ones(10), "h": torch.ones(3), "noise_var": 0.1, "prior": prior}
    with pytest.raises(ValueError, match=message):
        ep.BlockEqualizer()(**arguments | change)


@pytest.mark.parametrize(
    ("options", "h", "noise_var", "message"),
    [
        ({"branches": True}, (3, 4), (2,), r"h \[\.\.\., R, L\]"),
        ({"branches": True}, (2, 4), (3,), "one for each branch"),
        ({"time_varying": True}, (9, 4), (), r"h \[\.\.\., N \+ L − 1, L\]"),
    ],
)
def test_declared_axes_must_match(options, h, noise_var, message):
    with pytest.raises(ValueError, match=message):
        ep.KalmanEqualizer(**options)(
            torch.ones(2, 10), torch.ones(h), torch.ones(noise_var), ep.Gaussian(0.0, 1.0)
        )


def test_a_subclass_with_its_own_definition_trains_by_it():
    class Doubled(ep.BlockEqualizer):
        def solve(self, y, h, site):
            return ep.Gaussian(*(2 * x for x in super().solve(y, h, site)))

    var, found = torch.ones(8, requires_grad=True), []
    for equalizer in Doubled(), ep.BlockEqualizer(backend="torch"):
        result = equalizer(torch.ones(10), torch.ones(3), 0.1, ep.Gaussian(0.0, var))
        found += torch.autograd.grad(result.var.sum(), var)
    torch.testing.assert_close(found[0], 2 * found[1])


@pytest.mark.parametrize(("taps", "varying"), [(1, False), (7, False), (9, False), (3, True)])
def test_a_long_frame_in_segments_equals_the_definition(taps, varying):
    from torchep.kernels.block_forward import LONG_FRAME, SPAN
    from torchep.kernels.tiles import ring_size

    rng, border = np.random.default_rng(0), LONG_FRAME + SPAN + ring_size.py_func(taps - 1)
    # The last segment is full, a single symbol, or shorter or longer than the channel.
    for symbols in border, border + 1, border + 3, border + 20:
        samples = symbols + taps - 1
        y, mean = dense.noise(rng, samples), dense.noise(rng, symbols)
        h = dense.noise(rng, samples * taps).reshape(samples, taps)
        prior = ep.Gaussian(mean, 10 ** rng.uniform(-4, 1, symbols))
        found, expected = (
            ep.BlockEqualizer(time_varying=varying, backend=x)(
                y, h if varying else h[0], 0.1, prior
            )
            for x in ("numba", "torch")
        )
        torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-8)
