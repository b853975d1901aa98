"""Single rounds computed by the MATLAB functions of Santos, Murillo-Fuentes and Arias-de-Reyna
(gapsc-us/EP4IDD, run in Octave), with their departures from the paper switched off."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchep as ep
from tests import dense

CASES = {
    case["name"]: case
    for case in json.loads((Path(__file__).parents[1] / "data" / "ep-vectors.json").read_text())
}
EQUALIZERS = {"block": [ep.BlockEqualizer, ep.KalmanEqualizer], "wiener": [ep.WienerEqualizer]}


def tensor(values, dtype=torch.float64):
    values = torch.tensor(values, dtype=dtype)
    return torch.view_as_complex(values) if values.ndim == 2 else values


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
@pytest.mark.parametrize(
    ("name", "equalizer"),
    [
        pytest.param(name, kind, marks=[pytest.mark.rare_kernel] * ("real" in name))
        for name, case in CASES.items()
        for kind in EQUALIZERS[case["equalizer"]]
    ],
)
def test_round_equals_the_authors(name, equalizer, dtype, tolerance, backend):
    case = CASES[name]
    detector = ep.EPDetector(
        equalizer(backend=backend),
        ep.Constellation(tensor(case["points"])),
        inner_iterations=case["inner_iterations"],
        damping=case["damping"],
    )
    previous = case["previous"] and ep.Gaussian(
        tensor(case["previous"]["mean"], dtype), tensor(case["previous"]["var"], dtype)
    )
    y, h, prior_llr = (tensor(case[key], dtype) for key in ("y", "h", "prior_llr"))
    result = detector(y, h, case["noise_var"], prior_llr, previous)

    mean, var, llr = (tensor(case["expected"][key]).numpy() for key in ("mean", "var", "llr"))
    assert result.llr.dtype == result.extrinsic.var.dtype == dtype
    assert dense.error(result.extrinsic.mean[: len(mean)].numpy(), mean) < tolerance
    assert dense.ratio_error(result.extrinsic.var[: len(var)].numpy(), var) < tolerance
    assert dense.error(result.llr[: len(llr)].numpy(), llr) < tolerance


def test_cross_qam_has_the_labels_of_matlab():
    expected = tensor(CASES["double-ep-128qam"]["points"]).numpy()
    np.testing.assert_allclose(ep.Constellation.qam(128).points.numpy(), expected, atol=1e-12)
