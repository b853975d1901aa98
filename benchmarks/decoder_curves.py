"""The decoder's error rates against an AFF3CT reference curve: BPSK, AWGN, 100 iterations.

    python -m benchmarks.decoder_curves MATRIX CURVE

Matrices are in github.com/aff3ct/configuration_files, and curves in aff3ct/error_rate_references.
Every point is run down to the first with a published FER under 1e-3.
"""

import argparse
import math
from pathlib import Path

import torch

import torchep as ep

FRAME_ERRORS = 500
BATCH = 1024


def measure(code: ep.LDPCCode, ebn0_db: float, generator: torch.Generator) -> tuple[int, int, int]:
    """Return frames, frame errors and bit errors."""
    decoder, noise_var = ep.LDPCDecoder(code), 1 / (2 * code.rate * 10 ** (ebn0_db / 10))
    frames = frame_errors = bit_errors = 0
    while frame_errors < FRAME_ERRORS:
        bits = torch.randint(0, 2, (BATCH, code.k), generator=generator, dtype=torch.uint8)
        signs = 2.0 * code.encode(bits) - 1
        y = signs + noise_var**0.5 * torch.randn(signs.shape, generator=generator)
        wrong = (decoder(2 * y / noise_var).bits != bits).sum(1)
        frames += BATCH
        frame_errors += int(wrong.count_nonzero())
        bit_errors += int(wrong.sum())
    return frames, frame_errors, bit_errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("matrix", type=Path)
    parser.add_argument("curve", type=Path)
    arguments = parser.parse_args()
    code, generator = ep.LDPCCode.load(arguments.matrix), torch.Generator().manual_seed(0)
    print("Eb/N0  published FER  our FER  difference in σ  published BER  our BER")
    for line in arguments.curve.read_text().splitlines():
        if not line.startswith(" ") or "|" not in line:
            continue
        ebn0_db, their_frames, _, their_errors, ber, fer = map(float, line.split("|")[1:7])
        frames, errors, bit_errors = measure(code, ebn0_db, generator)
        pooled = (errors + their_errors) / (frames + their_frames)
        spread = math.sqrt(pooled * (1 - pooled) * (1 / frames + 1 / their_frames))
        sigmas = (errors / frames - their_errors / their_frames) / spread if spread else 0.0
        own = f"{errors / frames:9.2e} {sigmas:+16.1f}"
        print(f"{ebn0_db:5.2f} {fer:13.2e} {own} {ber:13.2e} {bit_errors / frames / code.k:9.2e}")
        if fer < 1e-3:
            break


if __name__ == "__main__":
    main()
