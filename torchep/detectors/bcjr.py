"""The exact MAP detector, against which the others are measured."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchep.backend import accelerated, check_backend, use_kernels
from torchep.detectors import trellis
from torchep.detectors.base import check_constellation, check_detector_inputs
from torchep.launchers import bcjr as on_kernels
from torchep.limits import MAX_TRELLIS_NODES, MAX_TRELLIS_STATES
from torchep.modulation.alphabet import Alphabet
from torchep.modulation.constellation import Constellation
from torchep.observation import Layout, Observation
from torchep.tensors import (
    chunk_rows,
    flatten_batch,
    in_chunks,
    precision_of,
    unflatten_batch,
    with_precision,
)

# The temporaries for each branch of the trellis, and how many of them suit a CPU.
_BYTES_PER_BRANCH = 8
_CPU_CHUNK_BYTES = 2**28


class BCJRResult(NamedTuple):
    llr: Tensor
    """Extrinsic LLRs [..., N·Q]: each bit's posterior less its own prior."""
    state: None = None


class BCJRDetector(nn.Module):
    """Exact bit posteriors by the forward-backward algorithm, at a cost of N·Mᴸ.

    It refuses more than `MAX_TRELLIS_STATES` states, M^(L − 1). It is called like `EPDetector`
    and ignores `previous`.
    """

    def __init__(
        self,
        constellation: Constellation,
        *,
        branches: bool = False,
        time_varying: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.constellation = check_constellation(constellation)
        self.layout = Layout.checked(branches, time_varying)
        self.backend = check_backend(backend)

    def forward(
        self, y: Any, h: Any, noise_var: Any, prior_llr: Any = None, previous: Any = None
    ) -> BCJRResult:
        """Extrinsic LLRs [..., N·Q] from priors of that shape, or from none.

        y is [..., (R,) N + L − 1], h [..., (R,) (N + L − 1,) L], noise_var a number or [..., (R)].
        """
        constellation, width = self.constellation, self.constellation.bits_per_symbol
        received, llr = check_detector_inputs(
            y, h, noise_var, prior_llr, self.layout, constellation
        )
        symbols, size = received.symbols, constellation.size
        states = _count_states(size, received.h.shape[-1], symbols)
        if llr is None:
            llr = received.y.new_zeros(symbols * width, dtype=precision_of(received.y))
        batch = received.batch_shape(prior_llr=llr.shape[:-1])
        observation = received.observation(batch, complex_symbols=constellation.is_complex)
        llr = flatten_batch(llr, batch, 1)
        points = with_precision(constellation.points, llr.dtype).to(llr.device)
        # The kernel keeps the trellis of a few frames only.
        kept = 4 if use_kernels(self.backend, *observation, llr, points) else states
        frames = chunk_rows(llr.device, symbols * size * kept * _BYTES_PER_BRANCH, _CPU_CHUNK_BYTES)
        (llr,) = in_chunks(
            lambda *chunk: [_detect(Observation(*chunk[:3]), points, chunk[3], self.backend)],
            frames,
            *observation,
            llr,
        )
        return BCJRResult(unflatten_batch(llr, batch))


def _count_states(size: int, taps: int, symbols: int) -> int:
    states: int = size ** (taps - 1)
    if states > MAX_TRELLIS_STATES:
        count = f"{size}^{taps - 1}" + (f" = {states}" if states < 10**30 else "")
        raise ValueError(
            f"bcjr handles at most {MAX_TRELLIS_STATES} states, "
            f"but {size} points and {taps} taps in h make {count}; m-bcjr has no such limit"
        )
    if states * symbols > MAX_TRELLIS_NODES:
        raise ValueError(
            f"bcjr handles at most {MAX_TRELLIS_NODES:,} states times symbols in a frame, "
            f"got {states:,} states and {symbols:,} symbols"
        )
    return states


_symbol_extrinsics = accelerated(on_kernels.symbol_extrinsics)(trellis.symbol_extrinsics)


def _detect(observation: Observation, points: Tensor, llr: Tensor, backend: str) -> Tensor:
    frames, symbols, size = len(llr), observation.symbols, len(points)
    width = size.bit_length() - 1
    # Only the labels matter to these sums, so the points form one component.
    alphabet = Alphabet(llr.new_empty(1, size, 1), torch.arange(width, device=llr.device)[None])
    llr = llr.reshape(-1, width)
    log_prior = alphabet.log_prior(llr)[0].T.reshape(frames, symbols, size)
    gain = 1.0 if points.is_complex() else 0.5**0.5
    y, h = (with_precision(x * gain, llr.dtype) for x in observation.whitened())
    scores = _symbol_extrinsics(backend, y, h, points, log_prior).reshape(-1, size).T[None]

    # A bit's own prior is left out, not subtracted, so a certain bit has an extrinsic too.
    columns = []
    for bit in range(width):
        others = llr.index_fill(1, alphabet.positions[0, bit : bit + 1], 0.0)
        totals = (scores + alphabet.log_prior(others))[0].unflatten(0, (2**bit, 2, -1))
        clear, set_ = totals.logsumexp((0, 2))
        columns.append(set_ - clear)
    return torch.stack(columns, 1).reshape(frames, symbols * width)
