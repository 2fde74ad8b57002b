"""Four speed-ups that need numba's and llvmlite's internals. The kernels run without them.

- Views. numba's arrays allow for any strides, negative indices and reference counts, which costs
  time to compile and to run. The kernels need none of those.
- Tables. numba unpacks a tuple at each call from Python and copies it at each call between kernels.
  Here a named tuple is written once into a table of addresses and shapes, and passed as one pointer.
- Linking. numba optimises and assembles each function with all that it calls, again at every level.
  Here an inner kernel is only translated, and is optimised once, with the kernel that Python calls.
- Lanes. LLVM vectorises a loop for long arrays. On the five to fifty entries that are usual here, it
  spends its time on preambles and remainders. The twins of `dense` take a remainder in one masked step.
"""

import ctypes
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, compiler, cpu, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing import templates

from ctrlopt.mpc.kernels import dense
from ctrlopt.mpc.kernels.hints import inlined
from ctrlopt.problem.arrays import Array, IntArray

Function = Callable[..., Any]
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def _register_model(numba_type: type, llvm_type: Function) -> None:
    """Hold the values of a numba type as one LLVM value, whose type is llvm_type(that type)."""

    class Representation(extending.models.PrimitiveModel):  # type: ignore[misc]
        def __init__(self, manager: Any, given: Any) -> None:
            super().__init__(manager, given, llvm_type(given))

    extending.register_model(numba_type)(Representation)


# Views


class ViewType(types.Type):  # type: ignore[misc]
    """A C-contiguous array as its address and lengths. An index is a count or `start:`."""

    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        element = ir.DoubleType() if dtype == types.float64 else _INT64
        self.llvm = ir.LiteralStructType([element.as_pointer(), *[_INT64] * ndim])
        super().__init__(f"View[{dtype}, {ndim}]")

    def __reduce__(self) -> Any:
        return ViewType, (self.dtype, self.ndim)

    def indexed(self, index: Any) -> Any:
        """Return the type of view[index]."""
        parts = index if isinstance(index, types.BaseTuple) else [index]
        ndim = self.ndim - sum(isinstance(part, types.Integer) for part in parts)
        return ViewType(self.dtype, ndim) if ndim else self.dtype


def _locate(builder: Any, signature: Any, view: Any, index: Any) -> list[Any]:
    """Return the address and the lengths of view[index]."""
    (view_type, kinds, *_), offset, kept = signature.args, _INT64(0), []
    pointer, *lengths = cgutils.unpack_tuple(builder, view, 1 + view_type.ndim)
    is_tuple = isinstance(kinds, types.BaseTuple)
    kinds, parts = (kinds, cgutils.unpack_tuple(builder, index)) if is_tuple else ([kinds], [index])
    for axis, length in enumerate(lengths):
        offset = builder.mul(offset, length) if axis else offset
        if axis >= len(parts):
            kept.append(length)
        elif isinstance(kinds[axis], types.Integer):
            offset = builder.add(offset, parts[axis])
        else:
            start = builder.extract_value(parts[axis], 0)
            offset = builder.add(offset, start)
            kept.append(builder.sub(length, start))
    return [builder.gep(pointer, [offset]), *kept]


def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, *lengths = _locate(builder, signature, *values)
    return cgutils.pack_struct(builder, [pointer, *lengths]) if lengths else builder.load(pointer)


def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> None:
    builder.store(values[2], _locate(builder, signature, *values[:2])[0])


def _view_operation(operation: Any, signature: Function, lower: Function, *others: Any) -> None:
    """Define an operation whose first argument is a view. `signature` takes the arguments' types."""

    def typer(view: Any, a: Any = None, b: Any = None) -> Any:
        return signature(view, types.unliteral(a)) if isinstance(view, ViewType) else None

    extending.type_callable(operation)(lambda _: typer)
    extending.lower_builtin(operation, ViewType, *others)(lower)


_register_model(ViewType, lambda view: view.llvm)
_view_operation(operator.getitem, lambda v, i: v.indexed(i)(v, i), _get_item, types.Any)
_view_operation(
    operator.setitem, lambda v, i: types.none(v, i, v.dtype), _set_item, *[types.Any] * 2
)
_view_operation(
    len, lambda v, _: types.int64(v), lambda c, builder, s, v: builder.extract_value(v[0], 1)
)

