from types import SimpleNamespace

import pytest
import torch

import torchep as ep
from tests.links import PROAKIS_C, send
from torchep.selection import doubt


def decoding(given, extrinsic, converged=False):
    given, extrinsic = torch.tensor([given]), torch.tensor([extrinsic])
    return SimpleNamespace(
        llr=given + extrinsic, extrinsic=extrinsic, converged=torch.tensor([converged])
    )


def test_modest_agreement_beats_confident_contradiction():
    agreed = decoding([1.0, -1, 1, 1], [1.0, -1, 1, 1])
    contradicted = decoding([5.0, -5, 5, 5], [20.0, -20, 20, -20])
    assert doubt(decoding([5.0], [-20.0], converged=True)) < 0 < doubt(agreed) < doubt(contradicted)


def test_without_a_code_the_surer_round_wins():
    assert doubt(decoding([3.0, -3], [0.0, 0])) < doubt(decoding([1.0, -1], [0.0, 0]))


@pytest.mark.slow
def test_keeping_the_best_round_stops_the_drift():
    code, qam = ep.LDPCCode.regular(1024), ep.Constellation.qam(64)
    frames = send(code, qam, PROAKIS_C, 23.5, 256)
    plain, kept = (
        ep.build_receiver("d-bep", code, qam, turbo_iterations=10, keep_best=keep)(*frames.received)
        for keep in (False, True)
    )
    by_round = (plain.round_bits != frames.bits[:, None]).sum((0, 2))
    assert by_round[-1] > 1.3 * by_round.min()
    assert (kept.bits != frames.bits).sum() < 1.05 * by_round.min()
