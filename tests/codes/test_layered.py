import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchep as ep
from tests import dense
from tests.codes.test_decoder import awgn
from torchep.codes.graphs import Tanner


@pytest.fixture(scope="module")
def code():
    return ep.LDPCCode.regular(1008)


def layered(code, **options):
    return ep.LDPCDecoder(code, schedule="layered", **options)


def random_matrix(rng, shape, density):
    matrix = (rng.random(shape) < density).astype(int)
    matrix[0, 0] = 1
    return matrix


def check_by_check(graph, llr, iterations):
    """The tanh rule on one check after another, with each posterior summed afresh."""
    checks = np.split(graph.edge_variables, graph.check_starts[1:-1])
    messages = np.zeros((len(checks), len(llr)))
    for _ in range(iterations):
        for message, own in zip(messages, checks, strict=True):
            message[:] = 0
            rest = (llr.clip(-40, 40) + messages.sum(0))[own]
            halves = np.tanh(-rest.clip(-20, 20) / 2)
            others = np.array([np.delete(halves, i).prod() for i in range(len(own))])
            said = -2 * np.arctanh(others.clip(-np.tanh(10), np.tanh(10)))
            message[own] = (rest + said).clip(-60, 60) - rest
    return messages.sum(0)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@given(
    checks=st.integers(1, 12),
    density=st.floats(0.05, 0.9),
    mean=st.sampled_from([0, -25]),
    seed=st.integers(0, 2**32),
)
def test_layers_equal_the_tanh_rule_check_by_check(backend, checks, density, mean, seed):
    rng = np.random.default_rng(seed)
    code = ep.LDPCCode(random_matrix(rng, (checks, 16), density))
    llr = rng.normal(mean, 4 - mean / 3, 16)
    result = layered(code, max_iterations=3, early_stop=False, backend=backend)(llr)
    graph = Tanner(code.parity_check, layered=True).plain
    assert dense.error(result.extrinsic, check_by_check(graph, llr, 3)) < 1e-6


def test_each_frame_stops_by_the_same_rule_in_both_backends(code):
    llr = torch.cat([awgn(code, ebn0_db, 9)[1] for ebn0_db in (-1, 0.5, 1.3, 3)]).double()
    got, expected = (layered(code, max_iterations=15, backend=x)(llr) for x in ("numba", "torch"))
    failed = expected.iterations[~expected.converged]
    assert expected.converged.any()
    assert (failed < 6).any()
    assert (failed == 15).any()
    assert all(dense.error(x * 1.0, y * 1.0) < 1e-8 for x, y in zip(got, expected, strict=True))
    syndromes = code.parity_check.astype(int) @ (got.llr > 0).numpy().T % 2
    assert np.array_equal(got.converged, ~syndromes.any(0))
    assert (layered(code, max_iterations=15, early_stop=False)(llr).iterations == 15).all()


@pytest.mark.parametrize(
    "dtype", [torch.float64, pytest.param(torch.float32, marks=pytest.mark.slow)]
)
@given(
    shape=st.tuples(st.integers(1, 200), st.integers(201, 250)),
    density=st.floats(0.01, 0.05),
    mean=st.floats(-5, 0),
    seed=st.integers(0, 2**32),
)
def test_a_frame_alone_decodes_exactly_as_in_a_batch(dtype, shape, density, mean, seed):
    rng = np.random.default_rng(seed)
    decoder = layered(ep.LDPCCode(random_matrix(rng, shape, density)), max_iterations=12)
    llr = torch.from_numpy(rng.normal(mean, 2, (40, shape[1]))).to(dtype)
    llr[:8, ::5], llr[8:16, ::7] = 0, -torch.inf
    alone = zip(*map(decoder, llr.split(2)), strict=True)
    for whole, parts in zip(decoder(llr), alone, strict=True):
        assert torch.equal(whole, torch.cat(parts))


@pytest.mark.parametrize("frames", [1, 8])
def test_neither_ties_nor_an_overruled_known_bit_pass_for_a_codeword(frames, backend):
    # Bit 0 lies in five checks, whose other bits all contradict it.
    code = ep.LDPCCode(np.hstack([np.ones((5, 1), int), np.eye(5, dtype=int)]))
    decoder = layered(code, max_iterations=5, backend=backend)
    llr = torch.full((frames, 6), -torch.inf, dtype=torch.float64)
    assert decoder(llr).converged.all()
    assert not decoder(torch.zeros_like(llr)).converged.any()
    llr[:, 0] = torch.inf
    result = decoder(llr)
    assert (result.llr[:, 0] > 0).all()
    assert result.llr.isfinite().all()
    assert not result.converged.any()


@pytest.mark.slow
@pytest.mark.parametrize("ebn0_db", [0.5, 1.5])
def test_giving_up_saves_iterations_at_the_error_rates_of_flooding(code, ebn0_db):
    bits, llr = awgn(code, ebn0_db, 2000)
    ours, flooding = layered(code)(llr), ep.LDPCDecoder(code)(llr)
    assert (~ours.converged).sum() <= 1.05 * (~flooding.converged).sum()
    assert (ours.bits != bits).sum() <= 1.05 * (flooding.bits != bits).sum()
    assert ours.iterations.sum() < (0.3 if ebn0_db < 1 else 0.75) * flooding.iterations.sum()


def test_the_schedule_is_checked_and_shown(code):
    with pytest.raises(ValueError, match=r"schedule must be.*layered.*got 'serial'"):
        ep.LDPCDecoder(code, schedule="serial")
    assert "layered" in repr(layered(code))
    assert (layered(code).schedule, ep.LDPCDecoder(code).schedule) == ("layered", "flooding")
