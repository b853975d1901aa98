import numpy as np
import pytest
import torch

import torchep as ep
from torchep.codes.convolutional import ConvolutionalCode
from torchep.codes.naming import is_interleaved, make_code, shorter_code

PUNCTURED = ConvolutionalCode((0o171, 0o133), 300, puncturing=[[1, 0, 1], [1, 1, 0]])


@pytest.mark.parametrize(
    "value",
    [
        "conv:171,133,rate=3/4,k=300",
        "Convolutional: (0o171, 0o133), rate = 0.75, length = 408",
        "conv:171,133:puncturing=110110:k=300",
        "conv:171,133,puncturing=101/110,length=409",
        {"name": "conv", "generators": [171, "0o133"], "rate": "3/4", "k": 300, "feedback": None},
        {"name": "conv", "generators": [171, 133], "puncturing": [[1, 0, 1], [1, 1, 0]], "k": 300},
    ],
)
def test_the_spellings_of_a_punctured_code_agree(value):
    assert make_code(value).description() == PUNCTURED.description()


@pytest.mark.parametrize("rate", ["1/2", "2/3", "3/4", "5/6", "7/8"])
@pytest.mark.parametrize("generators", ["171,133", "133,171"])
def test_the_standard_rates(generators, rate):
    code = make_code(f"conv:{generators},rate={rate}")
    assert 4095 <= code.transmitted_length <= 4096
    assert code.steps / code.transmitted_length == pytest.approx(int(rate[0]) / int(rate[2]), 1e-3)


def test_the_other_families(tmp_path, monkeypatch):
    recursive = make_code("conv:23,33,feedback=23,termination=truncated,length=100")
    assert (recursive.feedback, recursive.k, is_interleaved(recursive)) == (0o23, 50, True)
    code = make_code("ra:240,rate=1/3,repetition=4,doping=0,seed=2")
    twin = ep.LDPCCode.repeat_accumulate(240, rate=1 / 3, repetition=4, doping=0, seed=2)
    assert (code.parity_check != twin.parity_check).nnz == 0
    assert not is_interleaved(code)
    assert (make_code("none"), make_code(None), make_code("96").k) == (None, None, 48)
    monkeypatch.chdir(tmp_path)
    np.save("ra.npy", code.parity_check.toarray())
    assert make_code("ra.npy").k == 80


def test_a_shorter_code_keeps_the_family():
    assert make_code(shorter_code("conv:171,133,rate=3/4,k=300", PUNCTURED, 100)).k == 69
    assert make_code(shorter_code("ra:400,rate=1/4", make_code("ra:400,rate=1/4"), 100)).k == 25
    assert shorter_code(408, PUNCTURED, 100) == 100
    assert shorter_code(408, PUNCTURED, 1024) is shorter_code("h.alist", PUNCTURED, 100) is None


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("conv", "generators must be in octal"),
        ("conv:7,9", "generators must be in octal.*'9'"),
        ("conv:6,5", "code conv:6,5: generators must have no common factor"),
        ("conv:7,5,rate=3/4", "give puncturing instead"),
        ("conv:171,133,rate=4/5", "rate must be one of"),
        ("conv:7,5,k=9,length=90", "length or k, not both"),
        ("conv:7,5,k=9,k=8", "k is given twice"),
        ("conv:7,5,length=4", "room for a message bit"),
        ("conv:7,5,lenght=40", "did you mean 'length'"),
        ("ra:96,rate=1/0", "rate must be a fraction"),
        ("ra:96,128", "length must be an integer"),
        ("turbo:7,5,rate=1/3", "code must be a length, a file"),
        ({"name": "polar"}, "the name of a code must be one of"),
        ({"name": "conv", "generators": [7, 5], "puncturing": 111}, "a list or quoted text"),
    ],
)
def test_a_bad_name_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        make_code(value)


@pytest.mark.parametrize(
    ("n", "rate", "repetition"), [(480, 1 / 2, 3), (481, 1 / 5, 3), (480, 3 / 4, 3), (48, 1 / 2, 2)]
)
def test_a_repeat_accumulate_code_repeats_and_accumulates(n, rate, repetition):
    code = ep.LDPCCode.repeat_accumulate(n, rate=rate, repetition=repetition)
    matrix, k = code.parity_check.toarray().astype(int), round(n * rate)
    assert code.message_positions.tolist() == list(range(k))
    assert (matrix[:, :k].sum(0) == repetition).all()
    assert np.triu(matrix.T @ matrix, 1).max() == 1
    bits = torch.randint(0, 2, (k,), generator=torch.Generator().manual_seed(0))
    accumulated = np.cumsum(matrix[:, :k] @ bits.numpy()) % 2
    assert code.encode(bits)[k:].tolist() == accumulated[matrix[:, k:].argmax(0)].tolist()


def test_doping_sets_the_share_of_checks_with_one_message_bit():
    for doping, counts in (None, {1: 120, 5: 120}), (0, {3: 240}), (2 / 3, {1: 160, 7: 80}):
        loads = ep.LDPCCode.repeat_accumulate(480, doping=doping).parity_check[:, :240].sum(1)
        assert dict(zip(*np.unique(loads, return_counts=True), strict=True)) == counts
    with pytest.raises(ValueError, match="n = 12 is too short"):
        ep.LDPCCode.repeat_accumulate(12)
    with pytest.raises(ValueError, match="rate must leave message bits and parity bits"):
        ep.LDPCCode.repeat_accumulate(96, rate=1)


def test_messages_of_one_or_two_bits_give_no_light_codeword():
    code = ep.LDPCCode.repeat_accumulate(2048)
    words = code.encode(torch.eye(code.k))
    weights = words.sum(1)
    distances = weights + weights[:, None] - 2 * words @ words.T
    assert min(weights.min(), distances.fill_diagonal_(99).min()) > 16


def test_a_code_too_dense_for_doping_has_none():
    loads = ep.LDPCCode.repeat_accumulate(2048, rate=0.9).parity_check[:, :1843].sum(1)
    assert set(loads) == {26, 27}
