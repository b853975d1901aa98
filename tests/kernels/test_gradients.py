"""The backward kernels against their definitions, and against finite differences."""

from functools import partial

import pytest
import torch

import torchep as ep
from tests.links import PROAKIS_C, send
from torchep.detectors.sites import Floor, Priors, Step
from torchep.detectors.sweep import sweep
from torchep.gaussian import Gaussian, Site
from torchep.modulation.alphabet import Alphabet, demap
from torchep.observation import Observation
from torchep.trees import tensors_in

# Each kernel takes seconds to compile, for each type. The receivers' tests cover complex64.
pytestmark = pytest.mark.slow

FRAMES, SYMBOLS = 18, 9
EQUALIZERS = {
    "block": ep.BlockEqualizer,
    "kalman": ep.KalmanEqualizer,
    "wiener": ep.WienerEqualizer,
    "narrow": partial(ep.WienerEqualizer, before=1, after=2),
}
# Branches, whether the taps vary, taps.
CHANNELS = pytest.mark.parametrize(
    "shape", [(1, False, 4), (2, True, 3), (3, False, 1), (1, True, 11)], ids=str
)
MODULATIONS = pytest.mark.parametrize("name", ["4pam", "16qam", "8psk"])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def normal(*shape, is_complex=False):
    return torch.randn(shape, dtype=torch.complex128 if is_complex else torch.float64)


def between(low, high, *shape):
    return low + (high - low) * torch.rand(shape, dtype=torch.float64)


def channel(is_complex, branches, varying, taps):
    samples = SYMBOLS + taps - 1
    return (
        normal(FRAMES, branches, samples, is_complex=is_complex),
        normal(FRAMES, branches, samples if varying else 1, taps, is_complex=is_complex),
        between(0.3, 1, FRAMES, branches),
    )


def message(is_complex):
    return normal(FRAMES, SYMBOLS, is_complex=is_complex), between(0.2, 2, FRAMES, SYMBOLS)


def symbols(name):
    """Whether they are complex, their coordinates, prior LLRs, and a maker of their `Priors`."""
    points = ep.Constellation.from_name(name)
    llr = 2 * normal(FRAMES * SYMBOLS, points.bits_per_symbol)
    coordinates, positions = points.alphabet(llr)
    return (
        points.is_complex,
        coordinates,
        llr,
        lambda backend, x, llr: Priors(Alphabet(x, positions), llr, backend),
    )


def check(operation, *inputs, tolerance=1e-8):
    """`operation(backend, *inputs)` has the same results and gradients on both backends."""
    inputs = [x.clone().requires_grad_() for x in inputs]
    fast, plain = (tensors_in(operation(backend, *inputs)) for backend in ("numba", "torch"))
    close = partial(torch.testing.assert_close, rtol=tolerance, atol=tolerance)
    close(fast, plain)
    weights = [torch.randn_like(x) for x in plain]
    expected = torch.autograd.grad(plain, inputs, weights)
    close(torch.autograd.grad(fast, inputs, weights), expected)
    for index, gradient in enumerate(expected):
        alone = [x if i == index else x.detach() for i, x in enumerate(inputs)]
        results = tensors_in(operation("numba", *alone))
        close(torch.autograd.grad(results, alone[index], weights)[0], gradient)
    assert torch.autograd.gradcheck(
        lambda *x: tuple(tensors_in(operation("numba", *x))), inputs, eps=1e-7, fast_mode=True
    )


@CHANNELS
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", EQUALIZERS)
def test_equalizers(kind, is_complex, shape):
    def equalize(backend, y, h, noise_var, shift, precision):
        equalizer = EQUALIZERS[kind](backend=backend)
        return equalizer.extrinsic(Observation(y, h, noise_var), Site(precision, shift))

    check(equalize, *channel(is_complex, *shape), *message(is_complex))


@MODULATIONS
@pytest.mark.parametrize("each", [(), (FRAMES, 1), (FRAMES, SYMBOLS)], ids=str)
@pytest.mark.parametrize(
    ("added", "negative"), [(True, "revert"), (False, "absolute"), (False, "negate")]
)
@pytest.mark.parametrize("rows", [1, None])
def test_matching(name, each, added, negative, rows):
    is_complex, coordinates, llr, priors = symbols(name)
    like, floor = message(is_complex)[0], between(0.1, 0.5, *each)

    def project(backend, x, llr, floor):
        return priors(backend, x, llr).project(like, Floor(floor, added), 1.3)

    def refine(backend, x, llr, floor, damping, mean, var, shift, precision):
        step = Step(damping, Floor(floor, added), negative)
        return priors(backend, x, llr).refine(Site(precision, shift), Gaussian(mean, var), step)

    check(project, coordinates, llr[:rows], floor)
    given = between(0.5, 1, *each), *message(is_complex), *message(is_complex)
    check(refine, coordinates, llr[:rows], floor, *given)


