"""A numba type for one number of many scenarios, side by side in vector registers.

numba vectorises a loop only when it can prove that its arrays do not overlap, and then keeps no
value in a register from one loop to the next. Arithmetic on `Lanes` is vector code by construction,
and LLVM fits it to whatever registers the machine has.

The usual operators work lane by lane. A scalar operand takes the type of the lanes, so nothing ever
widens, and integers wrap. Lanes come from, and go to, the array fields of records.

A product that is added or subtracted is fused here, where the machine can do that. Left to LLVM,
the choice of product would vary between compilations, and the last bit with it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any  # in annotations; it exists only inside compiled code

# By operator: the builder's method for floats, for signed and for unsigned integers.
_ARITHMETIC = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "truediv": ("fdiv", None, None),
    "lshift": (None, "shl", "shl"),
    "rshift": (None, "ashr", "lshr"),
    "and": (None, "and_", "and_"),
    "or": (None, "or_", "or_"),
    "xor": (None, "xor", "xor"),
}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}


class _Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype} x {width})")


def _kind(of: Any) -> int:
    """Return the column of _ARITHMETIC for lanes or for a number."""
    dtype = getattr(of, "dtype", of)
    return 0 if dtype in types.real_domain else 1 if dtype in types.signed_domain else 2


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _common(*operands: Any) -> _Vector | None:
    """Return the one type of lanes among `operands`, if the others are scalars."""
    vectors = {one for one in operands if not isinstance(one, types.Number | types.Boolean)}
    only = vectors.pop() if len(vectors) == 1 else None
    return only if isinstance(only, _Vector) else None


def _widened(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """Return lanes as they are, and a scalar as the type `wanted`, which may be in every lane."""
    if isinstance(given, _Vector) or not isinstance(wanted, _Vector):
        return context.cast(builder, value, given, wanted)
    blank, index = context.get_value_type(wanted)(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(
        blank, context.cast(builder, value, given, wanted.dtype), index(0)
    )
    return builder.shuffle_vector(first, blank, ir.VectorType(index, wanted.width)(None))


def _binary(
    function: Any, emit: Callable[..., Any], *, is_test: bool = False, takes_scalars: bool = False
) -> None:
    """Teach numba `function` on lanes. `emit` takes the builder, the kind and both operands."""

    def typer(typing: Any) -> Callable[[Any, Any], Any]:
        def result(left: Any, right: Any) -> Any:
            if vector := _common(left, right):
                return _Vector(types.boolean, vector.width) if is_test else vector
            return typing.unify_pairs(left, right) if takes_scalars else None

        return result

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = _common(*signature.args) or signature.return_type
        pairs = zip(values, signature.args, strict=True)
        return emit(
            builder, _kind(wanted), *(_widened(context, builder, *p, wanted) for p in pairs)
        )

    type_callable(function)(typer)
    for scalar in (types.Number, types.Boolean):
        lower_builtin(function, _Vector, scalar)(lower)
        lower_builtin(function, scalar, _Vector)(lower)
    lower_builtin(function, _Vector, _Vector)(lower)
    if takes_scalars:  # numba's own min and max are slow to compile
        lower_builtin(function, types.Number, types.Number)(lower)


def _arithmetic(methods: tuple[str | None, ...]) -> Callable[..., Any]:
    def emit(builder: Any, kind: int, left: Any, right: Any) -> Any:
        if methods[kind] in ("fadd", "fsub"):
            signed = builder.fneg if methods[kind] == "fsub" else lambda value: value
            if getattr(right, "opname", None) == "fmul":
                return _call(builder, "fmuladd", signed(right.operands[0]), right.operands[1], left)
            if getattr(left, "opname", None) == "fmul":
                return _call(builder, "fmuladd", *left.operands, signed(right))
        return getattr(builder, methods[kind] or "")(left, right)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    methods = ("fcmp_ordered", "icmp_signed", "icmp_unsigned")
    return lambda builder, kind, left, right: getattr(builder, methods[kind])(symbol, left, right)


def _choice(symbol: str) -> Callable[..., Any]:
    """Return what emits the left operand where it wins, and else, or with NaN, the right."""
    wins = _comparison(symbol)
    return lambda builder, kind, *both: builder.select(wins(builder, kind, *both), *both)


for _name, _methods in _ARITHMETIC.items():
    _binary(getattr(operator, f"__{_name}__"), _arithmetic(_methods))
    _binary(getattr(operator, f"__i{_name}__"), _arithmetic(_methods))
for _name, _symbol in _COMPARISONS.items():
    _binary(getattr(operator, _name), _comparison(_symbol), is_test=True)


def smaller(left: Lanes, right: Lanes) -> Lanes:
    """Return the smaller in each lane, or of two numbers; `right` where either is NaN."""
    return left if left < right else right


def larger(left: Lanes, right: Lanes) -> Lanes:
    """Return the larger in each lane, or of two numbers; `right` where either is NaN."""
    return left if left > right else right


_binary(smaller, _choice("<"), takes_scalars=True)
_binary(larger, _choice(">"), takes_scalars=True)


def _field(field: Any) -> _Vector:
    if not isinstance(field, types.NestedArray):  # only these have their length in their type
        raise TypeError(f"{field} is not an array field of a record")
    return _Vector(field.dtype, field.shape[0])


def _address(context: Any, builder: Any, field: Any, value: Any) -> Any:
    data = context.make_array(field)(context, builder, value).data
    return builder.bitcast(data, context.get_value_type(_field(field)).as_pointer())


@intrinsic
def load(typing: Any, field: Any) -> Any:
    """Return an array field of a record as lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, field, values[0]), align=1)

    return _field(field)(field), emit


