import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import torchep as ep
from tests import dense
from tests.links import MILD, PROAKIS_C, send
from torchep.detectors.frequency import FrequencyEPDetector


def problem(points, h, symbols, seed=0, noise_var=0.03):
    """Samples, priors from vague to certain, and an earlier extrinsic that is often too sharp."""
    rng, is_complex = np.random.default_rng(seed), np.iscomplexobj(points)
    sent = rng.integers(len(points), size=symbols)
    matrix = dense.channel_matrix(h, symbols)
    clean = matrix @ points[sent]
    y = clean + noise_var**0.5 * dense.noise(rng, len(matrix), np.iscomplexobj(clean))
    signs = 2 * dense.labels(points)[sent] - 1
    llr = signs * rng.choice([0, 1, 3, 40], (symbols, 1)) + rng.standard_normal(signs.shape)
    energy = np.mean(np.abs(points) ** 2)
    previous = points[sent] + 0.3 * energy**0.5 * dense.noise(rng, symbols, is_complex)
    return y, matrix, llr.ravel(), ep.Gaussian(previous, energy * rng.uniform(0.01, 0.1, symbols))


def assert_equal(result, expected, tolerance=1e-6):
    assert dense.error(result.extrinsic.mean, expected[0]) < tolerance
    assert dense.ratio_error(result.extrinsic.var, expected[1]) < tolerance
    assert dense.error(result.llr, expected[2]) < tolerance


@pytest.mark.parametrize("name", ["16qam", "8psk", "4pam"])
@pytest.mark.parametrize(
    "options",
    [
        {"inner_iterations": 3, "damping": 0.7},
        {"variance_floor": 0.05},
        {"variance_floor": 0.01, "floor_mode": "add"},
        {"prior_variance_scale": 2.0},
        {"inner_iterations": 0, "negative_variance": "absolute"},
        {"inner_iterations": 0, "negative_variance": "negate"},
    ],
    ids=str,
)
def test_parallel_round_equals_the_dense_algorithm(name, options, backend):
    points = 3 * ep.Constellation.from_name(name).points.numpy()
    h = (MILD if np.iscomplexobj(points) else PROAKIS_C).numpy()
    y, matrix, llr, previous = problem(points, h, 24, noise_var=0.3)
    detector = ep.EPDetector(
        ep.BlockEqualizer(backend=backend), ep.Constellation(points), **options
    )
    expected = dense.one_round(y, matrix, 0.3, points, llr, previous, **options)
    assert_equal(detector(y, h, 0.3, llr, previous), expected)
    # The option must matter on this input, or the comparison would not test it.
    without = dict(list(options.items())[:-1])
    assert (
        dense.error(
            dense.one_round(y, matrix, 0.3, points, llr, previous, **without)[2], expected[2]
        )
        > 1e-4
    )


@pytest.mark.rare_kernel
def test_real_points_on_a_complex_channel_are_two_real_branches(backend):
    constellation = ep.Constellation.pam(4)
    points = constellation.points.numpy()
    y, matrix, llr, previous = problem(points, MILD.numpy(), 20)
    stacked = np.concatenate([y.real, y.imag]), np.concatenate([matrix.real, matrix.imag])
    result = ep.EPDetector(ep.KalmanEqualizer(backend=backend), constellation)(
        y, MILD, 0.03, llr, previous
    )
    assert_equal(result, dense.one_round(*stacked, 0.015, points, llr, previous))


def sweep_orders(symbols, sweeps, backward):
    return [range(symbols)[:: -1 if (i % 2 == 0) == backward else 1] for i in range(sweeps)]


@pytest.mark.parametrize(
    ("name", "taps", "symbols"),
    [
        ("16qam", 4, 13),
        ("8psk", 1, 5),
        pytest.param("4pam", 5, 12, marks=pytest.mark.rare_kernel),
        ("4qam", 6, 2),
        ("4qam", (11, 3), 9),
    ],
)
@pytest.mark.parametrize(("sweeps", "backward"), [(1, True), (1, False), (3, True)])
def test_a_serial_sweep_equals_inverting_again_after_every_symbol(
    name, taps, symbols, sweeps, backward, backend
):
    constellation = ep.Constellation.from_name(name)
    points = constellation.points.numpy()
    h = dense.noise(np.random.default_rng(1), taps, constellation.is_complex) / 2
    y, matrix, llr, previous = problem(points, h, symbols)
    detector = ep.SerialEPDetector(
        constellation, sweeps=sweeps, backward=backward, time_varying=h.ndim == 2, backend=backend
    )
    orders = sweep_orders(symbols, sweeps, backward)
    expected = dense.one_round(y, matrix, 0.03, points, llr, previous, damping=0.7, serial=orders)
    assert_equal(detector(y, h, 0.03, llr, previous), expected)


