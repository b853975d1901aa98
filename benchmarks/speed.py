"""Throughput against the last release, the stock receiver and Sionna's decoder, each in one run.

python -m benchmarks.speed [SECTION ...] [--threads 2]
"""

import torch

import torchep as ep
from benchmarks import release, workload
from benchmarks.stock import StockReceiver, sionna_decoder
from benchmarks.workload import FRAMES, Case, paired_ratio, rates
from torchep.channels import FixedChannel
from torchep.codes.decoder import SCHEDULES
from torchep.simulation import FrameGenerator

# The peers are timed at each of these batch sizes, and their best counts.
PEER_BATCHES = (4, 16)


def against_release() -> None:
    link, threads = workload.link(), torch.get_num_threads()
    sent, peer = link.draw(FRAMES, workload.EBN0_DB), release.receiver("d-bep", link)
    frames = sent.y, sent.h, sent.noise_var
    ours = [workload.receiver("d-bep", link, decoder_schedule=name) for name in SCHEDULES]
    bits = [each(*frames).bits for each in (peer, *ours)]
    errors = [int((each != sent.bits).sum()) for each in bits]
    print(f"flooding decides {int((bits[0] != bits[1]).sum())} bits otherwise than the release")
    for count in sorted({1, threads}):
        torch.set_num_threads(count)
        turns = [rates([(each, frames) for each in (peer, *ours)], turns=1) for _ in range(9)]
        medians = torch.tensor(turns).median(0).values
        print(f"{count} threads: the release {medians[0]:,.0f} frames/s, {errors[0]:,} bit errors")
        for i, name in enumerate(SCHEDULES, 1):
            ratio = paired_ratio([(turn[0], turn[i]) for turn in turns])
            print(f"  {name}: {medians[i]:,.0f} frames/s, {ratio}, {errors[i]:,} bit errors")


def receivers() -> None:
    link = workload.link()
    assert isinstance(link.code, ep.LDPCCode)
    frames, stock = workload.received(link), StockReceiver(link.code, link.constellation)
    sample = [x[: PEER_BATCHES[0]] for x in frames]
    agreement = stock(*sample) == workload.receiver("d-bep", link)(*sample).bits
    variants: list[tuple[str, dict[str, object], int]] = [
        *((name, {}, FRAMES) for name in ("d-bep", "d-ksep", "d-fep", "s-ep", "s-ep2", "lmmse")),
        ("d-bep", {"decoder_schedule": "layered"}, FRAMES),
        ("d-bep", {"early_exit": False}, FRAMES),
        ("d-bep", {"backend": "torch"}, FRAMES // 8),
        ("d-bep", {"backend": "torch", "early_exit": False}, FRAMES // 16),
    ]
    cases: list[Case] = [
        (workload.receiver(name, link, **options), [x[:count] for x in frames])
        for name, options, count in variants
    ]
    measured = rates([*cases, *((stock, [x[:n] for x in frames]) for n in PEER_BATCHES)], turns=3)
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
    frames = list(zip(*(x.split(1) for x in workload.received(link, 300)), strict=True))
    for name in SCHEDULES:
        receiver = workload.receiver("d-bep", link, decoder_schedule=name)
        times = 1e3 / torch.tensor(rates([(receiver, frame) for frame in frames], turns=3))
        print(f"one frame, {name}: median {times.median():.1f} ms, worst {times.max():.1f} ms")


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
        ratio = paired_ratio([rates(cases, turns=1) for _ in range(11)])
        print(f"{title}, {ebn0_db} dB, T = 3: s-ep takes {ratio} as long as d-bep")


if __name__ == "__main__":
    workload.run_sections(
        against_release, receivers, decoders, single_frames, serial_against_parallel
    )
