"""How a signal lies in its recording: samples a symbol, and the nominal carrier."""

from dataclasses import dataclass

from torchep.checks import check_number, check_positive
from torchep.limits import MAX_SAMPLES_PER_SYMBOL

MAX_OVERSAMPLING = 1000


@dataclass(frozen=True)
class Rates:
    """`carrier` is in cycles a sample. `sample_rate` is in Hz, and only serves messages."""

    samples_per_symbol: float
    carrier: float = 0.0
    sample_rate: float | None = None

    @property
    def is_plain(self) -> bool:
        """The recording can be cut into symbol periods as it is."""
        whole = self.samples_per_symbol % 1 == 0
        return whole and self.samples_per_symbol <= MAX_SAMPLES_PER_SYMBOL and not self.carrier

    def name_rate(self) -> str:
        """The symbol rate, in the terms that the user has."""
        text = f"samples_per_symbol={self.samples_per_symbol:.5g}"
        if self.sample_rate is None:
            return text
        return f"symbol_rate={self.sample_rate / self.samples_per_symbol:.5g} Hz ({text})"

    def name_carrier(self) -> str:
        """The carrier, likewise."""
        if self.sample_rate is None:
            return f"carrier={self.carrier:.4g} times the sample_rate"
        return f"carrier={self.carrier * self.sample_rate:.5g} Hz"


def check_rates(
    samples_per_symbol: float,
    sample_rate: float | None,
    symbol_rate: float | None,
    carrier: float | None,
    is_complex: bool,
) -> Rates:
    """The rates that the arguments of `estimate_channel` describe, for real or complex samples."""
    if sample_rate is not None:
        sample_rate = check_positive("sample_rate", sample_rate)
    name = "samples_per_symbol"
    if symbol_rate is not None:
        symbol_rate = check_positive("symbol_rate", symbol_rate)
        if samples_per_symbol == 1:  # the default
            if sample_rate is None:
                raise ValueError("symbol_rate needs sample_rate, which the recording does not give")
            name, samples_per_symbol = "sample_rate / symbol_rate", sample_rate / symbol_rate
        elif sample_rate is None:
            sample_rate = symbol_rate * check_positive(name, samples_per_symbol)
        elif abs(symbol_rate * check_positive(name, samples_per_symbol) / sample_rate - 1) > 1e-4:
            raise ValueError(
                f"samples_per_symbol must be sample_rate / symbol_rate = "
                f"{sample_rate / symbol_rate:.6g} or left out, got {samples_per_symbol:g}"
            )
    ratio = check_positive(name, samples_per_symbol)
    if abs(ratio - round(ratio)) < 1e-9 * ratio:
        ratio = round(ratio)
    if not 1 <= ratio <= MAX_OVERSAMPLING:
        raise ValueError(
            f"{name} must be from 1 to {MAX_OVERSAMPLING:,}, got {ratio:.6g}"
            + (" (both are in Hz)" if symbol_rate is not None else "")
        )
    if carrier is None or not check_number("carrier", carrier):
        return Rates(ratio, 0.0, sample_rate)
    if sample_rate is None:
        raise ValueError(
            "carrier is in Hz and needs sample_rate, which the recording does not give"
        )
    if abs(carrier) > sample_rate / 2 or (not is_complex and abs(carrier) == sample_rate / 2):
        alias = (carrier + sample_rate / 2) % sample_rate - sample_rate / 2
        raise ValueError(
            f"carrier must lie within half the sample_rate, ±{sample_rate / 2:g} Hz, got "
            f"{carrier:g}; it is the centre within the recording (a signal sampled at {carrier:g} "
            f"Hz appears at {alias:g})"
        )
    return Rates(ratio, carrier / sample_rate, sample_rate)
