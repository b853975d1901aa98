import numpy as np
import pytest
import torch
from torch import nn

import torchep as ep
from tests import dense
from tests.detectors.test_detectors import assert_equal, problem, sweep_orders
from tests.links import MILD, PROAKIS_C, send
from torchep.detectors.adjustment import Adjustment

QAM = ep.Constellation.qam(16)


@pytest.fixture(params=["torch", pytest.param("numba", marks=pytest.mark.slow)])
def backend(request):
    """Values for each symbol compile kernels of their own."""
    return request.param


class Calls(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, view):
        return self.function(view)


def parallel(adjuster, backend="torch", constellation=QAM, **options):
    equalizer = ep.BlockEqualizer(backend=backend)
    return ep.EPDetector(equalizer, constellation, adjuster=adjuster, **options)


def serial(adjuster, backend="torch", constellation=QAM, **options):
    return ep.SerialEPDetector(
        constellation, sweeps=2, adjuster=adjuster, backend=backend, **options
    )


@pytest.mark.parametrize("build", [parallel, serial])
def test_an_adjuster_that_does_nothing_changes_no_bit(build, backend):
    y, _, llr, previous = problem(QAM.points.numpy(), MILD.numpy(), 9)
    given = y, MILD, 0.03, llr, previous
    expected = build(None, backend)(*given).llr
    neutral = Adjustment(extrinsic_scale=torch.ones(9))
    for answer in None, Adjustment(), neutral:
        assert torch.equal(build(Calls(lambda _, a=answer: a), backend)(*given).llr, expected)


def test_the_view_and_every_field_equal_a_dense_round(backend):
    points, rng = 3 * QAM.points.numpy(), np.random.default_rng(4)
    y, matrix, llr, previous = problem(points, MILD.numpy(), 12, noise_var=0.3)
    damping, floor, scale, site_scale = rng.uniform(0.2, 1, (4, 2, 12))
    offset, site_offset = 0.2 * dense.noise(rng, (2, 2, 12))
    llr_offset, views = rng.standard_normal((12, 4)), []

    def adjust(view):
        views.append(view)
        if view.stage == "demap":
            return Adjustment(
                extrinsic_offset=offset[0], extrinsic_scale=scale[0], llr_offset=llr_offset
            )
        i = int(view.stage == "inner")
        fields = damping, floor / 10, offset, scale, site_offset, site_scale
        return Adjustment(*(x[i] for x in fields))

    detector = parallel(Calls(adjust), backend, ep.Constellation(points), floor_mode="add")
    result = detector(y, MILD, 0.3, llr, previous)
    assert [view.stage for view in views] == ["outer", "inner", "demap"]

    def weights(mean, var):
        return dense.log_prior(points, llr) + dense.log_likelihood(points, mean, var)

    prior = dense.moments(points, dense.log_prior(points, llr))
    precision = 1 / (prior[1] + 9e-8)
    shift, (mean, var) = prior[0] * precision, previous
    for i, view in enumerate(views):
        seen = *view.extrinsic, *view.site, *view.prior, *view.posterior
        due = mean, var, precision, shift, *prior, *dense.moments(points, weights(mean, var))
        assert max(dense.error(a[0], b) for a, b in zip(seen, due, strict=True)) < 1e-6
        assert np.array_equal(view.prior_llr[0], llr.reshape(12, 4))
        if view.stage == "demap":
            break
        mean, var = mean + offset[i], var * scale[i]
        m, v = dense.moments(points, weights(mean, var))
        v = v + 9 * floor[i] / 10
        new = precision + damping[i] * (1 / v - 1 / var - precision)
        shift = np.where(new > 0, shift + damping[i] * (m / v - mean / var - shift), shift)
        precision = np.where(new > 0, new, precision)
        shift, precision = (shift + precision * site_offset[i], precision) / site_scale[i]
        precision = precision.real
        mean, var = dense.extrinsic(y, matrix, 0.3, precision, shift)
    mean, var = mean + offset[0], var * scale[0]
    assert_equal(result, (mean, var, dense.demap(points, mean, var) + llr_offset.ravel()))


def test_a_serial_sweep_takes_a_damping_and_a_floor_for_each_symbol(backend):
    points, rng = QAM.points.numpy(), np.random.default_rng(5)
    y, matrix, llr, previous = problem(points, MILD.numpy(), 7)
    damping, floor = rng.uniform(0.1, 0.9, 7), rng.uniform(0.01, 0.1, 7)
    seen = []

    def adjust(view):
        seen.append((view.stage, view.index))
        return None if view.stage == "demap" else Adjustment(damping, floor)

    # With no outer step, the floor of the starting sites is the only one that is not adjusted.
    detector = serial(Calls(adjust), backend, outer_ep=False, variance_floor=1e-12)
    vague = llr.clip(-1, 1)
    expected = dense.one_round(
        y,
        matrix,
        0.03,
        points,
        vague,
        damping=damping,
        variance_floor=floor,
        serial=sweep_orders(7, 2, True),
    )
    assert_equal(detector(y, MILD, 0.03, vague, previous), expected)
    assert seen == [("sweep", 0), ("sweep", 1), ("demap", 0)]
    seen.clear()
    detector(y, MILD, 0.03)
    assert seen == [("sweep", 0), ("demap", 0)]


