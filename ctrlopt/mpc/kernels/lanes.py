"""Eight numbers at a time, in the processor's vector registers.

LLVM vectorises a plain loop for long arrays: on the five to fifty entries that are usual here, it
spends its time on preambles and remainders. These operations take a remainder in one masked step.
Each has a NumPy body, which defines it, and a compiled one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from ctrlopt.problem.arrays import Array

WIDTH = 8


def load(a: Array, start: int, count: int) -> Array:
    """Return up to `count` entries from `start` on, and zeros in the other lanes."""
    part = a[start : start + max(min(count, WIDTH), 0)]
    return np.pad(part, (0, WIDTH - len(part)))


def store(a: Array, start: int, count: int, lanes: Array) -> None:
    """Write up to `count` lanes from `start` on."""
    if count > 0:
        a[start : start + min(count, WIDTH)] = lanes[:count]


def spread(number: float) -> Array:
    """Return a number in every lane."""
    return np.full(WIDTH, number)


def multiply_add(a: Array, b: Array, c: Array) -> Array:
    """Return a·b + c."""
    return a * b + c


def total(lanes: Array) -> float:
    """Return the sum of the lanes."""
    return float(lanes.sum())


def outside(lanes: Array, low: Array, high: Array) -> bool:
    """Return whether any lane is below `low` or above `high`."""
    return bool(((lanes < low) | (lanes > high)).any())


_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32 = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


register_model(_LanesType)(_LanesModel)
_LANES = _LanesType("Lanes")


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments, **options)


def _broadcast(builder: Any, value: Any) -> Any:
    blank = ir.VectorType(value.type, WIDTH)(None)
    first = builder.insert_element(blank, value, _INT32(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INT32, WIDTH)(None))


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """Return the pointer and the mask of a load or a store."""
    array, start, count = values[:3]
    data = context.make_array(signature.args[0])(context, builder, array).data
    pointer = builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())
    lanes = ir.VectorType(_INT32, WIDTH)(list(range(WIDTH)))
    return pointer, builder.icmp_signed(
        "<", lanes, _broadcast(builder, builder.trunc(count, _INT32))
    )


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, mask = _locate(context, builder, signature, values)
    name = f"llvm.masked.load.v{WIDTH}f64.p0"
    return _call(builder, name, _VECTOR, pointer, _INT32(8), mask, _VECTOR(None))


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, mask = _locate(context, builder, signature, values)
    name = f"llvm.masked.store.v{WIDTH}f64.p0"
    _call(builder, name, ir.VoidType(), values[3], pointer, _INT32(8), mask)
    return context.get_dummy_value()


def _spread(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _broadcast(builder, values[0])


def _multiply_add(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.v{WIDTH}f64", _VECTOR, *values)


def _total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    name, number = f"llvm.vector.reduce.fadd.v{WIDTH}f64", _VECTOR.element
    return _call(builder, name, number, number(-0.0), values[0], fastmath=("reassoc",))


def _outside(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    lanes, low, high = values
    flags = builder.or_(
        builder.fcmp_ordered("<", lanes, low), builder.fcmp_ordered(">", lanes, high)
    )
    return _call(builder, f"llvm.vector.reduce.or.v{WIDTH}i1", ir.IntType(1), flags)


def _register(function: Callable[..., Any], lowering: Callable[..., Any], signature: Any) -> None:
    def typer(a: Any, b: Any = None, c: Any = None, d: Any = None) -> Any:
        return signature

    type_callable(function)(lambda context: typer)
    lower_builtin(function, *signature.args)(lowering)


_PLACE = (types.float64[::1], types.int64, types.int64)
_register(load, _load, _LANES(*_PLACE))
_register(store, _store, types.none(*_PLACE, _LANES))
_register(spread, _spread, _LANES(types.float64))
_register(multiply_add, _multiply_add, _LANES(_LANES, _LANES, _LANES))
_register(outside, _outside, types.boolean(_LANES, _LANES, _LANES))
_register(total, _total, types.float64(_LANES))
