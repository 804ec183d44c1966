"""How Numba sees a ``records.Record``: as a pointer, whose fields are read and written in place."""

import ctypes
from collections.abc import Callable, Iterable
from types import NoneType
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing import templates
from numba.extending import (
    NativeValue,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from convexsnn.kernels.cpu.compiling import leaf
from convexsnn.kernels.cpu.simd import array_view

_BYTES = ir.IntType(8).as_pointer()
_INT64 = ir.IntType(64)
_WORD = ctypes.sizeof(ctypes.c_void_p)
_OWN_OBJECT, _OWN_ADDRESSES = 0, _WORD  # the offsets of a record's first two fields
# The offsets of ``data`` and ``dimensions`` in PyArrayObject, which NumPy's C interface fixes. ``nd`` is between them.
_DATA = object.__basicsize__
_DIMENSIONS = _DATA + 2 * _WORD
_PLAIN = {bool: numba.boolean, int: numba.int64, float: numba.float64, NoneType: numba.none}


class RecordType(numba.types.Type):
    def __init__(self, kind: Any) -> None:
        self.kind = kind
        super().__init__(f"{kind.__module__}.{kind.__qualname__}")


register_model(RecordType)(models.OpaqueModel)


def _type_of(kind: Any) -> Any:
    if isinstance(kind, tuple):
        dtype, ndim = kind
        return numba.types.Array(numba.from_dtype(dtype), ndim, "C")
    return _PLAIN.get(kind) or RecordType(kind)


@unbox(RecordType)
def _unbox(_: RecordType, record: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(record, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        if name in record.kind.fields:
            return _type_of(record.kind.fields[name].kind)
        if name not in record.kind.methods:
            return None
        signature = templates.signature(_PLAIN[record.kind.methods[name].returns], recvr=record)

        class Call(templates.ConcreteTemplate):
            key = (RecordType, name)
            cases = [signature]

        return numba.types.BoundFunction(Call, record)


def _at(builder: Any, base: Any, offset: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(base, [_INT64(offset)]), kind.as_pointer())


def _fixed(builder: Any, base: Any, offset: int, kind: Any) -> Any:
    """Load what cannot change while a kernel runs. Knowing that, LLVM takes the load out of loops."""
    value = builder.load(_at(builder, base, offset, kind))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _array(context: Any, builder: Any, kind: Any, numpy_object: Any) -> Any:
    dimensions = _fixed(builder, numpy_object, _DIMENSIONS, _BYTES)
    shape = [_fixed(builder, dimensions, axis * _WORD, _INT64) for axis in range(kind.ndim)]
    for length in shape:
        length.set_metadata("range", builder.module.add_metadata([_INT64(0), _INT64(2**48)]))
    data = _fixed(builder, numpy_object, _DATA, context.get_data_type(kind.dtype).as_pointer())
    return array_view(context, builder, kind, data, shape)


@lower_getattr_generic(RecordType)
def _get(context: Any, builder: Any, record: RecordType, pointer: Any, name: str) -> Any:
    kind, offset = record.kind.fields[name]
    found = _type_of(kind)
    if kind in _PLAIN:
        return context.unpack_value(builder, found, _at(builder, pointer, offset, context.get_data_type(found)))
    held = _fixed(builder, pointer, offset, _BYTES)
    return held if isinstance(found, RecordType) else _array(context, builder, found, held)


@lower_setattr_generic(RecordType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    (record, given), (pointer, value) = signature.args, args
    kind, offset = record.kind.fields[name]
    wanted = _PLAIN[kind]
    place = _at(builder, pointer, offset, context.get_data_type(wanted))
    context.pack_value(builder, wanted, context.cast(builder, value, given, wanted), place)


def _call_python(context: Any, builder: Any, pointer: Any, name: str) -> Any:
    """Returns whether the result is true. An exception leaves the kernel as it would leave Python."""
    python = context.get_python_api(builder)
    lock = python.gil_ensure()
    result = python.call_method(_fixed(builder, pointer, _OWN_OBJECT, _BYTES), name)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
        python.gil_release(lock)
        context.call_conv.return_exc(builder)
    truth = cgutils.is_not_null(builder, python.object_istrue(result))
    python.decref(result)
    python.gil_release(lock)
    return truth


def _method_call(name: str) -> Callable[..., Any]:
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (record,), (pointer,), returns = signature.args, args, signature.return_type
        addresses = _fixed(builder, pointer, _OWN_ADDRESSES, _BYTES)
        kind = context.call_conv.get_function_type(returns, [record]).as_pointer()
        function = builder.load(_at(builder, addresses, record.kind.methods[name].slot * _WORD, kind))
        truth = cgutils.alloca_once_value(builder, cgutils.false_bit)
        with builder.if_else(cgutils.is_null(builder, function), likely=False) as (in_python, compiled):
            with in_python:
                builder.store(_call_python(context, builder, pointer, name), truth)
            with compiled:
                status, result = context.call_conv.call_function(builder, function, returns, [record], args)
                with cgutils.if_unlikely(builder, status.is_error):
                    context.call_conv.return_status_propagate(builder, status)
                if returns == numba.boolean:
                    builder.store(result, truth)
        return builder.load(truth) if returns == numba.boolean else context.get_dummy_value()

    return call


_registered: set[str] = set()
_kernels: dict[Any, Any] = {}  # of the methods. They keep their machine code alive.


def register_methods(names: Iterable[str]) -> None:
    for name in set(names) - _registered:
        _registered.add(name)
        lower_builtin((RecordType, name), RecordType)(_method_call(name))


def compile_method(function: Callable[[Any], Any], owner: Any) -> tuple[Callable[[Any], Any], int]:
    """What Python calls, and the address that kernels call."""
    with global_compiler_lock:  # so that two threads do not both make a kernel of it
        kernel = _kernels.get(function) or _kernels.setdefault(function, leaf(function))
        record = RecordType(owner)
        entry = kernel.compile(_PLAIN[owner.methods[function.__name__].returns](record))
        found = kernel.overloads[record,]
        return entry, found.library.get_pointer_to_function(found.fndesc.llvm_func_name)
