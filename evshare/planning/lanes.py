"""Lets compiled code work on LANES futures in one machine instruction, and on one future with the same source.

`get` reads an entry of a flat array as a number, and a row of a [n, LANES] float32 array as a vector. Both can be
added, subtracted, multiplied and clipped, and a number stands for itself in every lane. numba would not vectorise so
short a loop by itself, and took five times as long.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from evshare.arrays import Floats

LANES = 16


def aligned(rows: Floats) -> Floats:
    """A float32 copy of [n, LANES], in which each row is one line of the processor's cache."""
    room = np.empty(rows.size + LANES, np.float32)
    first = -room.ctypes.data // room.itemsize % LANES
    copy = room[first : first + rows.size].reshape(rows.shape)
    copy[:] = rows
    return copy


def get(array: Floats, i: Any) -> Any:
    return array[i].copy()


def put(array: Floats, i: Any, value: Any) -> None:
    array[i] = value


def clip(value: Any, low: Any, high: Any) -> Any:
    return np.clip(value, low, high)


def total(value: Any) -> Any:
    """The sum over the lanes."""
    return np.sum(value)


class _Vector(types.Type):
    pass


_VECTOR, _IR = _Vector("lanes"), ir.VectorType(ir.FloatType(), LANES)
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IR))


def _operation(result: Any, write: Callable[..., Any]) -> Callable[..., Any]:
    """The typing of an intrinsic on vectors. `write` takes LLVM's builder, and the arguments as vectors."""

    def spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if kind == _VECTOR:
            return value
        number = context.cast(builder, value, kind, types.float32)
        return _shuffled(builder, builder.insert_element(_IR(None), number, ir.IntType(32)(0)), [0] * LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return write(
            builder, *(spread(context, builder, *each) for each in zip(signature.args, values, strict=True))
        )

    return lambda *kinds: (result(*kinds), generate)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), LANES)(order))


def _clipped(builder: Any, value: Any, low: Any, high: Any) -> Any:
    value = builder.select(builder.fcmp_ordered(">", value, low), value, low)
    return builder.select(builder.fcmp_ordered("<", value, high), value, high)


def _summed(builder: Any, vector: Any) -> Any:
    for bit in range(LANES.bit_length() - 1):
        vector = builder.fadd(vector, _shuffled(builder, vector, [k ^ 1 << bit for k in range(LANES)]))
    return builder.extract_element(vector, ir.IntType(32)(0))


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start = context.make_array(signature.args[0])(context, builder, values[0]).data
    i = context.cast(builder, values[1], signature.args[1], types.uintp)
    return builder.bitcast(builder.gep(start, [builder.mul(i, i.type(LANES))]), _IR.as_pointer())


@intrinsic
def _load(_: Any, array: Any, i: Any) -> Any:
    return _VECTOR(array, i), lambda *call: call[1].load(_row(*call), align=4)


@intrinsic
def _store(_: Any, array: Any, i: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _row(context, builder, signature, values), align=4)

    return types.void(array, i, value), generate


_clip = intrinsic(lambda _, value, low, high: _operation(_VECTOR, _clipped)(value, low, high))
_total = intrinsic(lambda _, value: _operation(types.float32, _summed)(value))
_ROWS = types.Array(types.float32, 2, "C")

overload(get)(
    lambda array, i: (lambda array, i: _load(array, i)) if array == _ROWS else lambda array, i: array[i]
)
overload(total)(lambda value: (lambda value: _total(value)) if value == _VECTOR else lambda value: value)


@overload(put)
def _put(array: Floats, i: Any, value: Any) -> Any:
    def put_row(array: Floats, i: Any, value: Any) -> None:
        _store(array, i, value)

    return put_row if array == _ROWS else put


@overload(clip)
def _any_clip(value, low, high):  # type: ignore[no-untyped-def]
    if _VECTOR in (value, low, high):
        return lambda value, low, high: _clip(value, low, high)
    return lambda value, low, high: min(max(value, low), high)


def _teach(operation: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    apply = intrinsic(lambda _, a, b: _operation(_VECTOR, instruction)(a, b))
    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if _VECTOR in (a, b) else None)


_teach(operator.add, ir.IRBuilder.fadd)
_teach(operator.sub, ir.IRBuilder.fsub)
_teach(operator.mul, ir.IRBuilder.fmul)
