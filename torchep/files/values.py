"""Arrays of samples: joining I and Q, and finding a value that is no measurement."""

import numpy as np

from torchep.files.variables import check_loadable

_CHUNK = 2**18
_OVER_RANGE = 9.89e37, 9.92e37  # SCPI writes infinity as 9.9e37, and NaN as 9.91e37.


def combine(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Return real + j·imaginary, in single precision where that holds both exactly."""
    if any(np.iscomplexobj(part) and part.imag.any() for part in (real, imaginary)):
        raise ValueError("I and Q must be real, got complex values")
    if real.shape != imaginary.shape:
        raise ValueError(f"I and Q must be equally long, got {real.size:,} and {imaginary.size:,}")
    dtype = np.result_type(real.dtype, imaginary.dtype, np.complex64)
    check_loadable(real.shape, dtype.itemsize)
    signal = real.astype(dtype, subok=False)
    signal.imag = imaginary.real
    return signal


def find_invalid(signal: np.ndarray) -> tuple[int, str] | None:
    """Return the first row with a value that is infinite, NaN or over range, and that in words."""
    for first in range(0, len(signal) if signal.dtype.kind in "fc" else 0, _CHUNK):
        chunk = signal[first : first + _CHUNK]
        invalid = ~np.isfinite(chunk)
        for part in (chunk.real, chunk.imag)[: 1 + np.iscomplexobj(chunk)]:
            if part.itemsize > 2 and (large := np.abs(part) > _OVER_RANGE[0]).any():
                invalid |= large & (np.abs(part) < _OVER_RANGE[1])
        if invalid.any():
            value = chunk[invalid][0]
            mark = " (an instrument's mark for over-range)" if np.isfinite(value) else ""
            return first + int(np.nonzero(invalid)[0][0]), f"{value:.3g}{mark}"
    return None