@pytest.mark.parametrize("h", [MILD.numpy(), PROAKIS_C.numpy()], ids=["complex", "real"])
@pytest.mark.rare_kernel
def test_separate_iq_equals_serial_ep_on_the_dense_real_model(h, backend):
    constellation, symbols = ep.Constellation.qam(16), 8
    y, matrix, llr, previous = problem(constellation.points.numpy(), h, symbols)
    previous = ep.Gaussian(previous.mean.view(float), previous.var.repeat(2))
    options = {"damping": 0.5, "variance_floor": 1e-2}
    detector = ep.SerialEPDetector(
        constellation, sweeps=2, separate_iq=True, backend=backend, **options
    )
    real_matrix = np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])

    def swap(values):
        return values.reshape(symbols, 2, 2).transpose(0, 2, 1).ravel()

    mean, var, expected = dense.one_round(
        y.view(float),
        real_matrix,
        0.015,
        np.array([1, 3, -1, -3]) / 10**0.5,
        swap(llr),
        previous,
        serial=sweep_orders(2 * symbols, 2, True),
        **options,
    )
    assert_equal(detector(y, h, 0.03, llr, previous), (mean, var, swap(expected)))


def test_serial_ep_on_several_branches(backend):
    constellation, rng = ep.Constellation.qam(4), np.random.default_rng(2)
    h, y, noise_var = dense.noise(rng, (2, 3)), dense.noise(rng, (2, 9)), np.array([0.4, 1.1])
    result = ep.SerialEPDetector(constellation, branches=True, backend=backend)(y, h, noise_var)
    matrix = np.concatenate([dense.channel_matrix(taps, 7) for taps in h])
    given = y.ravel(), matrix, noise_var.repeat(9), constellation.points.numpy(), np.zeros(14)
    assert_equal(result, dense.one_round(*given, damping=0.7, serial=sweep_orders(7, 1, True)))


