import itertools

import pytest
import torch

import torchep as ep
from tests.links import PROAKIS_C, error_rate, send
from torchep.detectors.bcjr import BCJRDetector
from torchep.detectors.lists import ListDetector

# Each precision and kind of symbol compiles its own kernels.
BACKENDS = ["torch", pytest.param("numba", marks=pytest.mark.slow)]
# The modulation, whether the taps are complex, their number, and the states that it takes.
LINKS = [
    ("4pam", False, 3, 16),
    ("bpsk", True, 6, 32),
    ("16qam", False, 3, 16),
    ("qpsk", True, 3, 16),
    ("8psk", False, 3, 64),
    ("32qam", True, 2, 32),
    ("8pam", False, 1, 1),
]


def draw(name, complex_taps, taps, *, frames=3, symbols=9, branches=False, time_varying=False):
    """A constellation, and unrelated samples, taps, noise and priors, which is the hardest case."""
    constellation, generator = ep.Constellation.from_name(name), torch.Generator().manual_seed(taps)

    def normal(*shape, is_complex=False):
        dtype = torch.complex128 if is_complex else torch.float64
        return torch.randn(frames, *shape, generator=generator, dtype=dtype)

    lead, samples = (2,) * branches, symbols + taps - 1
    y = normal(*lead, samples, is_complex=complex_taps or constellation.is_complex)
    h = normal(*lead, *(samples,) * time_varying, taps, is_complex=complex_taps) / taps**0.5
    llr = 2 * normal(symbols * constellation.bits_per_symbol)
    return constellation, [y, h, 0.3 + normal(*lead).abs(), llr]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("layout", [{}, {"branches": True, "time_varying": True}])
@pytest.mark.parametrize(("name", "complex_taps", "taps", "states"), LINKS)
def test_with_enough_survivors_it_equals_bcjr(name, complex_taps, taps, states, layout, backend):
    constellation, given = draw(name, complex_taps, taps, **layout)
    exact = BCJRDetector(constellation, backend="torch", **layout)(*given).llr
    for backward in True, False:
        options = {"survivors": states, "backward": backward, "backend": backend}
        torch.testing.assert_close(
            ListDetector(constellation, **options, **layout)(*given).llr, exact
        )


def test_a_list_of_one_feeds_its_decisions_back():
    """The last symbol, against a dense Gaussian solve; the first, given the decisions."""
    pam, (y, h, noise_var, _) = draw("bpsk", False, 3, frames=1, symbols=5)
    options = {"survivors": 1, "temper": 1.0, "prior_scale": 1.0, "backend": "torch"}
    llr = ListDetector(pam, **options)(y, h, noise_var).llr[0]
    matrix = torch.stack([torch.nn.functional.pad(h[0], (k, 4 - k)) for k in range(5)], 1)
    rest = y[0]
    for k in reversed(range(5)):
        earlier = 1.002 * matrix[:, :k] @ matrix[:, :k].T + noise_var * torch.eye(7)
        expected = -2 * matrix[:, k] @ torch.linalg.solve(earlier, rest)
        torch.testing.assert_close(llr[k], expected)
        rest = rest + expected.sign() * matrix[:, k]


@pytest.mark.slow
@pytest.mark.parametrize("survivors", [1, 5, 16, 17, 40])
@pytest.mark.parametrize(
    "link", [("8pam", False, 5), ("16qam", False, 6), ("8psk", True, 4), ("bpsk", False, 70)]
)
def test_the_kernels_equal_the_definition(link, survivors):
    constellation, given = draw(*link, frames=18, symbols=30)
    found = [
        ListDetector(constellation, survivors=survivors, backend=x)(*given).llr
        for x in ("torch", "numba")
    ]
    torch.testing.assert_close(*found)


def test_the_kernels_equal_the_definition_in_single_precision():
    pam, (y, h, noise_var, llr) = draw("4pam", False, 4)
    for scale, survivors in itertools.product((1, 0), (7, 64)):  # Without a signal, paths tie.
        given = (scale * y).float(), (h if scale else 1e-25 * h).float(), noise_var, scale * llr
        found = [
            ListDetector(pam, survivors=survivors, backend=x)(*given).llr
            for x in ("torch", "numba")
        ]
        torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)


