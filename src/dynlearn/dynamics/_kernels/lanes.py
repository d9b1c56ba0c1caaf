"""Vector registers as values in compiled code, for loops that the compiler would not vectorise.

A *line* is two registers' worth of numbers, each in a *lane* of its own. An array `[lines, lanes]`
is read and written a line at a time, and a flat one a number at a time, so one kernel serves a
block of states and a single one. Lines take + − * / with each other and with numbers. Nothing here
checks an index.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Those of the processor that Numba compiles for, which NUMBA_CPU_NAME can make another than this.
_FEATURES = getattr(config, "CPU_FEATURES", None)
AVX512 = "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES)
LINE_BYTES = 128 if AVX512 else 64  # two registers


class Line(types.Type):
    def __init__(self, dtype: Any, count: int = 1) -> None:
        self.dtype, self.lanes = dtype, count * 8 * LINE_BYTES // dtype.bitwidth
        super().__init__(f"Line({dtype}, {count})")


@register_model(Line)
class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Line) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.lanes))


def _item(array: Any) -> Any:
    return Line(array.dtype) if array.ndim == 2 else array.dtype


def _cast(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """A number becomes a line by being repeated."""
    if given == wanted or not isinstance(wanted, Line):
        return context.cast(builder, value, given, wanted)
    empty, whole = ir.Constant(context.get_value_type(wanted), None), ir.IntType(32)
    one = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), whole(0))
    return _shuffled(builder, one, one, [0] * wanted.lanes)


def _address(context: Any, builder: Any, kind: Any, array: Any, i: Any, item: Any) -> Any:
    lanes = Line(kind.dtype).lanes if kind.ndim == 2 else 1
    data = context.make_array(kind)(context, builder, array).data
    place = builder.gep(data, [builder.mul(i, i.type(lanes))], inbounds=True)
    return builder.bitcast(place, context.get_value_type(item).as_pointer())


@intrinsic
def _get(typing_context: Any, array: Any, i: Any) -> Any:
    """array[i]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _address(context, builder, array, args[0], args[1], _item(array))
        return builder.load(place, align=4)

    return _item(array)(array, types.intp), generate


@intrinsic
def _get_like(typing_context: Any, array: Any, i: Any, like: Any) -> Any:
    """As many lines from array[i] on as `like` is long."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], like), align=4)

    return like(array, types.intp, like), generate


@intrinsic
def _lane(typing_context: Any, array: Any, i: Any, j: Any) -> Any:
    """The number that lies j places after the start of array[i]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = _address(context, builder, array, args[0], args[1], array.dtype)
        return builder.load(builder.gep(start, [args[2]], inbounds=True))

    return array.dtype(array, types.intp, types.intp), generate


@intrinsic
def _put(typing_context: Any, array: Any, i: Any, value: Any) -> Any:
    """array[i] = value. In a flat array, a line fills the places from i on."""
    item = value if isinstance(value, Line) else _item(array)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = _address(context, builder, array, args[0], args[1], item)
        builder.store(_cast(context, builder, args[2], value, item), place, align=4)

    return types.void(array, types.intp, value), generate


@intrinsic
def _filled(typing_context: Any, array: Any, value: Any) -> Any:
    """A number as an item of this array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _cast(context, builder, args[1], value, _item(array))

    return _item(array)(array, value), generate


def _function(name: str) -> Any:
    @intrinsic
    def function(typing_context: Any, x: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            suffix = f"v{x.lanes}f{x.dtype.bitwidth}" if isinstance(x, Line) else f"f{x.bitwidth}"
            kind = ir.FunctionType(args[0].type, [args[0].type])
            found = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
            return builder.call(found, args)

        return x(x), generate

    return function


@intrinsic
def _where_less(typing_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` if a < b, else `otherwise`, which is also what a NaN gives. It sets the type."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        left, right, *choices = (_cast(context, builder, *pair, otherwise) for pair in pairs)
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return otherwise(a, b, then, otherwise), generate


def _shuffled(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    chosen = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(a, b, chosen)


@intrinsic
def _joined(typing_context: Any, a: Any, b: Any) -> Any:
    """Two lines as one of twice the length."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffled(builder, args[0], args[1], range(2 * a.lanes))

    return Line(a.dtype, 2)(a, b), generate


@intrinsic
def _halves(typing_context: Any, pair: Any) -> Any:
    """The two lines that `joined` took."""
    half = Line(pair.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = (range(half.lanes), range(half.lanes, pair.lanes))
        lines = [_shuffled(builder, args[0], args[0], part) for part in parts]
        return context.make_tuple(builder, signature.return_type, lines)

    return types.UniTuple(half, 2)(pair), generate


def _define(symbol: Any, instruction: str) -> None:
    @type_callable(symbol)
    def result(context: Any) -> Any:
        return lambda a, b: next((x for x in (a, b) if isinstance(x, Line)), None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        lines = [_cast(context, builder, *pair, signature.return_type) for pair in pairs]
        return getattr(builder, instruction)(*lines, flags=["contract"])

    for kinds in ((Line, Line), (Line, types.Number), (types.Number, Line)):
        lower_builtin(symbol, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)

# Compiled code calls these without their first argument, which a type checker cannot know.
get: Any = _get
get_like: Any = _get_like
lane: Any = _lane
put: Any = _put
where_less: Any = _where_less
filled: Any = _filled
joined: Any = _joined
halves: Any = _halves
sin, cos = _function("sin"), _function("cos")