@intrinsic
def store(typing: Any, field: Any, value: Any) -> Any:
    """Write lanes, or one scalar to every lane, to an array field of a record."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes = _widened(context, builder, values[1], value, _field(field))
        builder.store(lanes, _address(context, builder, field, values[0]), align=1)

    return (types.void(field, value), emit) if _common(_field(field), value) else None


@intrinsic
def filled(typing: Any, like: Any, value: Any) -> Any:
    """Return lanes of the type of `like`, each with `value`."""
    return like(like, value), lambda c, builder, _, values: _widened(
        c, builder, values[1], value, like
    )


@intrinsic
def where(typing: Any, test: Any, yes: Any, no: Any) -> Any:
    """Return `yes` in the lanes where `test` holds, and else `no`. Two scalars keep their type."""
    result = _common(yes, no) or _Vector(yes, test.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], (yes, no), strict=True)
        return builder.select(values[0], *(_widened(context, builder, *p, result) for p in pairs))

    return result(test, yes, no), emit


@intrinsic
def count(typing: Any, test: Any) -> Any:
    """Return the number of lanes in which `test` holds."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = builder.bitcast(values[0], ir.IntType(test.width))
        return builder.ctpop(builder.zext(word, ir.IntType(64)))

    return types.int64(test), emit


@intrinsic
def converted(typing: Any, lanes: Any, like: Any) -> Any:
    """Return the values in another type: a numpy type, or that of a record's field.

    Integers count as signed, and floats are cut towards zero.
    """
    result = _Vector(like.dtype, lanes.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if result == lanes:
            return values[0]
        from_float = builder.fptosi if _kind(result) else builder.fpext
        method = builder.sitofp if _kind(lanes) else from_float
        return method(values[0], context.get_value_type(result))

    return result(lanes, like), emit


@intrinsic
def viewed(typing: Any, lanes: Any, dtype: Any) -> Any:
    """Return the same bits as a numpy type. One of half the size has twice the lanes."""
    result = _Vector(dtype.dtype, lanes.width * lanes.dtype.bitwidth // dtype.dtype.bitwidth)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(lanes, dtype), emit


def _call(builder: Any, name: str, *values: Any) -> Any:
    """Call one of LLVM's own functions, whose result has the type of its first argument."""
    result = values[0].type
    if "." not in name:  # one that exists for every type
        name += f".v{result.count}{result.element.intrinsic_name}"
    shape = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}")
    return builder.call(function, values)


def _float_function(name: str) -> Any:
    def function(typing: Any, lanes: Any) -> Any:
        return lanes(lanes), lambda context, builder, _, values: _call(builder, name, *values)

    function.__name__ = name
    return intrinsic(function)


root, magnitude = _float_function("sqrt"), _float_function("fabs")


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """Return the sum of floats over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, width, index = values[0], lanes.width, ir.IntType(32)
        while width := width // 2:
            halves = (ir.VectorType(index, width)([*range(i, i + width)]) for i in (0, width))
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in halves))
        return builder.extract_element(value, index(0))

    return lanes.dtype(lanes), emit


@intrinsic
def taken(typing: Any, field: Any, index: Any) -> Any:
    """Return `field[index]` and `field[index + 1]`, of float32."""
    lanes, word = _Vector(field.dtype, index.width), ir.IntType(32)

    def by_shuffles(builder: Any, table: Any, places: Any, out: Any) -> Any:
        # AVX-512 can shuffle a short table faster than it can load from it lane by lane.
        for first in range(0, field.shape[0] - 1, 16):
            part = builder.bitcast(builder.gep(table, [word(first)]), out.type.as_pointer())
            found = _call(builder, "x86.avx512.permvar.sf.512", builder.load(part, align=1), places)
            is_here = builder.icmp_signed(">=", places, places.type([first] * 16))
            out = builder.select(is_here, found, out)
        return out

    def by_loads(builder: Any, table: Any, places: Any, out: Any) -> list[Any]:
        # One load of twice the size brings both neighbours.
        pairs, width = ir.VectorType(ir.DoubleType(), index.width)(None), index.width
        for lane in map(word, range(width)):
            place = builder.zext(builder.extract_element(places, lane), ir.IntType(64))
            address = builder.bitcast(builder.gep(table, [place]), ir.DoubleType().as_pointer())
            pairs = builder.insert_element(pairs, builder.load(address, align=1), lane)
        both = builder.bitcast(pairs, ir.VectorType(out.type.element, 2 * width))
        orders = (ir.VectorType(word, width)([*range(i, 2 * width, 2)]) for i in (0, 1))
        return [builder.shuffle_vector(both, both, order) for order in orders]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = context.make_array(field)(context, builder, values[0]).data
        out = context.get_value_type(lanes)(None)
        has_shuffle = "+avx512f" in context.codegen().magic_tuple()[2]
        if has_shuffle and index.width == 16 and field.shape[0] % 16 == 1:
            tables = table, builder.gep(table, [word(1)])
            found = [by_shuffles(builder, one, values[1], out) for one in tables]
        else:
            found = by_loads(builder, table, values[1], out)
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(lanes, 2)(field, index), emit