@MODULATIONS
def test_moments_and_demapping(name):
    is_complex, coordinates, llr, priors = symbols(name)
    mean, var = message(is_complex)

    def posterior(backend, x, llr, *extrinsic):
        return priors(backend, x, llr).moments(Gaussian(*extrinsic))

    def llrs(backend, x, *extrinsic):
        return demap(priors(backend, x, llr).alphabet, Gaussian(*extrinsic), backend)

    check(posterior, coordinates, llr, mean, var)
    check(lambda *given: priors(*given).moments(None, mean), coordinates, llr)
    check(llrs, coordinates, mean, var)
    check(llrs, coordinates, mean, var / 100)


@MODULATIONS
@CHANNELS
@pytest.mark.parametrize("each", [(), (FRAMES, SYMBOLS)], ids=str)
def test_a_serial_sweep(name, shape, each):
    is_complex, coordinates, llr, priors = symbols(name)

    def swept(backend, y, h, noise_var, shift, precision, x, llr, damping, floor, scale):
        step, site = Step(damping, Floor(floor, bool(each))), Site(precision, shift)
        return sweep(Observation(y, h, noise_var), priors(backend, x, llr), site, step, scale)

    settings = between(0.3, 1, *each), between(0.05, 0.2, *each), between(0.8, 1.5, *each)
    given = *channel(is_complex, *shape), *message(is_complex), coordinates
    check(swept, *given, llr.view(FRAMES, SYMBOLS, -1), *settings)


def test_threads_share_the_gradient_in_the_points(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr("torchep.backend._LEAST_SHARED_TERMS", 0)
    _, coordinates, llr, priors = symbols("8psk")
    many = normal(3, 3001, is_complex=True), between(0.2, 2, 3, 3001)

    def llrs(backend, x):
        return demap(priors(backend, x, llr).alphabet, Gaussian(*many), backend)

    def swept(backend, x):
        rows = priors(backend, x, llr.view(FRAMES, SYMBOLS, -1))
        return sweep(observation, rows, site, Step(half, Floor(half, True)), half)

    observation, half = Observation(*channel(True, 1, False, 3)), between(0.5, 0.5)
    site = Site.of(Gaussian(*message(True)))
    check(llrs, coordinates)
    check(swept, coordinates)


@pytest.mark.parametrize("kind", ["block", "kalman", "wiener"])
def test_known_unknown_and_unseen_symbols_have_finite_gradients(kind):
    y, h, var = normal(12), torch.tensor([0.0, 0.0, 1.0, 0.5]).double(), between(0.2, 2, 9)
    var[::4], var[1] = 0.0, torch.inf
    inputs = [x.requires_grad_() for x in (y, h, normal(9), var)]
    equalizer = EQUALIZERS[kind](**({"after": 1} if kind == "wiener" else {}), backend="numba")
    mean, var = equalizer(y, h, 0.1, Gaussian(*inputs[2:]))
    assert all(x.isfinite().all() for x in torch.autograd.grad((mean / var).sum(), inputs))


@pytest.mark.parametrize("name", ["d-bep", "d-ksep", "d-fep", "s-ep2"])
@pytest.mark.parametrize("floor", [1e-3, 1e-8])
def test_a_receiver_in_float32_has_the_gradient_of_its_definition_in_float64(name, floor):
    code, qam = ep.LDPCCode.regular(192), ep.Constellation.qam(64)
    bits, y, h, noise_var = send(code, qam, PROAKIS_C, 19, 4)
    options = {"turbo_iterations": 2, "decoder_iterations": 4, "early_exit": False}
    options |= {"trainable": "all", "floor_mode": "add", "variance_floor": floor}
    found = []
    for backend, samples in ("numba", y), ("torch", y.cdouble()):
        receiver = ep.build_receiver(name, code, qam, backend=backend, **options)
        llr = receiver(samples, h, noise_var).llr.double()
        loss = torch.nn.functional.binary_cross_entropy_with_logits(llr, code.encode(bits).to(llr))
        found.append(torch.stack(torch.autograd.grad(loss, [*receiver.parameters()])))
    assert (found[0] - found[1]).norm() < 1e-4 * found[1].norm()


@pytest.mark.parametrize("name", ["d-bep", "d-fep", "s-ep2"])
def test_an_empty_batch_has_an_empty_gradient(name):
    code, qam = ep.LDPCCode.regular(192), ep.Constellation.qam(64)
    _, y, h, noise_var = send(code, qam, PROAKIS_C, 19, 1)
    y = y[:0].requires_grad_()
    detector = ep.build_receiver(name, code, qam, trainable="all").detectors[0]
    detector(y, h, noise_var).llr.sum().backward()
    assert not any(x.grad.any() for x in detector.parameters() if x.grad is not None)
