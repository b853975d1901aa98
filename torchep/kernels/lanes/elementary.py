"""exp and log on lanes, to the last few bits. LLVM would call the scalar library for each lane."""

import math
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from torchep.kernels.lanes.arithmetic import FUSE
from torchep.kernels.lanes.model import LANES, Lanes

_MANTISSA = {32: 23, 64: 52}
_BIAS = {32: 127, 64: 1023}
_EXP_RANGE = {32: 80.0, 64: 700.0}
_EXP_TERMS = {32: 8, 64: 14}
_LOG_TERMS = {32: 5, 64: 11}
# ln 2 in two parts; the first has so few bits that its multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.1219444005469058e-4


class _Emitter:
    """Shorthand for the instructions that both functions need."""

    def __init__(self, builder: Any, kind: Lanes) -> None:
        self.builder = builder
        self.floats = kind.vector
        self.integers = ir.VectorType(ir.IntType(kind.bits), LANES)

    def number(self, value: float) -> Any:
        return self.floats([value] * LANES)

    def integer(self, value: int) -> Any:
        return self.integers([value] * LANES)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(a, b, flags=FUSE), c, flags=FUSE)

    def polynomial(self, x: Any, coefficients: list[float]) -> Any:
        total = self.number(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            total = self.multiply_add(total, x, self.number(coefficient))
        return total


@intrinsic
def exp(typing: Any, value: Any) -> Any:
    """eˣ. It is zero below −80 and constant above 80 (700 in float64), so never subnormal."""
    mantissa, limit = _MANTISSA[value.bits], _EXP_RANGE[value.bits]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, (x,) = _Emitter(builder, value), values
        negligible = builder.fcmp_ordered("<", x, emit.number(-limit))
        x = builder.select(negligible, emit.number(-limit), x)
        x = builder.select(builder.fcmp_ordered(">", x, emit.number(limit)), emit.number(limit), x)
        # Adding this constant rounds to an integer and leaves the biased exponent in the low bits.
        rounder = emit.number(1.5 * 2**mantissa + _BIAS[value.bits])
        shifted = emit.multiply_add(x, emit.number(1 / math.log(2)), rounder)
        power = builder.fsub(shifted, rounder)
        rest = emit.multiply_add(power, emit.number(-_LN2_HIGH), x)
        rest = emit.multiply_add(power, emit.number(-_LN2_LOW), rest)
        series = [1 / math.factorial(i) for i in range(_EXP_TERMS[value.bits])]
        scale = builder.shl(builder.bitcast(shifted, emit.integers), emit.integer(mantissa))
        result = builder.fmul(emit.polynomial(rest, series), builder.bitcast(scale, emit.floats))
        return builder.select(negligible, emit.number(0.0), result)

    return value(value), generate


@intrinsic
def log(typing: Any, value: Any) -> Any:
    """The natural logarithm of a positive, finite, normal number."""
    mantissa = _MANTISSA[value.bits]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(builder, value)
        bits = builder.bitcast(values[0], emit.integers)
        # x = 2^power · fraction with the fraction in [√½, √2), where the atanh series is short.
        offset = builder.sub(bits, builder.bitcast(emit.number(math.sqrt(0.5)), emit.integers))
        power = builder.ashr(offset, emit.integer(mantissa))
        fraction_bits = builder.sub(bits, builder.shl(power, emit.integer(mantissa)))
        fraction, one = builder.bitcast(fraction_bits, emit.floats), emit.number(1.0)
        ratio = builder.fdiv(builder.fsub(fraction, one), builder.fadd(fraction, one))
        series = [2 / (2 * i + 1) for i in range(_LOG_TERMS[value.bits])]
        rest = builder.fmul(ratio, emit.polynomial(builder.fmul(ratio, ratio), series))
        return emit.multiply_add(builder.sitofp(power, emit.floats), emit.number(math.log(2)), rest)

    return value(value), generate