def test_certain_priors_and_no_noise(backend):
    pam = ep.Constellation.pam(8)
    frames = send(None, pam, PROAKIS_C, 120.0, 4, symbols=40)
    detector = ListDetector(pam, backend=backend)
    for llr in None, torch.inf * (frames.bits - 0.5):
        found = detector(*frames.received, llr).llr
        assert found.isfinite().all()
        assert torch.equal(found > 0, frames.bits.bool())
    assert detector(*frames.received, -llr).llr.isfinite().all()


def test_a_frame_depends_neither_on_its_batch_nor_on_a_common_phase():
    qam, (y, h, noise_var, llr) = draw("16qam", True, 4)
    h[0] = h[0].real
    y[2], h[2], noise_var[2], llr[2] = (
        y[0] * (0.6 + 0.8j),
        h[0] * (0.6 + 0.8j),
        noise_var[0],
        llr[0],
    )
    detector = ListDetector(qam, survivors=6, backend="torch")
    together = detector(y, h, noise_var, llr).llr
    for i in range(3):
        torch.testing.assert_close(detector(y[i], h[i], noise_var[i], llr[i]).llr, together[i])
    torch.testing.assert_close(together[0], together[2])


@pytest.mark.parametrize("link", [("16qam", False, 3), ("8psk", True, 3)])
def test_gradients_match_finite_differences(link):
    constellation, given = draw(*link, frames=1, symbols=5)
    names = ["temper", "prior_scale"]
    detector = ListDetector(constellation, survivors=5, trainable=names, backend="torch").double()
    offsets = [torch.zeros((), dtype=torch.float64) for _ in names]

    def detect(*values):
        state = {f"{name}.offset": x for name, x in zip(names, values, strict=False)}
        return torch.func.functional_call(detector, state, values[2:]).llr

    inputs = [x.requires_grad_() for x in (*offsets, *given)]
    assert torch.autograd.gradcheck(detect, inputs, fast_mode=True)
    assert all(x != 0 for x in torch.autograd.grad(detect(*inputs).square().sum(), offsets))


def test_shapes_and_devices():
    for name, batch, device in itertools.product(
        ("4pam", "qpsk"), [(), (0,), (2, 3)], ("cpu", "meta")
    ):
        y, h = (
            torch.ones(*batch, 6, dtype=torch.complex64, device=device),
            torch.ones(3, device=device),
        )
        detector = ListDetector(ep.Constellation.from_name(name), survivors=3, backend="torch")
        llr = detector(y, h, 1.0).llr
        assert (llr.shape, llr.dtype, llr.device.type) == ((*batch, 8), torch.float32, device)


def test_sizes_past_the_limits_are_refused():
    pam = ep.Constellation.pam(64)
    with pytest.raises(ValueError, match="survivors must be at most 4,096"):
        ListDetector(pam, survivors=10**9)
    with pytest.raises(ValueError, match="at most 67,108,864 survivors times points times symbols"):
        ListDetector(pam, survivors=4096)(torch.ones(1000), torch.ones(5), 1.0)


def test_the_list_decodes_what_ep_cannot_and_the_cascade_keeps_both():
    code, pam = ep.LDPCCode.regular(768), ep.Constellation.pam(8)
    frames = send(code, pam, PROAKIS_C, 22.5, 32)
    first, second, both = (
        ep.build_receiver(name, code, pam, turbo_iterations=3, survivors=32)(*frames.received)
        for name in ("d-bep", "m-bcjr", "cascade")
    )
    assert error_rate(second.bits, frames.bits) < error_rate(first.bits, frames.bits) / 10
    assert 0 < first.converged.sum() < second.converged.sum()
    assert torch.equal(both.converged, first.converged | second.converged)
    assert torch.equal(both.rounds, first.rounds + second.rounds * ~first.converged)
    assert both.round_bits.shape[1] == 8
