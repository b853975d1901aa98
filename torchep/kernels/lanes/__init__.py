"""A Numba number type that holds one value for each of 16 frames.

Kernels are written as scalar code over `Lanes`. Each operation is one LLVM vector instruction, so
the code is vectorised by construction, at whatever register width the CPU has. Lanes never mix:
a frame's result does not depend on the frames beside it.
"""

from torchep.kernels.lanes.arithmetic import (
    abs2,
    cast,
    conj,
    constant,
    imag,
    join,
    lane,
    mask_bits,
    mask_of,
    maximum,
    minimum,
    real,
    where,
    widen,
)
from torchep.kernels.lanes.columns import load, store, transpose
from torchep.kernels.lanes.elementary import exp, log
from torchep.kernels.lanes.indexing import gather, prefetch, scatter
from torchep.kernels.lanes.memory import numbers, zeros
from torchep.kernels.lanes.model import LANES

__all__ = [
    "LANES",
    "abs2",
    "cast",
    "conj",
    "constant",
    "exp",
    "gather",
    "imag",
    "join",
    "lane",
    "load",
    "log",
    "mask_bits",
    "mask_of",
    "maximum",
    "minimum",
    "numbers",
    "prefetch",
    "real",
    "scatter",
    "store",
    "transpose",
    "where",
    "widen",
    "zeros",
]
