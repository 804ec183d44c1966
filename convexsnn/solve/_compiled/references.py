"""A named tuple behind a pointer, whose fields are read as usual.

Numba passes each array of a tuple as seven numbers or more. For the loop's tuples that would cost a small problem a
fifth of its time, and double the time to compile.
"""

import zlib
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

_INDEX = ir.IntType(32)


class _Reference(numba.types.Type):
    def __init__(self, value: Any) -> None:
        self.value = value
        # Each symbol holds its arguments' names, which in full would run to pages.
        super().__init__(f"{value.instance_class.__name__}_{zlib.crc32(str(value).encode()):x}")

    @property
    def key(self) -> Any:
        return self.value

    def field(self, name: str) -> tuple[int, Any]:
        """Its place and its type. A named tuple of this package stays behind a pointer."""
        place = self.value.fields.index(name)
        kind = self.value.types[place]
        ours = isinstance(kind, numba.types.BaseNamedTuple) and kind.instance_class.__module__.startswith(__package__)
        return place, _Reference(kind) if ours else kind


@register_model(_Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.value).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        _, field_kind = kind.field(name)
        return field_kind


@lower_getattr_generic(_Reference)
def _read(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    place, field_kind = kind.field(name)
    address = builder.gep(pointer, [_INDEX(0), _INDEX(place)], inbounds=True)
    if isinstance(field_kind, _Reference):
        return address
    value = builder.load(address)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # or each store would make LLVM read it again
    return value


@intrinsic
def refer(_: Any, value: Any) -> Any:
    """Only for a helper, which counts no references. The result holds until that returns or gets here again."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = cgutils.alloca_once_value(builder, *args)
        # An empty instruction hides the pointer's origin, so that no read can move ahead of the store.
        kind = ir.FunctionType(pointer.type, [pointer.type])
        return builder.asm(kind, "", "=r,0,~{memory}", [pointer], side_effect=True)

    return _Reference(value)(value), generate