@pytest.mark.parametrize(
    ("name", "taps", "symbols", "is_complex"),
    [
        pytest.param("bpsk", (1, 4), 8, False, marks=pytest.mark.rare_kernel),
        pytest.param("4pam", (1, 2), 4, True, marks=pytest.mark.rare_kernel),
        ("qpsk", (1, 3), 5, True),
        ("8psk", (1, 1), 3, True),
        ("qpsk", (1, 4), 1, True),
        ("qpsk", (2, 6, 3), 4, True),
    ],
)
def test_bcjr_equals_enumeration(name, taps, symbols, is_complex, backend):
    constellation, rng = ep.Constellation.from_name(name), np.random.default_rng(3)
    points, h = constellation.points.numpy(), dense.noise(rng, taps, is_complex)
    matrix = np.concatenate([dense.channel_matrix(branch, symbols) for branch in h])
    y, noise_var = dense.noise(rng, len(matrix), is_complex), np.array([0.3, 0.8])[: len(h)]
    llr = 2 * rng.standard_normal(symbols * constellation.bits_per_symbol)
    llr[0] = 300

    words = np.array(list(itertools.product(range(len(points)), repeat=symbols)))
    bits = dense.labels(points)[words].reshape(len(words), -1)
    spread = noise_var.repeat(len(y) // len(h)) * (1 if is_complex else 2)
    scores = bits @ llr - (np.abs(y - points[words] @ matrix.T) ** 2 / spread).sum(1)
    expected = [logsumexp(scores[b == 1]) - logsumexp(scores[b == 0]) for b in bits.T] - llr

    detector = ep.BCJRDetector(
        constellation, branches=True, time_varying=h.ndim == 3, backend=backend
    )
    assert dense.error(detector(y.reshape(len(h), -1), h, noise_var, llr).llr, expected) < 1e-9


def test_bcjr_refuses_a_large_trellis_and_names_the_count():
    with pytest.raises(ValueError, match=r"at most 4096 states.* 64\^6 = 68719476736"):
        ep.BCJRDetector(ep.Constellation.qam(64))(torch.ones(99) * 1j, torch.ones(7), 0.1)


DETECTORS = {
    "block": lambda c, **options: ep.EPDetector(ep.BlockEqualizer(**options), c, damping=0.7),
    "kalman": lambda c, **options: ep.EPDetector(ep.KalmanEqualizer(**options), c, damping=0.7),
    "wiener": lambda c, **options: ep.EPDetector(ep.WienerEqualizer(**options), c, damping=0.7),
    "serial": lambda c, **options: ep.SerialEPDetector(c, sweeps=2, **options),
    "frequency": FrequencyEPDetector,
    "bcjr": ep.BCJRDetector,
}


@pytest.mark.parametrize("kind", DETECTORS)
def test_gradcheck_of_a_whole_round(kind):
    points = ep.Constellation.qam(4).points.numpy()
    y, _, llr, previous = problem(points, MILD.numpy(), 5, noise_var=0.3)

    def run(points, y, h, noise_var, llr, *previous):
        detector = DETECTORS[kind](ep.Constellation(points), backend="torch")
        return detector(y, h, noise_var, llr, ep.Gaussian(*previous)).llr

    inputs = points, y, MILD.numpy(), 0.3, llr.clip(-3, 3), previous.mean, 10 * previous.var
    inputs = [torch.tensor(np.array(x), requires_grad=True) for x in inputs]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", DETECTORS)
def test_scaling_the_signal_changes_no_llr(kind, backend):
    constellation = ep.Constellation.qam(16)
    detector = DETECTORS[kind](constellation, backend=backend)
    _, y, h, noise_var = send(None, constellation, MILD, 8, 3, symbols=30)
    expected = detector(y, h, noise_var).llr
    for scale in (1e-6, 1e6):
        assert (
            dense.error(detector(y * scale, h * scale, noise_var * scale**2).llr, expected) < 1e-3
        )
    small = DETECTORS[kind](ep.Constellation(constellation.points * 1e-6), backend=backend)
    assert dense.error(small(y * 1e-6, h, noise_var * 1e-12).llr, expected) < 1e-3


@pytest.mark.parametrize("kind", DETECTORS)
def test_infinite_priors_and_empty_batches(kind, backend):
    constellation = ep.Constellation.qam(16)
    detector = DETECTORS[kind](constellation, backend=backend)
    bits, y, h, noise_var = send(None, constellation, MILD, 30, 2, symbols=9)
    llr = detector(y, h, noise_var, (bits - 0.5) * torch.inf).llr
    assert llr.isfinite().all()
    assert torch.equal(llr > 0, bits.bool())
    assert detector(y[:0], h, noise_var).llr.shape == (0, 36)
    torch.testing.assert_close(detector(y[0], h, noise_var).llr, detector(y, h, noise_var).llr[0])


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"damping": 1.5}, {}, "damping must be between 0 and 1, got 1.5"),
        ({"damping": [0.1, 0.2]}, {}, "damping must be a number or 1 numbers"),
        ({"variance_floor": 0}, {}, "variance_floor must be positive, got 0"),
        ({"inner_iterations": -1}, {}, "inner_iterations must be at least 0, got -1"),
        ({"backend": "numpy"}, {}, "backend must be one of auto, torch, numba; got 'numpy'"),
        ({}, {"prior_llr": torch.zeros(9)}, r"prior_llr must be real with shape \[\.\.\., 16\]"),
        ({}, {"prior_llr": torch.full((16,), torch.nan)}, "prior_llr must be free of NaN"),
        ({}, {"previous": ep.Gaussian(torch.zeros(7), 1.0)}, "previous must have shape"),
        ({}, {"y": torch.ones(10)}, "y must be complex for a complex constellation"),
    ],
)
def test_bad_input_is_named(options, arguments, message):
    given = {"y": torch.ones(10) * 1j, "h": torch.ones(3), "noise_var": 0.1} | arguments
    with pytest.raises(ValueError, match=message):
        ep.EPDetector(ep.BlockEqualizer(), ep.Constellation.qam(4), **options)(**given)


def test_separate_iq_needs_square_qam():
    with pytest.raises(ValueError, match="separate_iq needs fixed square QAM"):
        ep.SerialEPDetector(ep.Constellation.qam(32), separate_iq=True)