# Tables

_SLOTS = 4  # for each field: an address or a count, and up to three lengths


def tabulate(fields: Any) -> list[IntArray]:
    """Return the table of a named tuple, then those of the tuples in it. They point to its arrays."""
    slots: list[int] = []
    inner: list[IntArray] = []
    for value in fields:
        if isinstance(value, tuple):
            inner += (tables := tabulate(value))
            value = tables[0]
        elif isinstance(value, ctypes.Structure):
            value = ctypes.addressof(value)
        if isinstance(value, np.ndarray):
            if not (value.flags.c_contiguous and value.itemsize == 8):
                raise TypeError(f"{type(fields).__name__} needs C-contiguous 64-bit arrays")
            slots += (value.ctypes.data, *value.shape, 0, 0)[:_SLOTS]
        else:
            slots += (value, 0, 0, 0)
    return [np.array(slots, dtype=np.int64), *inner]


class TableType(types.Type):  # type: ignore[misc]
    """numba's type for the table of a named tuple of arrays, records, counts and such tuples."""

    def __init__(self, example: Any) -> None:
        self.fields = {name: _field_type(value) for name, value in example._asdict().items()}
        super().__init__(f"Table[{type(example).__name__}]")


def _field_type(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ViewType(numba.from_dtype(value.dtype), value.ndim)
    if isinstance(value, ctypes.Structure):
        return numba.from_dtype(np.dtype(type(value)))
    return TableType(value) if isinstance(value, tuple) else numba.typeof(value)


class _Fields(templates.AttributeTemplate):  # type: ignore[misc]
    key = TableType

    def generic_resolve(self, table_type: TableType, name: str) -> Any:
        return table_type.fields.get(name)


def _unbox_address(table_type: TableType, address: Any, c: Any) -> Any:
    pointer = c.pyapi.long_as_voidptr(address)
    return extending.NativeValue(c.builder.bitcast(pointer, _INT64.as_pointer()))


def _read_field(context: Any, builder: Any, table_type: TableType, table: Any, name: str) -> Any:
    start, field = _SLOTS * list(table_type.fields).index(name), table_type.fields[name]
    slots = []
    for i in range(1 + field.ndim if isinstance(field, ViewType) else 1):
        slots.append(builder.load(builder.gep(table, [_INT64(start + i)])))
        # The table never changes, so the load may be moved out of loops that write to arrays.
        slots[i].set_metadata("invariant.load", builder.module.add_metadata([]))
    if isinstance(field, ViewType):
        pointer = builder.inttoptr(slots[0], field.llvm.elements[0])
        return cgutils.pack_struct(builder, [pointer, *slots[1:]])
    is_count = isinstance(field, types.Integer)
    return slots[0] if is_count else builder.inttoptr(slots[0], context.get_value_type(field))


_register_model(TableType, lambda _: _INT64.as_pointer())
extending.infer_getattr(_Fields)
extending.unbox(TableType)(_unbox_address)
extending.lower_getattr_generic(TableType)(_read_field)

# Linking


class _Unassembled(JITCodeLibrary):  # type: ignore[misc]
    """A library that is only ever linked into others. Without these overrides it is just slower."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.needs = {self: None}  # with the kernels that it calls, at any depth, in a fixed order

    def add_linking_library(self, library: Any) -> None:
        if isinstance(library, _Unassembled):
            self.needs |= library.needs
        else:
            super().add_linking_library(library)

    def add_ir_module(self, module: Any) -> None:
        # Unrolling and inlining would double the time in LLVM, and the hot loops use lanes.
        for function in module.functions:
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("optsize")
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _translate(function: Function, arguments: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    # Without numba's runtime, array views carry no reference counts, which would slow short loops.
    flags.nrt, flags.error_model = False, "numpy"
    flags.forceinline = vars(function).get("inlined", False)
    flags.fastmath = cpu.FastMathOptions(not vars(function).get("unfused") and {"contract"})
    context = cpu_target.target_context
    library = _Unassembled(context.codegen(), function.__name__)
    return compiler.compile_extra(
        cpu_target.typing_context, context, function, arguments, None, flags, {}, library
    )


def link(kernel: Function, function: Function) -> Function:
    """Let compiled code call `function`, a copy of a kernel, or that kernel's twin if it has one."""
    body = _TWINS.get(kernel, function)
    results: dict[tuple[Any, ...], Any] = {}

    class Template(templates.AbstractTemplate):  # type: ignore[misc]
        key = staticmethod(function)

        def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
            arguments = tuple(types.unliteral(argument) for argument in given)
            if arguments not in results:
                results[arguments] = _translate(body, arguments)
            return results[arguments].signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = results[signature.args]
        context.add_linking_libs(result.library.needs)
        # Kernels never raise, so there is no status to pass on.
        return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

    templates.infer_global(function, types.Function(Template))
    extending.lower_builtin(function, types.VarArg(types.Any))(call)
    return function


# Lanes

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_register_model(_LanesType, lambda _: _VECTOR)
_LANES, _PLACE = _LanesType("Lanes"), (ViewType(types.float64, 1), types.int64, types.int64)


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments, **options)


