"""Hand a named tuple of arrays to compiled code as one pointer.

numba unpacks a tuple at each call from Python and copies it at each call between kernels. With
fifty arrays, that took most of a small solve and much of the compilation. Here a tuple is written
once into a table of integers, four to a field: an array's address and shape, or a number. Kernels
use the fields by name as before, and read only those that they need.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from ctrlopt.problem.arrays import IntArray

_SLOTS = 4


def tabulate(fields: Any) -> IntArray:
    """Return the table of a named tuple. It is valid while the tuple's arrays are alive."""
    table = np.zeros((len(fields), _SLOTS), dtype=np.int64)
    for row, value in zip(table, fields, strict=True):
        if isinstance(value, np.ndarray):
            row[: 1 + value.ndim] = value.ctypes.data, *value.shape
        else:
            row[0] = value
    return table


class TableType(types.Type):  # type: ignore[misc]
    """numba's type for the table of a named tuple of C-contiguous arrays and counts.

    numba's cache notices edits only to the file of the function that Python calls. It is keyed on
    types too, so a `version` in the type's name covers the other files.
    """

    def __init__(self, example: Any, version: str) -> None:
        self.fields = {
            name: types.Array(numba.from_dtype(value.dtype), value.ndim, "C")
            if isinstance(value, np.ndarray)
            else types.int64
            for name, value in example._asdict().items()
        }
        super().__init__(f"Table[{type(example).__name__}, {version[:16]}]")


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, table_type: TableType) -> None:
        super().__init__(manager, table_type, ir.IntType(64).as_pointer())


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = TableType

    def generic_resolve(self, table_type: TableType, name: str) -> Any:
        return table_type.fields.get(name)


def _unbox_address(table_type: TableType, address: Any, c: Any) -> Any:
    pointer = c.pyapi.long_as_voidptr(address)
    return NativeValue(c.builder.bitcast(pointer, c.context.get_value_type(table_type)))


def _read_field(context: Any, builder: Any, table_type: TableType, table: Any, name: str) -> Any:
    start, field = _SLOTS * list(table_type.fields).index(name), table_type.fields[name]

    def slot(i: int) -> Any:
        value = builder.load(builder.gep(table, [ir.IntType(64)(start + i)]))
        # The table never changes, so the load may be moved out of loops that write to arrays.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        if i > 0 or not isinstance(field, types.Array):
            # Sizes are not negative, which spares the indices made from them a test of their sign.
            bounds = [ir.IntType(64)(0), ir.IntType(64)(2**40)]
            value.set_metadata("range", builder.module.add_metadata(bounds))
        return value

    if not isinstance(field, types.Array):
        return slot(0)
    element = context.get_data_type(field.dtype)
    shape = [slot(1 + axis) for axis in range(field.ndim)]
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(element))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(field)(context, builder)
    context.populate_array(
        array,
        data=builder.inttoptr(slot(0), element.as_pointer()),
        shape=cgutils.pack_array(builder, shape),
        strides=cgutils.pack_array(builder, strides),
        itemsize=strides[-1],
        meminfo=None,
    )
    return array._getvalue()


register_model(TableType)(_Model)
infer_getattr(_Fields)
unbox(TableType)(_unbox_address)
lower_getattr_generic(TableType)(_read_field)
