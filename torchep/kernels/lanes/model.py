"""The `Lanes` and `Mask` types, and how they look to LLVM."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16

# A value during code generation: one vector if real, two if complex.
Parts = list[Any]


class Lanes(types.Type):
    """`LANES` numbers of `bits` precision; real and imaginary parts lie apart."""

    def __init__(self, bits: int, is_complex: bool) -> None:
        self.bits = bits
        self.is_complex = is_complex
        super().__init__(f"lanes_{'complex' if is_complex else 'real'}{bits}")

    @property
    def real(self) -> "Lanes":
        return Lanes(self.bits, False)

    @property
    def scalar(self) -> Any:
        return types.float32 if self.bits == 32 else types.float64

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.bits == 32 else ir.DoubleType(), LANES)


class Mask(types.Type):
    """One truth value a lane."""

    def __init__(self) -> None:
        super().__init__("lanes_mask")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        layout = ir.ArrayType(kind.vector, 2) if kind.is_complex else kind.vector
        super().__init__(manager, kind, layout)


@register_model(Mask)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Mask) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(1), LANES))


def common_type(*kinds: Any) -> Lanes | None:
    """The type of arithmetic on `kinds`. Plain reals take the precision of the lanes."""
    lanes = [kind for kind in kinds if isinstance(kind, Lanes)]
    plain = [kind for kind in kinds if isinstance(kind, types.Float | types.Integer)]
    if len({kind.bits for kind in lanes}) != 1 or len(lanes) + len(plain) != len(kinds):
        return None
    return Lanes(lanes[0].bits, any(kind.is_complex for kind in lanes))


def split(context: Any, builder: Any, value: Any, kind: Any, precision: Lanes) -> Parts:
    """The vectors of `value`; a plain number is repeated in every lane."""
    if isinstance(kind, Lanes):
        return [builder.extract_value(value, i) for i in (0, 1)] if kind.is_complex else [value]
    number = context.cast(builder, value, kind, precision.scalar)
    first = builder.insert_element(precision.vector(ir.Undefined), number, ir.IntType(32)(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))]


def merge(builder: Any, parts: Parts) -> Any:
    """The inverse of `split`."""
    if len(parts) == 1:
        return parts[0]
    pair = builder.insert_value(ir.ArrayType(parts[0].type, 2)(ir.Undefined), parts[0], 0)
    return builder.insert_value(pair, parts[1], 1)


def define(
    function: Any, patterns: list[tuple[Any, ...]], typer: Any, generate: Callable[..., Parts]
) -> None:
    """Teach Numba `function` on lanes: `generate(builder, *parts)` emits its instructions."""
    type_callable(function)(lambda context: typer)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        precision = next((kind for kind in signature.args if isinstance(kind, Lanes)), None)
        operands = [
            value
            if precision is None or isinstance(kind, Mask)
            else split(context, builder, value, kind, precision)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return merge(builder, generate(builder, *operands))

    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)
