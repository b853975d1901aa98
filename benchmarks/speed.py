"""Throughput against the stock receiver and Sionna's decoder, in one run on two threads.

python -m benchmarks.speed
"""

import torch

import torchep as ep
from benchmarks import workload
from benchmarks.stock import StockReceiver, sionna_decoder
from benchmarks.workload import FRAMES, Case, paired_ratio, rates
from torchep.channels import FixedChannel
from torchep.simulation import FrameGenerator

# The peers are timed at each of these batch sizes, and their best counts.
PEER_BATCHES = (4, 16)


def receivers() -> None:
    link = workload.link()
    assert isinstance(link.code, ep.LDPCCode)
    frames, stock = workload.received(link), StockReceiver(link.code, link.constellation)
    sample = [x[: PEER_BATCHES[0]] for x in frames]
    agreement = stock(*sample) == workload.receiver("d-bep", link)(*sample).bits
    variants: list[tuple[str, dict[str, object], int]] = [
        *((name, {}, FRAMES) for name in ("d-bep", "d-ksep", "d-fep", "s-ep", "s-ep2", "lmmse")),
        ("d-bep", {"early_exit": False}, FRAMES),
        ("d-bep", {"backend": "torch"}, FRAMES // 4),
        ("d-bep", {"backend": "torch", "early_exit": False}, FRAMES // 8),
    ]
    cases: list[Case] = [
        (workload.receiver(name, link, **options), [x[:count] for x in frames])
        for name, options, count in variants
    ]
    measured = rates([*cases, *((stock, [x[:n] for x in frames]) for n in PEER_BATCHES)], turns=4)
    peer = max(measured[len(cases) :])
    print(f"stock receiver: {peer:.2f} frames/s; {agreement.double().mean():.2%} of bits as d-bep")
    for (name, options, _), rate in zip(variants, measured, strict=False):
        print(f"{name} {options or ''}: {rate:,.0f} frames/s, {rate / peer:,.1f} times the stock")


def decoders() -> None:
    code = workload.link().code
    assert isinstance(code, ep.LDPCCode)
    llr = 1 + 1.4 * torch.randn(FRAMES, code.n, generator=torch.Generator().manual_seed(0))
    ours, theirs, updates = ep.LDPCDecoder(code), sionna_decoder(code), 100 * code.parity_check.nnz
    assert (ours(llr).iterations == 100).all()
    measured = rates([(ours, [llr]), *((theirs, [llr[:n]]) for n in (*PEER_BATCHES, 64))], turns=4)
    own, peer = 1 / (measured[0] * updates), 1 / (max(measured[1:]) * updates)
    print(f"decoder: {own * 1e9:.3f} ns an edge, Sionna {peer * 1e9:.1f}; {peer / own:.0f} times")


def single_frames() -> None:
    link = workload.link()
    receiver = workload.receiver("d-bep", link)
    frames = zip(*(x.split(1) for x in workload.received(link, 300)), strict=True)
    times = 1e3 / torch.tensor(rates([(receiver, frame) for frame in frames], turns=3))
    median, most, worst = times.quantile(torch.tensor([0.5, 0.9, 1.0]))
    print(f"one frame: median {median:.1f} ms, nine in ten {most:.1f} ms, worst {worst:.1f} ms")


def serial_against_parallel() -> None:
    random = workload.link(points=128)
    proakis_c = FixedChannel.from_name("proakis-c")
    fixed = FrameGenerator(random.code, ep.Constellation.qam(64), proakis_c)
    for title, link, ebn0_db in (
        ("Proakis C, 64-QAM", fixed, 23.5),
        ("random, 128-QAM", random, 12),
    ):
        frames = workload.received(link, ebn0_db=ebn0_db)
        pair = [workload.receiver(name, link, turbo_iterations=3) for name in ("s-ep", "d-bep")]
        cases = [(receiver, frames) for receiver in pair]
        ratio = paired_ratio([rates(cases, turns=1) for _ in range(31)])
        print(f"{title}, {ebn0_db} dB, T = 3: s-ep takes {ratio} as long as d-bep")


if __name__ == "__main__":
    torch.set_num_threads(2)
    with torch.no_grad():
        receivers()
        decoders()
        single_frames()
        serial_against_parallel()
