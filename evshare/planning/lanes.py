"""Lets compiled code work on all futures as one vector, and on one future with the same source.

`get` reads an entry of a flat array as a number, and one of an array that `to_lanes` made as a vector. Both can be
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

LANES = 16  # of the narrowest vector, which is one line of the processor's cache


def zero_lanes(n: int, futures: int) -> Floats:
    """Aligned float32 zeros, as [n, LANES], [n, 2, LANES], [n, 2, 2, LANES] ...

    numba knows an array's number of axes and not their lengths, so the axes tell it how wide a vector is.
    """
    doublings = ((futures - 1) // LANES).bit_length()
    size = n * (LANES << doublings)
    room = np.zeros(size + LANES, np.float32)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + size].reshape(n, *[2] * doublings, LANES)


def to_lanes(rows: Floats) -> Floats:
    """A copy of [n, future], padded with zeros."""
    copy = zero_lanes(*rows.shape)
    from_lanes(copy, rows.shape[1])[:] = rows
    return copy


def from_lanes(vectors: Floats, futures: int) -> Floats:
    """[n, future]"""
    return vectors.reshape(len(vectors), -1)[:, :futures]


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
    def __init__(self, lanes: int) -> None:
        super().__init__(f"lanes{lanes}")
        self.llvm = ir.VectorType(ir.FloatType(), lanes)


register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def _vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _Vector)), None)


def _operation(write: Callable[..., Any], *kinds: Any, result: Any = None) -> Any:
    """The typing of an intrinsic on vectors. `write` takes LLVM's builder, and the arguments as vectors."""
    vector = _vector_among(*kinds)

    def spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if kind == vector:
            return value
        number = context.cast(builder, value, kind, types.float32)
        first = builder.insert_element(vector.llvm(None), number, ir.IntType(32)(0))
        return _shuffled(builder, first, [0] * vector.llvm.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return write(builder, *(spread(context, builder, *each) for each in zip(kinds, values, strict=True)))

    return (result or vector)(*kinds), generate


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(order))(order))


def _clipped(builder: Any, value: Any, low: Any, high: Any) -> Any:
    value = builder.select(builder.fcmp_ordered(">", value, low), value, low)
    return builder.select(builder.fcmp_ordered("<", value, high), value, high)


def _summed(builder: Any, vector: Any) -> Any:
    lanes = vector.type.count
    for bit in range(lanes.bit_length() - 1):
        vector = builder.fadd(vector, _shuffled(builder, vector, [k ^ 1 << bit for k in range(lanes)]))
    return builder.extract_element(vector, ir.IntType(32)(0))


def _entry_of(array: Any) -> _Vector:
    return _Vector(LANES << array.ndim - 2)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start = context.make_array(signature.args[0])(context, builder, values[0]).data
    i = context.cast(builder, values[1], signature.args[1], types.uintp)
    return builder.gep(builder.bitcast(start, _entry_of(signature.args[0]).llvm.as_pointer()), [i])


@intrinsic
def _load(_: Any, array: Any, i: Any) -> Any:
    return _entry_of(array)(array, i), lambda *call: call[1].load(_address(*call), align=4)


@intrinsic
def _store(_: Any, array: Any, i: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, i, value), generate


def _has_lanes(array: Any) -> bool:
    return array.ndim > 1 and array.dtype == types.float32 and array.layout == "C"


_clip = intrinsic(lambda _, value, low, high: _operation(_clipped, value, low, high))
_total = intrinsic(lambda _, value: _operation(_summed, value, result=types.float32))

overload(get)(
    lambda array, i: (lambda array, i: _load(array, i)) if _has_lanes(array) else lambda array, i: array[i]
)
overload(total)(lambda value: (lambda value: _total(value)) if _vector_among(value) else lambda value: value)


@overload(put)
def _put(array: Floats, i: Any, value: Any) -> Any:
    def put_vector(array: Floats, i: Any, value: Any) -> None:
        _store(array, i, value)

    return put_vector if _has_lanes(array) else put


@overload(clip)
def _any_clip(value, low, high):  # type: ignore[no-untyped-def]
    if _vector_among(value, low, high):
        return lambda value, low, high: _clip(value, low, high)
    return lambda value, low, high: min(max(value, low), high)


def _teach(operation: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    apply = intrinsic(lambda _, a, b: _operation(instruction, a, b))
    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if _vector_among(a, b) else None)


_teach(operator.add, ir.IRBuilder.fadd)
_teach(operator.sub, ir.IRBuilder.fsub)
_teach(operator.mul, ir.IRBuilder.fmul)
