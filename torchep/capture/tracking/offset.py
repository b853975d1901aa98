"""A DC offset is no constant in rows that turn or fade, so it is removed at the source."""

from collections.abc import Callable

import numpy as np

_STEADY, _TURNING = 1e-3, 0.1  # the variance of what an offset adds to the rows, over its power


def offset_error(
    waveform: np.ndarray,
    antennas: int,
    whitened: Callable[[np.ndarray], np.ndarray],
    errors: np.ndarray,
    constant: np.ndarray | None,
) -> np.ndarray | None:
    """The offset [A] that is still in the rows, if there is one beyond chance.

    Args:
        waveform: [n, step], what an offset of 1 adds to one antenna's rows.
        whitened: makes of such rows [n, step·A] what they add to the `errors` [m, W] of a fit.
        constant: [W], what that fit took for a constant. If it is given, and the rows hardly turn,
            it counts as offset: the first guess may have been the mean of lopsided data.
    """
    change = np.var(waveform[:, 0]) / np.mean(np.abs(waveform) ** 2)
    constant = constant if change < _TURNING else None
    if constant is None and change < _STEADY:
        return None
    units = np.eye(antennas)
    units = np.vstack([units, 1j * units]) if np.iscomplexobj(waveform) else units
    terms = np.stack([whitened(np.kron(waveform, unit)) for unit in units], -1)
    if constant is None:
        terms -= terms.mean(0)
    else:
        errors = errors + constant
    matrix = terms.reshape(-1, len(units))
    gram, cross = (matrix.conj().T @ matrix).real, (matrix.conj().T @ errors.ravel()).real
    weights = np.linalg.lstsq(gram, cross)[0]
    return weights @ units if weights @ cross > 2 * len(units) + 8 else None