def _operation(signature: Any) -> Callable[[Function], Any]:
    """Make a function of (builder, *values) that emits LLVM into one that kernels can call."""

    def register(emit: Function) -> Any:
        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            given = zip(signature.args, values, strict=True)
            values = [builder.extract_value(v, 0) if t == _PLACE[0] else v for t, v in given]
            return emit(builder, *values) or context.get_dummy_value()

        extending.type_callable(emit)(lambda _: lambda a, b=None, c=None, d=None: signature)
        extending.lower_builtin(emit, *signature.args)(lower)
        return emit

    return register


def _broadcast(builder: Any, value: Any) -> Any:
    blank = ir.VectorType(value.type, WIDTH)(None)
    first = builder.insert_element(blank, value, _INT32(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INT32, WIDTH)(None))


def _masked(builder: Any, data: Any, start: Any, stop: Any) -> tuple[Any, Any, Any]:
    """Return the pointer, the alignment and the mask for up to WIDTH entries of data[start:stop]."""
    pointer = builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())
    count = _broadcast(builder, builder.trunc(builder.sub(stop, start), _INT32))
    lanes = ir.VectorType(_INT32, WIDTH)(list(range(WIDTH)))
    return pointer, _INT32(8), builder.icmp_signed("<", lanes, count)


@_operation(_LANES(*_PLACE))
def load(builder: Any, *place: Any) -> Any:
    """load(a, start, stop) is up to WIDTH entries of a[start:stop], and zeros in the other lanes."""
    return _call(
        builder, f"masked.load.v{WIDTH}f64.p0", _VECTOR, *_masked(builder, *place), _VECTOR(None)
    )


@_operation(types.none(_LANES, *_PLACE))
def store(builder: Any, lanes: Any, *place: Any) -> None:
    _call(builder, f"masked.store.v{WIDTH}f64.p0", ir.VoidType(), lanes, *_masked(builder, *place))


spread = _operation(_LANES(types.float64))(lambda builder, number: _broadcast(builder, number))
times = _operation(_LANES(_LANES, _LANES))(lambda builder, a, b: builder.fmul(a, b))
plus = _operation(_LANES(_LANES, _LANES))(lambda builder, a, b: builder.fadd(a, b))


@_operation(_LANES(_LANES, _LANES, _LANES))
def multiply_add(builder: Any, *lanes: Any) -> Any:
    return _call(builder, f"fmuladd.v{WIDTH}f64", _VECTOR, *lanes)


@_operation(types.float64(_LANES))
def total(builder: Any, lanes: Any) -> Any:
    name, number = f"vector.reduce.fadd.v{WIDTH}f64", _VECTOR.element
    return _call(builder, name, number, number(-0.0), lanes, fastmath=("reassoc",))


@_operation(types.int64(_LANES, _LANES, _LANES))
def first_outside(builder: Any, lanes: Any, low: Any, high: Any) -> Any:
    """The first lane that is below `low` or above `high`, or WIDTH."""
    flags = builder.or_(
        builder.fcmp_ordered("<", lanes, low), builder.fcmp_ordered(">", lanes, high)
    )
    bits = builder.bitcast(flags, ir.IntType(WIDTH))
    return builder.zext(builder.cttz(bits, ir.IntType(1)(0)), _INT64)


_TWINS: dict[Function, Function] = {}


