"""Operators, comparisons and conversions on lanes. The functions run inside kernels only."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchep.kernels.lanes.model import LANES, Lanes, Mask, Parts, common_type, define, merge, split

# Fused multiply-add is the one liberty taken: infinities and NaNs keep their meaning.
FUSE = ("contract",)
_PAIRS = [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]


def _matched(a: Parts, b: Parts) -> list[tuple[Any, Any]]:
    """Corresponding parts, with a zero for a missing imaginary one."""
    zero = a[0].type(None)
    return list(zip([*a, zero], [*b, zero], strict=False))[: max(len(a), len(b))]


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.fadd(x, y, flags=FUSE) for x, y in _matched(a, b)]


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return [builder.fsub(x, y, flags=FUSE) for x, y in _matched(a, b)]


def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    terms = [builder.fmul(x, y, flags=FUSE) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return [
        builder.fsub(terms[0], terms[3], flags=FUSE),
        builder.fadd(terms[1], terms[2], flags=FUSE),
    ]


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    (divisor,) = b
    return [builder.fdiv(x, divisor) for x in a]


def _comparison(symbol: str) -> Callable[..., Parts]:
    return lambda builder, a, b: [builder.fcmp_ordered(symbol, a[0], b[0])]


def _logic(name: str) -> Callable[..., Parts]:
    return lambda builder, a, b: [getattr(builder, name)(a, b)]


def _extreme(symbol: str) -> Callable[..., Parts]:
    return lambda builder, a, b: [
        builder.select(builder.fcmp_ordered(symbol, a[0], b[0]), a[0], b[0])
    ]


def _name(name: str) -> Callable[..., Any]:
    def stub(*arguments: Any) -> Any:
        raise TypeError(f"{name} can be called inside a kernel only")

    stub.__name__ = stub.__qualname__ = name
    return stub


def _same(a: Any) -> Lanes | None:
    return a if isinstance(a, Lanes) else None


def _real_type(a: Any) -> Lanes | None:
    return a.real if isinstance(a, Lanes) else None


def _pair_type(a: Any, b: Any) -> Lanes | None:
    return common_type(a, b)


def _abs2(builder: Any, a: Parts) -> Parts:
    squares = [builder.fmul(x, x, flags=FUSE) for x in a]
    return squares if len(a) == 1 else [builder.fadd(*squares, flags=FUSE)]


for _operators, _generate in (
    ((operator.add, operator.iadd), _add),
    ((operator.sub, operator.isub), _subtract),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv, operator.itruediv), _divide),
):
    for _operator in _operators:
        define(_operator, _PAIRS, _pair_type, _generate)

for _operator, _symbol in ((operator.lt, "<"), (operator.gt, ">"), (operator.eq, "==")):
    define(_operator, _PAIRS, lambda a, b: common_type(a, b) and Mask(), _comparison(_symbol))

for _operator, _method in ((operator.and_, "and_"), (operator.or_, "or_"), (operator.xor, "xor")):
    define(_operator, [(Mask, Mask)], lambda a, b: a if a == b == Mask() else None, _logic(_method))

define(operator.neg, [(Lanes,)], _same, lambda builder, a: [builder.fneg(x) for x in a])

abs2, conj, constant, imag, maximum, minimum, real, where = map(
    _name, ("abs2", "conj", "constant", "imag", "maximum", "minimum", "real", "where")
)
define(abs2, [(Lanes,)], _real_type, _abs2)
define(conj, [(Lanes,)], _same, lambda builder, a: [a[0], *map(builder.fneg, a[1:])])
define(real, [(Lanes,)], _real_type, lambda builder, a: a[:1])
define(imag, [(Lanes,)], _real_type, lambda builder, a: a[1:] or [a[0].type(None)])
define(maximum, _PAIRS, _pair_type, _extreme(">"))
define(minimum, _PAIRS, _pair_type, _extreme("<"))
# constant(like, number) repeats a real number, in the type of `like`.
define(
    constant,
    [(Lanes, types.Number)],
    _pair_type,
    lambda builder, like, number: [part for _, part in _matched(like, number)],
)
define(
    where,
    [(Mask, *pair) for pair in _PAIRS],
    lambda mask, a, b: common_type(a, b),
    lambda builder, mask, a, b: [builder.select(mask, x, y) for x, y in _matched(a, b)],
)


def resize(builder: Any, vector: Any, target: Lanes) -> Any:
    """`vector` in the precision of `target`."""
    if vector.type == target.vector:
        return vector
    return (builder.fpext if target.bits == 64 else builder.fptrunc)(vector, target.vector)


def _conversion(value: Lanes, bits: int) -> tuple[Lanes, Any]:
    result = Lanes(bits, value.is_complex)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = split(context, builder, values[0], value, value)
        return merge(builder, [resize(builder, part, result) for part in parts])

    return result, generate


@intrinsic
def widen(typing: Any, value: Any) -> Any:
    """`value` in float64."""
    result, generate = _conversion(value, 64)
    return result(value), generate


@intrinsic
def cast(typing: Any, value: Any, like: Any) -> Any:
    """`value` in the precision of `like`."""
    result, generate = _conversion(value, like.bits)
    return result(value, like), generate


@intrinsic
def join(typing: Any, real_part: Any, imaginary_part: Any, like: Any) -> Any:
    """real_part + j·imaginary_part where `like` is complex, and real_part where it is real."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return merge(builder, list(values[: 1 + like.is_complex]))

    return Lanes(real_part.bits, like.is_complex)(real_part, imaginary_part, like), generate


@intrinsic
def lane(typing: Any, value: Any, index: Any) -> Any:
    """One number of a real value."""
    return value.scalar(value, types.intp), lambda _, builder, __, x: builder.extract_element(*x)


@intrinsic
def mask_bits(typing: Any, mask: Any) -> Any:
    """The mask as an integer, lane i in bit i."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def mask_of(typing: Any, bits: Any) -> Any:
    """The inverse of `mask_bits`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low = builder.trunc(values[0], ir.IntType(LANES))
        return builder.bitcast(low, ir.VectorType(ir.IntType(1), LANES))

    return Mask()(types.int64), generate
