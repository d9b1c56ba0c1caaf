"""Moves pairs of neighbouring numbers between memory and the lanes of two lines.

A pair is a complex number, or two real ones in a row. Each lane has its own place in memory, so
these transpose. As in `lanes.py`, nothing checks an index.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dynlearn.dynamics._kernels.lanes import Line, _shuffled


def _pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """To the pairs at array[starts[lane] + shift], where those are the first three `args`."""
    kinds, dtype = signature.args, signature.args[0].dtype
    numbers, starts = (context.make_array(kinds[i])(context, builder, args[i]).data for i in (0, 1))
    shifted = builder.gep(numbers, [args[2]])
    pair = ir.VectorType(context.get_value_type(dtype), 2).as_pointer()
    lanes = (builder.gep(starts, [args[2].type(i)]) for i in range(Line(dtype).lanes))
    return [builder.bitcast(builder.gep(shifted, [builder.load(x)]), pair) for x in lanes]


@intrinsic
def _get_pairs(typing_context: Any, array: Any, starts: Any, shift: Any) -> Any:
    """The lines array[starts + shift] and array[starts + shift + 1]."""
    line = Line(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.load(x, align=4) for x in _pointers(context, builder, signature, args)]
        while len(parts) > 1:
            halves = zip(parts[::2], parts[1::2], strict=True)
            parts = [_shuffled(builder, a, b, range(2 * a.type.count)) for a, b in halves]
        (whole,) = parts
        lines = [_shuffled(builder, whole, whole, range(i, 2 * line.lanes, 2)) for i in (0, 1)]
        return context.make_tuple(builder, signature.return_type, lines)

    return types.UniTuple(line, 2)(array, starts, types.intp), generate


@intrinsic
def _put_pairs(typing_context: Any, array: Any, starts: Any, shift: Any, a: Any, b: Any) -> Any:
    """array[starts + shift] = a, and array[starts + shift + 1] = b."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for i, place in enumerate(_pointers(context, builder, signature, args)):
            builder.store(_shuffled(builder, args[3], args[4], [i, a.lanes + i]), place, align=4)

    return types.void(array, starts, types.intp, a, b), generate


get_pairs: Any = _get_pairs
put_pairs: Any = _put_pairs
