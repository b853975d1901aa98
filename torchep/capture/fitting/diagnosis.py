"""Signs, within the pilots, that one fixed linear channel does not describe the recording."""

import numpy as np

_BLOCKS = 8


def describe_misfit(errors: np.ndarray, symbols: np.ndarray) -> tuple[str | None, float]:
    """Test white `errors` [N, R] of unit variance against the `symbols` [N, L] behind each row.

    Return what is wrong, if anything, and the error energy that a steady drift explains.
    """
    count, branches = errors.shape
    spread = np.sqrt(1 if np.iscomplexobj(errors) else 2)  # of |error|²
    ramp = np.linspace(-1, 1, count)[:, None] * symbols
    drift = np.sum(np.abs(ramp @ np.linalg.lstsq(ramp, errors)[0]) ** 2)
    by_chance = symbols.shape[1] * branches
    drift -= by_chance
    # It must be beyond chance, and large enough to matter.
    changes = drift > 0.05 * count + 8 * spread * np.sqrt(by_chance)
    finding = "the channel changes along the pilots" if changes else None
    return describe_unevenness(errors) or finding, drift


def describe_unevenness(errors: np.ndarray) -> str | None:
    """Where white `errors` [N, R] of unit variance are far larger than elsewhere, if they are."""
    count, branches = errors.shape
    spread = np.sqrt(1 if np.iscomplexobj(errors) else 2)  # of |error|²
    powers = [block.mean() for block in np.array_split(np.sum(np.abs(errors) ** 2, 1), _BLOCKS)]
    if np.ptp(powers) <= 1 + 6 * spread * np.sqrt(branches * _BLOCKS / count):
        return None
    first = np.argmax(powers) * 100 // _BLOCKS
    ratio = 10 * np.log10(max(powers) / max(min(powers), 1e-30))
    return f"the fit is {ratio:.0f} dB worse {first}% into the pilots than elsewhere"


def carrier_offset(rows: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The carrier offset of complex `rows` [N, R] in cycles a row, given a fixed fit's `errors`.

    Also return the error energy that it explains, in units of the errors' variance.
    """
    model = rows - errors
    model = model - model.mean(0)
    size = 2 ** int(np.ceil(np.log2(64 * len(rows))))
    spectrum = np.abs(np.fft.fft(np.sum((model + errors) * model.conj(), 1), size)) ** 2
    peak = int(spectrum.argmax())
    explained = (spectrum[peak] - spectrum[0]) / np.sum(np.abs(model) ** 2)
    return float(np.fft.fftfreq(size)[peak]), float(explained / np.mean(np.abs(errors) ** 2))