@pytest.mark.parametrize("equalizer", [ep.BlockEqualizer, ep.KalmanEqualizer])
@pytest.mark.parametrize("h", [MILD.numpy(), PROAKIS_C.numpy()], ids=["complex", "real"])
def test_separate_iq_equals_parallel_ep_on_the_dense_real_model(h, equalizer):
    y, matrix, llr, previous = problem(QAM.points.numpy(), h, 8)
    previous = ep.Gaussian(previous.mean.view(float), previous.var.repeat(2))
    options = {"damping": 0.5, "variance_floor": 1e-2}
    detector = ep.EPDetector(equalizer(backend="torch"), QAM, separate_iq=True, **options)
    real_matrix = np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])

    def swap(values):
        return values.reshape(8, 2, 2).transpose(0, 2, 1).ravel()

    levels = np.array([1, 3, -1, -3]) / 10**0.5
    mean, var, expected = dense.one_round(
        y.view(float), real_matrix, 0.015, levels, swap(llr), previous, **options
    )
    assert_equal(detector(y, h, 0.03, llr, previous), (mean, var, swap(expected)))


class Network(nn.Module):
    """Reads its neighbours and its memory, so a row or a frame out of place changes the result."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Conv1d(3, 3, 3, padding=1, dtype=torch.float32)
        nn.init.normal_(self.layer.weight, std=0.3, generator=torch.Generator().manual_seed(0))
        nn.init.zeros_(self.layer.bias)

    def forward(self, view):
        memory = torch.zeros(view.shape) if view.memory is None else view.memory
        features = [view.extrinsic.mean.real, view.posterior.var, memory]
        damping, scale, memory = self.layer(torch.stack(features, 1).float()).sigmoid().unbind(1)
        damping = None if view.stage == "demap" else damping
        return Adjustment(damping, extrinsic_scale=scale + 0.5, memory=memory)


@pytest.mark.parametrize("build", [parallel, serial])
def test_rows_are_the_same_whatever_taps_the_other_frames_have(build):
    detector = build(Network(), separate_iq=True)
    y = send(None, QAM, MILD.real, 12, 2, symbols=9, dtype=torch.float64).y
    h = torch.stack([MILD.real + 0j, MILD])

    def two_rounds(y, h):
        first = detector(y, h, 0.05)
        return detector(y, h, 0.05, first.llr / 4, first.state).llr

    assert dense.error(two_rounds(y, h)[0].detach(), two_rounds(y[0], h[0]).detach()) < 1e-5


@torch.no_grad()
def test_memory_follows_the_frames_that_stay_in_the_loop():
    code, network = ep.LDPCCode.regular(128), Network()
    detectors = [parallel(network, separate_iq=True) for _ in range(4)]
    receiver = ep.TurboReceiver(detectors, ep.LDPCDecoder(code, max_iterations=5, backend="torch"))
    _, y, h, noise_var = send(code, QAM, MILD, 7, 8)
    together = receiver(y, h, noise_var)
    assert len(together.rounds.unique()) > 2
    alone = torch.stack([receiver(frame, h, noise_var).llr for frame in y])
    assert dense.error(together.llr, alone) < 1e-3


def test_a_network_under_autocast_is_cast_back_and_trains():
    network, dtypes = Network(), []
    network.register_forward_hook(lambda _, __, answer: dtypes.append(answer.extrinsic_scale.dtype))
    detector = parallel(network)
    received = send(None, QAM, MILD, 6, 2, symbols=20).received
    expected = detector(*received).llr.detach()
    with torch.autocast("cpu", torch.bfloat16):
        llr = detector(*received).llr
    assert (dtypes[0], dtypes[-1], llr.dtype) == (torch.float32, torch.bfloat16, torch.float32)
    assert dense.error(llr.detach(), expected) < 0.02
    llr.square().mean().backward()
    assert network.layer.weight.grad.abs().sum((1, 2)).min() > 0


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (torch.ones(2, 8), "adjuster must return an Adjustment or None, got Tensor"),
        (Adjustment(damping=torch.ones(2, 8, 1)), r"to shape \[2, 8\], got \[2, 8, 1\]"),
        (Adjustment(floor=torch.ones(2)), r"floor at stage 'inner' must broadcast to shape"),
        (Adjustment(damping=1.5), "damping at stage 'inner' must be between 0 and 1, got 1.5"),
        (Adjustment(damping="half"), "must be an array of numbers"),
        (Adjustment(floor=torch.eye(2, 8)), r"positive and finite, got 0.0 at index \[0, 1\]"),
        (Adjustment(site_scale=torch.inf), "site_scale at stage 'inner' must be positive and"),
        (Adjustment(site_offset=torch.nan), "site_offset at stage 'inner' must be finite"),
        (Adjustment(extrinsic_scale=1j), "extrinsic_scale at stage 'inner' must be real"),
        (Adjustment(llr_offset=1.0), "llr_offset at stage 'inner' must be None"),
        (Adjustment(damping=0.5), "damping at stage 'demap' must be None.*test view.stage"),
        (Adjustment(memory=torch.ones(3, 8)), r"tensor of shape \[2, \.\.\.\], got \[3, 8\]"),
    ],
)
def test_a_wrong_answer_is_named(answer, message):
    with pytest.raises(ValueError, match=message):
        parallel(Calls(lambda _: answer))(torch.ones(2, 10) * 1j, torch.ones(3), 0.1)


def test_what_cannot_act_is_refused():
    given = torch.ones(10) * 1j, torch.ones(3), 0.1
    with pytest.raises(ValueError, match="extrinsic_offset at stage 'sweep' must be None"):
        serial(Calls(lambda _: Adjustment(extrinsic_offset=0.1)))(*given)
    with pytest.raises(ValueError, match="site_offset at stage 'inner' must be real"):
        parallel(Calls(lambda _: Adjustment(site_offset=1j)), separate_iq=True)(*given)
    with pytest.raises(ValueError, match=r"adjuster must be a torch\.nn\.Module"):
        parallel(lambda view: None)
