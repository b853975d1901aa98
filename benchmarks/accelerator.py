"""What the tensor backend asks of an accelerator: launches and waits. These are counts, not times.

    python -m benchmarks.accelerator

Launches are those of two rounds on 1,024 frames with 10 decoder iterations, on `meta`. Waits are
those of the README's call, on a simulated device.
"""

import argparse
from collections import Counter
from copy import deepcopy

import torch

from benchmarks.simulated_device import Traffic, simulated_device
from benchmarks.workload import link, received, receiver

RECEIVERS = ("d-bep", "d-fep", "d-ksep", "fd-ep")


def launches(name: str, frames: int = 1024) -> int:
    model = deepcopy(receiver(name, link(), turbo_iterations=1, decoder_iterations=10)).to("meta")
    given = [x.new_empty((frames, *x.shape[1:]), device="meta") for x in received(link(), 1)]
    with torch.no_grad(), Traffic() as traffic:
        model(*given)
    return traffic.launches


def waits(name: str, frames: int) -> tuple[Counter[str], int, int]:
    """The waits by their place, the rounds run, and the decoder iterations run in them."""
    model, given, iterations = deepcopy(receiver(name, link())), received(link(), frames), []
    assert isinstance(model.decoder, torch.nn.Module)
    model.decoder.register_forward_hook(lambda _, __, result: iterations.append(result.iterations))
    device = simulated_device()
    with torch.no_grad(), Traffic() as traffic:
        model, moved = model.to(device), [x.to(device) for x in given]
        traffic.waits.clear()
        model(*moved)
        found = traffic.waits.copy()
        return found, len(iterations), sum(int(x.max()) for x in iterations)


def main() -> None:
    parser = argparse.ArgumentParser(description="Launches and waits of the tensor backend.")
    parser.add_argument("--receiver", nargs="+", default=RECEIVERS)
    parser.add_argument("--frames", type=int, default=256, help="in the count of waits")
    options = parser.parse_args()
    for name in options.receiver:
        print(f"{name:10}{launches(name):10,} launches", flush=True)
    found, rounds, iterations = waits(options.receiver[0], options.frames)
    print(f"{found.total()} waits in {rounds} rounds and {iterations} decoder iterations")
    for place, count in found.most_common():
        print(f"{count:10}  {place}")


if __name__ == "__main__":
    main()