def _twin(function: Function) -> Function:
    """Put a function in place of the one in `dense` that has its name."""
    return _TWINS.setdefault(getattr(dense, function.__name__), inlined(function))


@_twin
def dot(a: Array, b: Array, size: int) -> Any:
    sums, i = spread(0.0), 0
    while i < size:
        sums = multiply_add(load(a, i, size), load(b, i, size), sums)
        i += WIDTH
    return total(sums)


@_twin
def clear(out: Array, size: int) -> None:
    i = 0
    while i < size:
        store(spread(0.0), out, i, size)
        i += WIDTH


@_twin
def set_scaled(scale: float, a: Array, out: Array, size: int) -> None:
    i = 0
    while i < size:
        store(times(spread(scale), load(a, i, size)), out, i, size)
        i += WIDTH


@_twin
def add_scaled(scale: float, a: Array, out: Array, size: int) -> None:
    i = 0
    while i < size:
        store(multiply_add(spread(scale), load(a, i, size), load(out, i, size)), out, i, size)
        i += WIDTH


@_twin
def rotate(cosine: float, sine: float, a: Array, b: Array, size: int) -> None:
    i = 0
    while i < size:
        x, y = load(a, i, size), load(b, i, size)
        store(multiply_add(spread(cosine), x, times(spread(sine), y)), a, i, size)
        store(multiply_add(spread(cosine), y, times(spread(-sine), x)), b, i, size)
        i += WIDTH


@_twin
def combine(M: Array, scales: Array, count: int, base: Array, out: Array, size: int) -> None:
    i = 0
    while i < size:
        # Two sums hide the latency of the additions.
        even, odd, row = load(base, i, size), spread(0.0), 0
        while row < count:
            even = multiply_add(spread(scales[row]), load(M[row], i, size), even)
            if row + 1 < count:
                odd = multiply_add(spread(scales[row + 1]), load(M[row + 1], i, size), odd)
            row += 2
        store(plus(even, odd), out, i, size)
        i += WIDTH


@_twin
def add_rows(
    M: Array,
    place: IntArray,
    rows: IntArray,
    scales: Array,
    count: int,
    out: Array,
    start: int,
    stop: int,
) -> None:
    i = start
    while i < stop and count:
        j, k = i + WIDTH, i + 2 * WIDTH  # three sums hide the latency of the additions
        a, b, c = load(out, i, stop), load(out, j, stop), load(out, k, stop)
        for p in range(count):
            row, scale = M[place[rows[p]]], spread(scales[p])
            a = multiply_add(scale, load(row, i, stop), a)
            b = multiply_add(scale, load(row, j, stop), b)
            c = multiply_add(scale, load(row, k, stop), c)
        store(a, out, i, stop)
        store(b, out, j, stop)
        store(c, out, k, stop)
        i += 3 * WIDTH


@_twin
def reflect(M: Array, rows: IntArray, v: Array, count: int, scale: float, column: int) -> None:
    i, width = (
        column & -WIDTH,
        len(M[0]),
    )  # a load that matches the last store need not wait for it
    while i < width:
        sums = spread(0.0)
        for p in range(count):
            sums = multiply_add(spread(v[p]), load(M[rows[p]], i, width), sums)
        sums = times(spread(scale), sums)
        for p in range(count):
            store(
                multiply_add(spread(v[p]), sums, load(M[rows[p]], i, width)), M[rows[p]], i, width
            )
        i += WIDTH


@_twin
def weigh(weights: Array, z: Array, reference: Array, out: Array) -> Any:
    sums, i, size = spread(0.0), 0, len(z) * len(z[0])
    while i < size:  # through all rows at once, since they are contiguous
        error = multiply_add(spread(-1.0), load(reference[0], i, size), load(z[0], i, size))
        slope = times(load(weights[0], i, size), error)
        store(slope, out[0], i, size)
        sums = multiply_add(slope, error, sums)
        i += WIDTH
    return total(sums)


@_twin
def next_outside(v: Array, low: Array, high: Array, start: int, stop: int) -> Any:
    while start < stop:
        lane = first_outside(load(v, start, stop), load(low, start, stop), load(high, start, stop))
        if lane < WIDTH:
            return start + lane
        start += WIDTH
    return stop
