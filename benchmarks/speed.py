"""Throughput against the stock receiver and Sionna's decoder, in one run on two threads.

python -m benchmarks.speed
"""

import time

import torch

import torchep as ep
from benchmarks import workload
from benchmarks.stock import StockReceiver, sionna_decoder
from benchmarks.workload import FRAMES, seconds
from torchep.channels import FixedChannel
from torchep.simulation import FrameGenerator

# The peers are timed at each of these batch sizes, and their best counts.
PEER_BATCHES = (4, 16)


def receivers() -> None:
    link = workload.link()
    assert isinstance(link.code, ep.LDPCCode)
    frames, stock = workload.received(link), StockReceiver(link.code, link.constellation)
    peer = max(n / seconds(stock, *(x[:n] for x in frames), repeats=1) for n in PEER_BATCHES)
    sample = [x[: PEER_BATCHES[0]] for x in frames]
    agreement = stock(*sample) == workload.receiver("d-bep", link)(*sample).bits
    print(f"stock receiver: {peer:.2f} frames/s; {agreement.double().mean():.2%} of bits as d-bep")
    cases: list[tuple[str, dict[str, object], int]] = [
        *((name, {}, FRAMES) for name in ("d-bep", "d-ksep", "d-fep", "s-ep", "s-ep2", "lmmse")),
        ("d-bep", {"early_exit": False}, FRAMES),
        ("d-bep", {"backend": "torch"}, FRAMES // 4),
        ("d-bep", {"backend": "torch", "early_exit": False}, FRAMES // 8),
    ]
    for name, options, count in cases:
        receiver, repeats = workload.receiver(name, link, **options), 5 if count == FRAMES else 1
        rate = count / seconds(receiver, *(x[:count] for x in frames), repeats=repeats)
        print(f"{name} {options or ''}: {rate:,.0f} frames/s, {rate / peer:,.1f} times the stock")


def decoders() -> None:
    code = workload.link().code
    assert isinstance(code, ep.LDPCCode)
    llr = 1 + 1.4 * torch.randn(FRAMES, code.n, generator=torch.Generator().manual_seed(0))
    ours, theirs, updates = ep.LDPCDecoder(code), sionna_decoder(code), 100 * code.parity_check.nnz
    assert (ours(llr).iterations == 100).all()
    peer = min(seconds(theirs, llr[:n], repeats=2) / n for n in (*PEER_BATCHES, 64)) / updates
    own = seconds(ours, llr) / FRAMES / updates
    print(f"decoder: {own * 1e9:.3f} ns an edge, Sionna {peer * 1e9:.1f}; {peer / own:.0f} times")


def single_frames() -> None:
    link = workload.link()
    receiver, times = workload.receiver("d-bep", link), []
    for frame in zip(*workload.received(link, 300), strict=True):
        started = time.perf_counter()
        receiver(*frame)
        times.append(1e3 * (time.perf_counter() - started))
    median, most, worst = torch.tensor(times).quantile(torch.tensor([0.5, 0.9, 1.0]))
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
        # Taken in turn, so that a drift of the machine hits both alike.
        times = torch.tensor([[seconds(x, *frames, repeats=1) for x in pair] for _ in range(7)])
        ratio = (times[:, 0] / times[:, 1]).median()
        print(f"{title}, {ebn0_db} dB, T = 3: s-ep takes {ratio:.2f} of the time of d-bep")


if __name__ == "__main__":
    torch.set_num_threads(2)
    with torch.no_grad():
        receivers()
        decoders()
        single_frames()
        serial_against_parallel()
